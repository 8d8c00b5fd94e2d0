"""Running the ecgflow of an earlier commit beside today's, in the same environment."""

import io
import os
import signal
import subprocess
import sys
import tarfile
import threading
import time
from contextlib import suppress
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
FIRST_RELEASE = "68fc32c"


def unpacked(commit: str, folder: Path) -> Path:
    command = ["git", "-C", str(REPOSITORY), "archive", commit, "ecgflow", "configs"]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


class Job:
    """Python in the folder `source`. It runs only when asked, and its clock with it."""

    def __init__(self, source: Path, cache: Path, *arguments: object) -> None:
        self.lines: list[tuple[float, str]] = []  # What it prints, each with its second.
        self.seconds, self._since = 0.0, time.perf_counter()
        self._process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=source,
            env=os.environ | {"ECGFLOW_CACHE": str(cache), "PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._process.send_signal(signal.SIGSTOP)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        for line in self._process.stdout:
            self.lines.append((time.perf_counter() - self._since, line.rstrip()))

    def run(self, seconds: float | None = None) -> bool:
        """For so long, or else to its end. Returns whether it has ended."""
        if self._process.returncode is None:
            self._since = time.perf_counter() - self.seconds
            self._process.send_signal(signal.SIGCONT)
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
            self._process.send_signal(signal.SIGSTOP)
            self.seconds = time.perf_counter() - self._since
        if self._process.returncode is None:
            return False
        self._reader.join()
        if self._process.returncode:
            raise SystemExit("\n".join(line for _, line in self.lines))
        return True

    def close(self) -> None:
        self._process.kill()
