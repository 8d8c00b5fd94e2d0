"""All that is known of one recording, from the models' findings and a reviewer's corrections."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import ecgflow
from ecgflow.analysis import summary
from ecgflow.analysis.clock import clock_times
from ecgflow.analysis.corrections import NO_BEAT, Corrections, Subject
from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.episodes import episodes_of
from ecgflow.analysis.findings import Findings
from ecgflow.analysis.grouping import Groups
from ecgflow.analysis.measures import Measures, as_json
from ecgflow.analysis.models import Models
from ecgflow.analysis.timeline import Timeline
from ecgflow.analysis.usual_beat import usual_beat
from ecgflow.analysis.variability import variability
from ecgflow.inference.windowing import leads_for

FORMAT = 1  # Of summary.json.


@dataclass(frozen=True)
class Result:
    """Each part is worked out when it is first asked for.

    Attributes:
        reviewed: [by group and by beat, found beat]: a person's labels, and else empty.
        cautions: The warnings that came up.
    """

    subject: Subject
    findings: Findings
    groups: Groups
    corrections: Corrections | None
    reviewed: NDArray[np.str_]
    models: Models
    definitions: Definitions
    cautions: list[str]

    @cached_property
    def labels(self) -> NDArray[np.str_]:
        """Of every found beat, with those that a person has struck out."""
        by_group, by_beat = self.reviewed
        return np.select([by_beat != "", by_group != ""], [by_beat, by_group], self.findings.labels)

    @cached_property
    def timeline(self) -> Timeline:
        found, kept = self.findings, self.labels != NO_BEAT
        times, labels = found.samples[kept] / found.stream.fs, self.labels[kept]
        return Timeline(
            times, labels, found.duration_s, found.unreadable, found.af, self.definitions
        )

    @cached_property
    def beats(self) -> pd.DataFrame:
        found, timeline, kept = self.findings, self.timeline, self.labels != NO_BEAT
        group = self.groups.of_beat[kept]
        # Where an exemplar was struck out, the most typical beat that is left takes its place.
        strangeness = self.groups.strangeness.copy()
        strangeness[self.groups.exemplars] = -1
        exemplars = pd.Series(strangeness[kept]).groupby(group).idxmin()
        return pd.DataFrame(
            {
                "sample": found.samples[kept],
                "time_s": timeline.times,
                "predicted": timeline.labels.astype(object),
                **{
                    f"p_{name}": p.to_numpy()[kept].round(6)
                    for name, p in found.probabilities.items()
                },
                "cluster": group,
                "exemplar": np.isin(np.arange(len(group)), exemplars),
                "set_by": np.where((self.reviewed != "").any(0)[kept], "person", "model"),
                "model_label": found.labels[kept].astype(object),
                "rr_ms": 1000 * timeline.intervals,
                "nn": timeline.is_normal,
                "clock": clock_times(found.stream.source.start, timeline.times),
            }
        )

    @cached_property
    def episodes(self) -> pd.DataFrame:
        table, start = episodes_of(self.timeline), self.findings.stream.source.start
        clocks = {f"{end}_clock": clock_times(start, table[f"{end}_s"]) for end in ("start", "end")}
        return table.assign(**clocks)

    @cached_property
    def summary(self) -> dict[str, Any]:
        stream, timeline = self.findings.stream, self.timeline
        classes = {*self.findings.probabilities, *timeline.labels}
        of_waves = (
            stream
            if self.models.waves.description.window_settings.named_leads
            else stream.only([0])
        )
        measures: Measures = {
            **summary.figures(timeline, self.episodes, classes),
            **summary.longest_interval(timeline),
            **variability(timeline),
            **usual_beat(
                timeline,
                leads_for(self.models.waves.description, of_waves, None),
                self.models.waves,
            ),
        }
        figures, reasons = as_json(measures)
        if not timeline.readable_s:
            reasons = dict.fromkeys(reasons, summary.NO_ECG.reason)
        start, hours = stream.source.start, []
        for hour in summary.hours(timeline, self.episodes, classes, start):
            own, why = as_json(hour)
            hours.append(own | {"not_measured": why})
        return {
            "format": FORMAT,
            "record": self.subject.recording,
            "status": "ok" if timeline.readable_s else "unreadable",
            "start": clock_times(start, [0])[0],
            "duration_s": timeline.duration_s,
            "fs": stream.fs,
            "leads": [stream.leads[row] for row in np.argsort(stream.numbers)],
            **figures,
            "not_measured": reasons
            | ({} if start is not None else {"start": "The file states no start time."}),
            "review": {
                "set_by_person": int((self.reviewed != "").any(0).sum()),
                "changed": int((self.beats["predicted"] != self.beats["model_label"]).sum()),
                "removed": int((self.labels == NO_BEAT).sum()),
            },
            "warnings": self.cautions,
            "hours": hours,
            "definitions": asdict(self.definitions),
            "models": self.models.described,
            "ecgflow": ecgflow.__version__,
        }
