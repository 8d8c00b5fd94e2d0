"""Short commands beside the import that they avoid, or cannot."""

import compileall
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from racing import Contender, Race, Turns

REPOSITORY = Path(__file__).parents[2]


def _command(words: list[str], turns: Turns) -> None:
    turns.repeat(lambda: subprocess.run(words, check=True, capture_output=True).returncode)


def races() -> Iterator[Race]:
    compileall.compile_dir(REPOSITORY / "ecgflow", quiet=1)  # As pip does for a wheel.
    lightning = partial(_command, [sys.executable, "-c", "import pytorch_lightning"])
    command = str(Path(sys.executable).with_name("ecgflow"))
    example = str(REPOSITORY / "examples" / "simulated.hea")
    contenders = [
        Contender("ecgflow", partial(_command, [command, "predict", "beats", example])),
        Contender("Importing torch", partial(_command, [sys.executable, "-c", "import torch"])),
    ]
    yield Race("`ecgflow predict beats` on 33 s", "Runs", 1, contenders, rounds=7)
    for argument in ("--help", "list"):
        ours = partial(_command, [command, argument])
        contenders = [Contender("ecgflow", ours), Contender("Importing Lightning", lightning)]
        yield Race(f"`ecgflow {argument}`", "Runs", 1, contenders, rounds=7)
