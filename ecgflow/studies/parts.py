"""A study's folder, and the runs in it. A rerun keeps those that finished."""

import gc
import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from ecgflow.config.experiment import Experiment
from ecgflow.config.sources import read_config
from ecgflow.errors import EcgflowError, abridged
from ecgflow.runs.folder import RunFolder
from ecgflow.workflow import fit_and_report

_log = logging.getLogger(__name__)


class OtherStudyError(EcgflowError):
    """The folder holds finished work that this command did not make."""


@contextmanager
def study_folder(folder: Path, index: str) -> Iterator[None]:
    """Hold a folder that is new, empty, or has this kind of study's `index` file."""
    lock = folder / ".lock"
    if folder.is_file() or (
        folder.is_dir() and not (folder / index).is_file() and set(folder.iterdir()) - {lock}
    ):
        raise EcgflowError(f"{folder} holds something else. Choose another --out.")
    folder.mkdir(parents=True, exist_ok=True)
    held = FileLock(lock, blocking=False)
    try:
        held.acquire()
    except Timeout:
        raise EcgflowError(f"Another process is working in {folder}.") from None
    try:
        yield
    finally:
        held.release()


def fit_unless_finished(experiment: Experiment, folder: Path) -> RunFolder:
    run = RunFolder(folder)
    if run.metrics.is_file():
        then = _flat(read_config(run.config))
        now = _flat(yaml.safe_load(experiment.resolved_yaml()))
        changed = sorted(key for key in then | now if then.get(key) != now.get(key))
        if (
            not changed
            and run.read_description().record_fingerprints != experiment.data.fingerprints
        ):
            changed = ["the recordings"]
        if changed:
            raise OtherStudyError(
                f"{folder} was made with other settings: {abridged(changed)}. Choose another "
                "--out, or remove it."
            )
        _log.info("Already finished: %s", folder)
        return run
    if run.description.is_file():
        _log.info("Starting the unfinished %s again", folder)
        shutil.rmtree(folder)
    gc.collect()  # A Trainer and its model refer to each other, and the last ones may be large.
    return fit_and_report(experiment, folder)


def _flat(config: Mapping[str, Any]) -> dict[str, Any]:
    """Without the keys that change neither a model nor its scores."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if key in ("explain", "report"):
            continue
        inner = value if isinstance(value, dict) else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): each for name, each in inner.items()}
    return flat
