"""Running the ecgflow of an earlier commit beside today's, in the same environment."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
FIRST_RELEASE = "68fc32c"


def unpacked(commit: str, folder: Path) -> Path:
    command = ["git", "-C", str(REPOSITORY), "archive", commit, "ecgflow", "configs"]
    archive = subprocess.run(command, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def timed_lines(source: Path, cache: Path, *arguments: object) -> list[tuple[float, str]]:
    """What Python prints when it runs in `source`, each line with its second. The last is empty."""
    environment = os.environ | {"ECGFLOW_CACHE": str(cache), "PYTHONUNBUFFERED": "1"}
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=source, env=environment, **pipes) as process:
        lines = [(time.perf_counter() - start, line.rstrip()) for line in process.stdout]
    if process.returncode:
        raise SystemExit("\n".join(line for _, line in lines))
    return [*lines, (time.perf_counter() - start, "")]
