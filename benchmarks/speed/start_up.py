"""Short commands beside the import that they avoid, or cannot."""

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
    command = str(Path(sys.executable).with_name("ecgflow"))
    example = str(Path(__file__).parents[2] / "examples" / "simulated.hea")
    contenders = [
        Contender("ecgflow", partial(_command, [command, "predict", "beats", example])),
        Contender("Importing torch", partial(_command, [sys.executable, "-c", "import torch"])),
    ]
    yield Race("`ecgflow predict beats` on 33 s", "Runs", 1, contenders, rounds=7)
    for argument in ("--help", "list"):
        ours = partial(_command, [command, argument])
        contenders = [Contender("ecgflow", ours), Contender("Importing Lightning", lightning)]
        yield Race(f"`ecgflow {argument}`", "Runs", 1, contenders, rounds=7)
