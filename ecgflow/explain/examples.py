"""Windows as figures show them. Every array has one row for each window."""

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.explain.attributor import Attribution
from ecgflow.explain.axes import Axes
from ecgflow.utils.files import atomic


@dataclass(frozen=True)
class Windows:
    window: NDArray[np.str_]
    record: NDArray[np.str_]
    subject: NDArray[np.str_]
    leads: NDArray[np.str_]  # [window, lead]
    start_s: NDArray[np.float64]  # In the record.
    fs: NDArray[np.float64]  # Differs between windows where records keep their own rate.
    signal: NDArray[np.float32]  # [window, lead, sample], in mV.

    def __len__(self) -> int:
        return len(self.window)

    def take(self, rows: Any) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(**{key: np.concatenate([vars(p)[key] for p in parts]) for key in vars(parts[0])})

    def save(self, path: Path) -> None:
        with atomic(path) as scratch:
            np.savez_compressed(scratch, **vars(self))

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with path.open("rb") as stream, np.load(stream) as file:
                return cls(**{field.name: file[field.name] for field in fields(cls)})
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            # NumPy's own text for a pickled object advises loading it unsafely.
            raise EcgflowError(
                f"{path} is damaged ({type(error).__name__}). Remove it, and it is made again "
                "from the run's recordings by `ecgflow explain` or `ecgflow report`."
            ) from None


@dataclass(frozen=True)
class Pictures(Windows):
    picture: NDArray[np.float32]  # [window, lead, row, column]
    frequency_hz: NDArray[np.float64]  # [window, row]
    time_s: NDArray[np.float64]  # [window, column], from the window's start.

    @staticmethod
    def of(windows: Windows, axes: Axes, fs: float) -> "Pictures":
        """`fs` is the rate that the pipeline takes its input to have."""
        speed = windows.fs[:, None] / fs
        return Pictures(
            **vars(windows),
            picture=np.stack([axes.picture(torch.from_numpy(x)).numpy() for x in windows.signal]),
            frequency_hz=axes.frequencies * speed,
            time_s=axes.times / speed,
        )

    @property
    def has_frequencies(self) -> bool:
        return bool(np.isfinite(self.frequency_hz).all())

    @property
    def has_times(self) -> bool:
        return bool(np.isfinite(self.time_s).all())


@dataclass(frozen=True)
class Maps(Pictures):
    explained: NDArray[np.str_]  # The class whose log-odds a map explains.
    # The rest is as in Attribution.
    attribution: NDArray[np.float32]
    predicted: NDArray[np.str_]
    output: NDArray[np.float64]
    baseline_output: NDArray[np.float64]
    masked_top: NDArray[np.float32]
    masked_random: NDArray[np.float32]

    @staticmethod
    def over(
        pictures: Pictures,
        targets: NDArray[np.int64],
        found: Sequence[Attribution],
        classes: Sequence[str],
    ) -> "Maps":
        arrays = dict(
            zip(Attribution._fields, map(np.array, zip(*found, strict=True)), strict=True)
        )
        arrays["predicted"] = np.array([*classes, ""])[arrays["predicted"]]
        return Maps(**vars(pictures), explained=np.array(classes)[targets], **arrays)

    def table(self) -> pd.DataFrame:
        """A row for each window, with the evidence for its map."""
        named = ("window", "record", "subject", "start_s", "explained", "predicted")
        return pd.DataFrame(
            {
                **{name: getattr(self, name) for name in named},
                "probability": np.exp(-np.logaddexp(0, -self.output)),
                "output": self.output,
                "baseline_output": self.baseline_output,
                "attributed": self.attribution.sum((1, 2, 3), dtype=float),
                "drop_top": self.output - self.masked_top.mean(1),
                "drop_random": self.output - self.masked_random.mean((1, 2)),
            }
        )
