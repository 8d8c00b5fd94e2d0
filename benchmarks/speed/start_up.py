"""The light commands beside the import that they avoid."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from racing import Contender, Race, Turns


def _command(words: list[str], turns: Turns) -> None:
    turns.repeat(lambda: subprocess.run(words, check=True, capture_output=True).returncode)


def races() -> Iterator[Race]:
    lightning = partial(_command, [sys.executable, "-c", "import pytorch_lightning"])
    for argument in ("--help", "list"):
        ours = partial(_command, [str(Path(sys.executable).with_name("ecgflow")), argument])
        contenders = [Contender("ecgflow", ours), Contender("Importing Lightning", lightning, 10)]
        yield Race(f"`ecgflow {argument}`", "Runs", 1, contenders, rounds=7)
