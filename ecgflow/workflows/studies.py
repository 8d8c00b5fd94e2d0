"""A study's folder, and the runs in it. A rerun keeps what has finished."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ecgflow.config.experiment import Layer, parse_experiment
from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import RunFolder
from ecgflow.utils.files import held, is_unused, remove_scratch
from ecgflow.utils.ranks import Ranks
from ecgflow.workflows.fit import fit_and_report


@contextmanager
def study_folder(folder: Path, index: str, ranks: Ranks) -> Iterator[None]:
    """Hold a folder that is new, empty, or has this kind of study's `index` file."""
    with ExitStack() as locks:

        def claim() -> None:
            if not (folder / index).is_file() and not is_unused(folder):
                raise EcgflowError(f"{folder} holds something else. Choose another --out.")
            locks.enter_context(held(folder))
            remove_scratch(folder, "*")

        ranks.on_first(claim)
        yield


def fit_part(
    configs: Sequence[Layer], flags: Sequence[str], folder: Path, ranks: Ranks
) -> RunFolder:
    gc.collect()  # A Trainer and its model refer to each other, and the last ones may be large.
    experiment = ranks.own(lambda: parse_experiment(configs, flags))
    return fit_and_report(experiment, folder, resume=True, ranks=ranks)
