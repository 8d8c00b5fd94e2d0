"""Fetching records from PhysioNet, or from a mirror, into a local copy."""

import logging
import math
import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from tqdm import tqdm

from ecgflow.datasets import excerpts
from ecgflow.datasets.databases import database_named
from ecgflow.datasets.http import DownloadError, NotOnServerError, Server, require_online
from ecgflow.datasets.local_copy import lacks_signal, local_records, parse_records, within
from ecgflow.errors import EcgflowError, collected_warnings, warn
from ecgflow.io.wfdb_header import read_header, signal_file_sizes
from ecgflow.utils.files import atomic, put_in_place, scratch_beside, write_text

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

SERVERS = {
    "physionet": "https://physionet.org/files",
    "s3": "https://physionet-open.s3.amazonaws.com",
}
_AT_ONCE = 4  # PhysioNet limits each connection's speed. More would be impolite.


@contextmanager
def connect(folder: Path, problem: str, seconds: float | None) -> Iterator["Download"]:
    database = folder.name
    base = os.environ.get("ECGFLOW_PHYSIONET_URL") or "physionet"
    base = SERVERS.get(base, base)
    url = f"{base.rstrip('/')}/{database}/{database_named(database).version}"
    try:
        require_online(url)
        if base == SERVERS["physionet"]:
            _log.info("ECGFLOW_PHYSIONET_URL=s3 takes PhysioNet's mirror, which is often faster.")
        with Server(url) as server:
            yield Download(server, folder)
    except DownloadError as error:
        what = ["--config", config] if (config := database_named(database).config) else [database]
        command = ["ecgflow", "download", *what, "--data.root", str(folder.parent)]
        command += ["--minutes", str(math.ceil(seconds / 60))] if seconds else []
        raise EcgflowError(
            f"{problem}: {error}.\n"
            f"It is expected in {folder}, with PhysioNet's listings, .hea and .dat files.\n"
            f"Copy them there, point --data.root or ECGFLOW_DATA at a folder that holds "
            f"{database}/, or run this with a network:\n  {shlex.join(command)}"
        ) from error


class Download:
    def __init__(self, server: Server, folder: Path) -> None:
        self._server, self._folder = server, folder
        try:
            lines = [line.split() for line in server.text("SHA256SUMS.txt").splitlines()]
        except NotOnServerError:
            _log.info("%s: the server has no checksums, so only sizes are checked", folder.name)
            lines = []
        self._checksums = {fields[1]: fields[0] for fields in lines if len(fields) == 2}

    def list_records(self) -> list[str]:
        name = database_named(self._folder.name).listing
        listed = parse_records(self._server.text(name), "The server's RECORDS")
        listing, records = self._folder / name, within(name, listed)
        if listing.is_file():
            chosen = local_records(self._folder)
            if others := set(records) - set(chosen):
                warn(f"{listing} leaves out {len(others)} record(s). Delete it to fetch them too.")
            return chosen
        # Written first, so that an interrupted download is never taken for a chosen subset.
        write_text(listing, "".join(f"{record}\n" for record in listed))
        return records

    def fetch(
        self,
        records: list[str],
        seconds: float | None,
        annotations: tuple[str, ...],
        unneeded: str | None = None,
    ) -> None:
        def fetch_record(record: str) -> list[str]:
            with collected_warnings() as warnings:
                if lacks_signal(self._folder, record, seconds, unneeded):
                    self._fetch_signal(record, seconds, unneeded)
                for extension in annotations:
                    self._fetch_annotations(f"{record}.{extension}")
            return warnings

        with (
            FileLock(self._folder / ".download.lock"),
            tqdm(desc=self._folder.name, unit="B", unit_scale=True) as progress,
        ):
            self._server.on_bytes = progress.update
            for done, warnings in enumerate(self.at_once(fetch_record, records), 1):
                progress.set_postfix_str(f"record {done} of {len(records)}", refresh=False)
                for warning in warnings:
                    warn(warning)

    def at_once(self, fetch: Callable[[str], _Result], names: Sequence[str]) -> Iterator[_Result]:
        """The results as they come. An error or Ctrl-C stops the other transfers."""
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            try:
                for finished in as_completed([pool.submit(fetch, name) for name in names]):
                    yield finished.result()
            except BaseException:
                self._server.stop()
                pool.shutdown(cancel_futures=True)
                raise

    def fetch_whole(self, name: str) -> None:
        with atomic(self._folder / name) as scratch:
            self._fetch_file(name, scratch)

    def _fetch_signal(self, record: str, seconds: float | None, unneeded: str | None) -> None:
        final = self._folder / f"{record}.hea"
        with scratch_beside(final) as staging:
            staging.mkdir()
            header = staging / final.name
            self._fetch_file(f"{record}.hea", header)
            # A file that is here already keeps its leads.
            if unneeded and not (self._folder / f"{record}{unneeded}").is_file():
                excerpts.leave_out(header, unneeded)
            described = read_header(header)
            frames = excerpts.frames_for(described, seconds)
            sizes = signal_file_sizes(described, frames or 0)
            kept = {final.parent / file: size or 0 for file, size in sizes.items()}
            if any(file.is_file() and file.stat().st_size > size for file, size in kept.items()):
                frames = None  # An excerpt must not replace a longer file.
            for file, size in sizes.items():
                name = Path(record).with_name(file).as_posix()
                self._fetch_file(name, staging / file, size if frames else None)
            if frames:
                excerpts.shorten_header(header, frames)
            # The header goes last: with it, the record counts as present.
            for file in (*sizes, header.name):
                put_in_place(staging / file, final.parent / file)

    def _fetch_annotations(self, name: str) -> None:
        if (self._folder / name).is_file():
            return
        try:
            self.fetch_whole(name)
        except NotOnServerError:
            warn(f"The server has no annotation file {self._folder.name}/{name}.")

    def _fetch_file(self, name: str, path: Path, size: int | None = None) -> None:
        with path.open("w+b") as target:
            checksum = None if size else self._checksums.get(name)
            self._server.fetch(name, target, size=size, sha256=checksum)
