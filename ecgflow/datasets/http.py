"""Fetching one file over HTTP, with retries."""

import hashlib
import io
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import BinaryIO

import requests
from urllib3.exceptions import MaxRetryError

from ecgflow.errors import EcgflowError

_ATTEMPTS = 4
_FIRST_PAUSE_S = 0.5
_CONNECT_TIMEOUT_S = 5
_READ_TIMEOUT_S = 30


class DownloadError(EcgflowError):
    """A file could not be fetched."""


class NotOnServerError(DownloadError):
    """The server says that there is no such file."""


class _TransientError(Exception):
    """Another attempt may succeed."""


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
    """A folder of files at a URL. `on_bytes` hears of each piece that arrives."""

    def __init__(self, url: str, session: requests.Session) -> None:
        self._url, self._session = url, session
        self._has_answered = False
        self.on_bytes: Callable[[int], object] = lambda count: None

    def text(self, name: str) -> str:
        content = io.BytesIO()
        self.fetch(name, content)
        return content.getvalue().decode("utf-8", errors="replace")

    def fetch(
        self, name: str, target: BinaryIO, *, size: int | None = None, sha256: str | None = None
    ) -> None:
        """Write the file, or its first `size` bytes, to the empty, readable stream `target`."""
        url = f"{self._url}/{name}"
        for attempt in range(_ATTEMPTS):
            if attempt:
                time.sleep(_FIRST_PAUSE_S * 2 ** (attempt - 1))
            try:
                self._transfer(url, target, size)
                if sha256:
                    _verify(target, sha256)
                return
            except (requests.RequestException, _TransientError) as error:
                reason = str(error) if isinstance(error, _TransientError) else type(error).__name__
                # With no connection yet the machine is most likely offline. Waiting will not help.
                never_connected = any(isinstance(cause, MaxRetryError) for cause in error.args)
                if never_connected and not self._has_answered:
                    raise DownloadError(f"{self._url} cannot be reached ({reason})") from error
        raise DownloadError(f"{url} failed {_ATTEMPTS} times ({reason})")

    def _transfer(self, url: str, target: BinaryIO, size: int | None) -> None:
        """Continue from what `target` holds."""
        headers = {"Accept-Encoding": "identity"}
        if size or target.tell():
            headers["Range"] = f"bytes={target.tell()}-{size - 1 if size else ''}"
        timeout = (_CONNECT_TIMEOUT_S, _READ_TIMEOUT_S)
        with self._session.get(url, headers=headers, stream=True, timeout=timeout) as response:
            self._has_answered = True
            status = response.status_code
            if status >= 500 or status in (408, 429):
                raise _TransientError(f"HTTP {status}")
            if status not in (200, 206):
                kind = NotOnServerError if status == 404 else DownloadError
                raise kind(f"{url} answers HTTP {status}")
            if status == 200:  # The whole file, whatever range was asked for.
                _empty(target)
            for piece in response.iter_content(1 << 16):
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
