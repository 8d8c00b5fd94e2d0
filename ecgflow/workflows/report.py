"""Writing a report, and keeping the few windows that spare it the recordings."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import nn

from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.samples import spread_over_subjects, stored_windows
from ecgflow.data.window_table import in_parts_with_ids, with_ids
from ecgflow.datasets.http import no_downloads
from ecgflow.errors import EcgflowError, warn
from ecgflow.explain.axes import find_axes
from ecgflow.explain.examples import Pictures
from ecgflow.heads.features import open_features, stored_taps
from ecgflow.report.event_figures import Examples
from ecgflow.report.pages import runs_shown, write_report
from ecgflow.report.source import worst_errors
from ecgflow.report.task_views import VIEWS
from ecgflow.runs.folder import RunFolder
from ecgflow.tasks.kinds import task_of
from ecgflow.tasks.per_sample import IGNORED
from ecgflow.training.module import ECGModule
from ecgflow.transforms.cwt import CWT
from ecgflow.transforms.image import Image
from ecgflow.utils.tables import write_table
from ecgflow.workflows.loading import with_own_windows

_PICTURE_SIDE = 256
_EMBEDDED_WINDOWS = 600
_FEWEST_EMBEDDED = 5
_USUAL_EXAMPLES = 2


def rebuild_report(folder: Path, root: str | None) -> Path:
    """Only what a run does not keep needs its recordings. A few traces are worth no download."""
    for number, run in enumerate(runs_shown(folder)):
        if _lacks_samples(run, is_first=number == 0):
            with only_a_warning("Reading the test windows", "report", folder), no_downloads():
                keep_samples(
                    run, *with_own_windows(run, root, ["test"]), run.read_description().seed
                )
    return write_report(folder)


def try_report(folder: Path, root: str | None = None) -> None:
    with only_a_warning("The report", "report", folder):
        rebuild_report(folder, root)


@contextmanager
def only_a_warning(what: str, command: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A plug-in, a full disk or too little memory.
        cause = error if isinstance(error, EcgflowError) else f"{type(error).__name__}: {error}"
        again = shlex.join(["ecgflow", command, str(folder)])
        warn(f"{what} failed: {cause}\nModels and scores are saved. To try again: {again}")


def keep_samples(run: RunFolder, model: ECGModule, data: ECGDataModule, seed: int) -> None:
    task = model.inputs.task
    with only_a_warning("Keeping the most confident errors", "report", run.path):
        _keep_examples(run, data) if task.per_sample else _keep_errors(run, data)
    if task.name in VIEWS:
        with only_a_warning("The feature embedding", "report", run.path):
            _keep_embedding(run, model.backbone, data, seed)


def _lacks_samples(run: RunFolder, is_first: bool) -> bool:
    if (task := task_of(run.read_metrics())).per_sample:
        return not run.examples.is_file()
    lacks_embedding = is_first and task.name in VIEWS and not run.embedding.is_file()
    return lacks_embedding or bool(_missing_errors(run))


def _keep_examples(run: RunFolder, data: ECGDataModule) -> None:
    """The worst windows of a segmentation, after some that are drawn at random."""
    tested, worst = data.windows_in("test"), _error_windows(run)
    is_worst = np.concatenate([part["window"].isin(worst) for part in in_parts_with_ids(tested)])
    usual = tested[~is_worst].sample(min(_USUAL_EXAMPLES, (~is_worst).sum()), random_state=0)
    rows = pd.concat([usual, tested[is_worst]])
    targets = data.targets_of(rows)[range(len(rows))]
    labelled = (targets != IGNORED).reshape(len(rows), -1, targets.shape[-1]).any(1)
    Examples(**vars(stored_windows(data, rows)), labelled=labelled).save(run.examples)


def _missing_errors(run: RunFolder) -> set[str]:
    """The windows that the report would show, of any head, and that the run does not keep."""
    kept = set(Pictures.load(run.errors).window) if run.errors.is_file() else set()
    return _error_windows(run) - kept


def _error_windows(run: RunFolder) -> set[str]:
    predictions, task = run.read_predictions(), task_of(run.read_metrics())
    worst = (worst_errors(predictions, head, task) for head in predictions["head"].unique())
    return {window for of_head in worst for window in of_head["window"]}


def _keep_errors(run: RunFolder, data: ECGDataModule) -> None:
    shown, tested = _error_windows(run), data.windows_in("test")
    rows = tested[np.concatenate([p["window"].isin(shown) for p in in_parts_with_ids(tested)])]
    if rows.empty:
        return
    windows, fs = stored_windows(data, rows), data.settings.fs
    signal = torch.from_numpy(windows.signal[0])
    axes = find_axes(data.pipeline.cpu().steps, signal, fs)
    if not axes.has_frequencies:  # The network saw no map, but a reader still wants one.
        scalogram = nn.Sequential(CWT(fs), Image(_PICTURE_SIDE, "magnitude"))
        axes = find_axes(scalogram, signal, fs)
    Pictures.of(windows, axes, fs).save(run.errors)


def _keep_embedding(run: RunFolder, backbone: nn.Module, data: ECGDataModule, seed: int) -> None:
    """Test windows' features at the backbone's first tap, in two dimensions. It names the tap."""
    from sklearn.decomposition import PCA
    from sklearn.manifold import TSNE

    rows = spread_over_subjects(data.windows_in("test"), seed).head(_EMBEDDED_WINDOWS)
    has_features = getattr(backbone, "taps", None) or any(
        isinstance(layer, nn.Linear) for layer in backbone.modules()
    )
    tap = tap_names(backbone)[0] if has_features else "input"
    features = _features(run, backbone, tap, data, rows)
    points: Any = np.zeros((0, 2))
    # t-SNE crashes on features that are all the same.
    if len(rows) >= _FEWEST_EMBEDDED and np.ptp(features, axis=0).any():
        reduced = PCA(min(50, *features.shape), random_state=seed).fit_transform(features)
        start = "pca" if reduced.shape[1] > 1 else "random"
        perplexity = min(30, (len(rows) - 1) / 3)
        points = TSNE(perplexity=perplexity, init=start, random_state=seed).fit_transform(reduced)
    table = (
        with_ids(rows)[["window"]].head(len(points)).assign(tap=tap, x=points[:, 0], y=points[:, 1])
    )
    write_table(run.embedding, table)


@torch.no_grad()
def _features(
    run: RunFolder, backbone: nn.Module, tap: str, data: ECGDataModule, rows: pd.DataFrame
) -> NDArray[np.float32]:
    if tap in stored_taps(exported := run.features / "test.npz"):
        stored, ids = open_features(exported, tap), with_ids(rows)["window"]
        wanted = set(ids)
        at = {window: row for row, window in enumerate(stored.windows) if window in wanted}
        return stored.values[[at[window] for window in ids]]
    pipeline, backbone = data.pipeline.cpu().eval(), backbone.cpu().eval()
    parts = data.store.values.read_with_context(rows.index.to_numpy())
    batches = zip(*(torch.from_numpy(part).split(data.batch_size) for part in parts), strict=True)
    return np.concatenate(
        [forward_with_taps(backbone, pipeline(x), [tap], x, c)[1][tap].numpy() for x, c in batches]
    )
