"""The rule that no beat in atrial fibrillation is supraventricular ectopic."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.inference.model import StoredModel
from ecgflow.inference.rhythm import REACH_S, rhythm_outputs
from ecgflow.inference.windowing import in_all_leads
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.detection.finding import Found
from ecgflow.preprocessing.windows import Windows
from ecgflow.runs.folder import Description
from ecgflow.runs.pretrained import BundledRun


class NoSInFibrillation(NamedTuple):
    """Where the pretrained model `af` finds fibrillation, the probability of S goes to N."""

    starts_s: NDArray[np.float64]  # Each verdict holds until the next.
    in_af: NDArray[np.bool_]
    normal: int
    ectopic: int

    @classmethod
    def of(
        cls,
        run: Description,
        stream: Stream,
        start_s: float,
        end_s: float | None,
        found: Found | None,
    ) -> "NoSInFibrillation | None":
        """For a run with the context `beat-series` and the classes N and S."""
        has_classes = run.task.target_form == "class" and {"N", "S"} <= set(run.classes)
        if not (found and has_classes and "beat-series" in run.context):
            return None
        model = _model()
        af, head = model.description, model.head(None)
        # On the grid that the whole recording has.
        step_s = af.window / af.fs
        first_s = max(0, start_s - REACH_S) // step_s * step_s
        last_s = end_s and ((end_s + REACH_S) // step_s + 1) * step_s
        ends_s, outputs = rhythm_outputs(
            model, head, in_all_leads(af, stream, first_s, last_s, found)
        )
        in_af = outputs[:, af.classes.index("AF")] > 0.5
        starts_s = np.r_[0, np.r_[first_s, ends_s][:-1]]
        return cls(starts_s, np.r_[False, in_af], *map(run.classes.index, "NS"))

    def __call__(self, outputs: NDArray[np.float64], windows: Windows) -> NDArray[np.float64]:
        times = (windows.starts + windows.signals.shape[2] // 2) / windows.fs
        in_af = self.in_af[np.searchsorted(self.starts_s, times, "right") - 1]
        outputs[in_af, self.normal] += outputs[in_af, self.ectopic]
        outputs[in_af, self.ectopic] *= 0  # NaN stays.
        return outputs


@cache
def _model() -> StoredModel:
    return StoredModel(BundledRun("af"))
