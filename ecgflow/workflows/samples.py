"""The few windows that a run keeps, so that its report needs no recordings."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import nn

from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import in_parts_with_ids, with_ids
from ecgflow.explain.axes import find_axes
from ecgflow.explain.examples import Pictures, Windows
from ecgflow.heads.features import open_features, stored_taps
from ecgflow.runs.folder import RunFolder
from ecgflow.tasks.base import Task
from ecgflow.transforms.cwt import CWT
from ecgflow.transforms.image import Image
from ecgflow.utils.tables import write_table

_SHOWN_ERRORS = 6
_PICTURE_SIDE = 256
_EMBEDDED_WINDOWS = 600
_FEWEST_EMBEDDED = 5


def spread_over_subjects(windows: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The rows in an order whose every beginning is even over classes, and over their subjects."""
    shuffled = windows.sample(frac=1, random_state=seed)
    for group in (["label", "subject"], ["label"]):
        turns = shuffled.groupby(group, observed=True).cumcount()
        shuffled = shuffled.iloc[np.argsort(turns, kind="stable")]
    return shuffled


def stored_windows(data: ECGDataModule, rows: pd.DataFrame) -> Windows:
    """`rows` are of the store's table."""
    rows = with_ids(rows)
    settings, rates = data.settings, rows["record"].map(data.store.rates).to_numpy(float)
    fs = np.full_like(rates, settings.fs) if settings.resample else rates
    starts = rows["start"].to_numpy(float)
    if data.has_beats:
        starts = np.rint(starts * fs / rates) - settings.length // 2
    return Windows(
        window=rows["window"].to_numpy(str),
        record=rows["record"].to_numpy(str),
        subject=rows["subject"].to_numpy(str),
        leads=np.array([settings.named_leads or [lead] for lead in rows["lead"]], str),
        start_s=starts / fs,
        fs=fs,
        signal=data.store.signals_file.read(rows.index.to_numpy()),
    )


def confident_errors(predictions: pd.DataFrame, head: str, task: Task) -> pd.DataFrame:
    """Each subject's worst comes first, so that one person cannot fill the list."""
    wrong = predictions[predictions["head"] == head]
    wrong = wrong[wrong["label"] != wrong["predicted"]]
    chances = wrong[task.probability_columns].to_numpy()
    if task.multilabel:  # Missing a class is an error too.
        chances = np.abs(chances - task.members(wrong["label"]))
    wrong = wrong.assign(confidence=chances.max(1))
    ranked = wrong.sort_values("confidence", ascending=False, kind="stable")
    ranked = ranked.drop_duplicates("window")  # Repeated folds test a window again.
    turn = ranked.groupby("subject").cumcount().to_numpy()
    return ranked.iloc[np.argsort(turn, kind="stable")].head(_SHOWN_ERRORS)


def missing_errors(run: RunFolder) -> set[str]:
    """The windows that the report would show, of any head, and that the run does not keep."""
    kept = set(Pictures.load(run.errors).window) if run.errors.is_file() else set()
    return _error_windows(run) - kept


def _error_windows(run: RunFolder) -> set[str]:
    predictions, task = run.read_predictions(), Task.of(run.read_metrics())
    worst = (confident_errors(predictions, head, task) for head in predictions["head"].unique())
    return {window for of_head in worst for window in of_head["window"]}


def keep_errors(run: RunFolder, data: ECGDataModule) -> None:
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


def keep_embedding(run: RunFolder, backbone: nn.Module, data: ECGDataModule, seed: int) -> None:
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
    parts = data.store.signals_file.read_with_context(rows.index.to_numpy())
    batches = zip(*(torch.from_numpy(part).split(data.batch_size) for part in parts), strict=True)
    return np.concatenate(
        [forward_with_taps(backbone, pipeline(x), [tap], x, c)[1][tap].numpy() for x, c in batches]
    )
