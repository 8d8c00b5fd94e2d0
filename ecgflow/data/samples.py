"""A few of a DataModule's windows, to explain or to show."""

import numpy as np
import pandas as pd

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import with_ids
from ecgflow.explain.examples import Windows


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
        signal=data.store.values.read_with_context(rows.index.to_numpy())[0],
    )


def draw_background(data: ECGDataModule, count: int, seed: int) -> Windows:
    """The training windows that an explanation compares with."""
    return stored_windows(data, spread_over_subjects(data.windows_in("train"), seed).head(count))
