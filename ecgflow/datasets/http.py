"""Fetching one file over HTTP, with retries."""

import hashlib
import io
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import BinaryIO, Self

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader, MaxRetryError

from ecgflow.errors import EcgflowError

_log = logging.getLogger(__name__)

_ATTEMPTS = 4
_REFUSALS = 7
_LONGEST_WAIT_S = 600
_FIRST_PAUSE_S = 0.5
_CONNECT_TIMEOUT_S = 5
_READ_TIMEOUT_S = 30


class DownloadError(EcgflowError):
    """A file could not be fetched."""


class NotOnServerError(DownloadError):
    """The server says that there is no such file."""


class _TransientError(Exception):
    """Another attempt may succeed."""


class _SlowDownError(Exception):
    """The server asks for a pause. Its header gives seconds or a date, or nothing."""

    def __init__(self, retry_after: str) -> None:
        self.wait_s: float | None = None
        with suppress(InvalidHeader):
            self.wait_s = Retry().parse_retry_after(retry_after)


_may_download = ContextVar("may_download", default=True)


@contextmanager
def no_downloads() -> Iterator[None]:
    token = _may_download.set(False)
    try:
        yield
    finally:
        _may_download.reset(token)


def require_online(wanted: str) -> None:
    if not _may_download.get():
        raise DownloadError(f"this step downloads nothing, so {wanted} is not fetched")
    if os.environ.get("ECGFLOW_OFFLINE", "0") not in ("", "0"):
        raise DownloadError(f"ECGFLOW_OFFLINE switches downloads off, so {wanted} is not fetched")


class Server:
    """A folder of files at a URL, for several threads. `on_bytes` hears of each piece."""

    def __init__(self, url: str) -> None:
        self._url, self._sessions = url, dict[int, requests.Session]()
        self._has_answered, self._quiet_until = False, 0.0
        self._stopped = threading.Event()
        self.on_bytes: Callable[[int], object] = lambda count: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for session in list(self._sessions.values()):
            session.close()

    def stop(self) -> None:
        """End the transfers of all threads at their next piece."""
        self._stopped.set()

    def text(self, name: str) -> str:
        content = io.BytesIO()
        self.fetch(name, content)
        return content.getvalue().decode("utf-8", errors="replace")

    def fetch(
        self, name: str, target: BinaryIO, *, size: int | None = None, sha256: str | None = None
    ) -> None:
        """Write the file, or its first `size` bytes, to the empty, readable stream `target`."""
        url = f"{self._url}/{name}"
        failures = refusals = 0
        while True:
            while (left_s := self._quiet_until - time.monotonic()) > 0:
                self._wait(left_s)
            try:
                self._transfer(url, target, size)
                if sha256:
                    _verify(target, sha256)
                return
            except _SlowDownError as refusal:
                refusals += 1
                self._slow_down(url, refusal.wait_s, refusals)
            except (requests.RequestException, _TransientError) as error:
                reason = str(error) if isinstance(error, _TransientError) else type(error).__name__
                # With no connection yet the machine is most likely offline. Waiting will not help.
                never_connected = any(isinstance(cause, MaxRetryError) for cause in error.args)
                if never_connected and not self._has_answered:
                    raise DownloadError(f"{self._url} cannot be reached ({reason})") from error
                if (failures := failures + 1) == _ATTEMPTS:
                    raise DownloadError(f"{url} failed {_ATTEMPTS} times ({reason})") from error
                self._wait(_FIRST_PAUSE_S * 2 ** (failures - 1))

    def _slow_down(self, url: str, asked_s: float | None, refusals: int) -> None:
        """A server that asks one thread to wait means them all."""
        wait_s = _FIRST_PAUSE_S * 2**refusals if asked_s is None else asked_s
        if refusals > _REFUSALS or wait_s > _LONGEST_WAIT_S:
            advice = f"try again in {wait_s:.0f} s" if asked_s else "try again later"
            raise DownloadError(f"{url} gets too many requests, and says to {advice}")
        if wait_s >= 5 and self._quiet_until < time.monotonic():
            _log.info("The server is busy, so the download waits for %.0f s", wait_s)
        self._quiet_until = max(self._quiet_until, time.monotonic() + wait_s)

    def _wait(self, seconds: float) -> None:
        if self._stopped.wait(seconds):
            raise DownloadError("the download was stopped")

    def _transfer(self, url: str, target: BinaryIO, size: int | None) -> None:
        """Continue from what `target` holds."""
        headers = {"Accept-Encoding": "identity"}
        if size or target.tell():
            headers["Range"] = f"bytes={target.tell()}-{size - 1 if size else ''}"
        timeout = (_CONNECT_TIMEOUT_S, _READ_TIMEOUT_S)
        if (session := self._sessions.get(threading.get_ident())) is None:
            session = self._sessions[threading.get_ident()] = requests.Session()
        with session.get(url, headers=headers, stream=True, timeout=timeout) as response:
            self._has_answered = True
            status = response.status_code
            if status == 429 or (status == 503 and "Retry-After" in response.headers):
                raise _SlowDownError(response.headers.get("Retry-After", ""))
            if status >= 500 or status == 408:
                raise _TransientError(f"HTTP {status}")
            if status not in (200, 206):
                kind = NotOnServerError if status == 404 else DownloadError
                raise kind(f"{url} answers HTTP {status}")
            if status == 200:  # The whole file, whatever range was asked for.
                _empty(target)
            for piece in response.iter_content(1 << 16):
                self._wait(0)
                self.on_bytes(target.write(piece[: size - target.tell()] if size else piece))
                if target.tell() == size:
                    return
        if size:
            raise _TransientError(f"it ended after {target.tell():,} of {size:,} bytes")


def _verify(target: BinaryIO, sha256: str) -> None:
    digest = hashlib.sha256()
    target.seek(0)
    while piece := target.read(1 << 20):
        digest.update(piece)
    if digest.hexdigest() != sha256:
        _empty(target)
        raise _TransientError("its SHA-256 differs from the published one")


def _empty(target: BinaryIO) -> None:
    target.seek(0)
    target.truncate()
