"""Episodes and figures, from beats that are given."""

import datetime

import numpy as np
import pytest
import sleepecg
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

import ecgflow
from ecgflow.analysis import summary
from ecgflow.analysis.clock import clock_times
from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.episodes import episodes_of
from ecgflow.analysis.grouping import most_groups
from ecgflow.analysis.measures import as_json
from ecgflow.analysis.timeline import Timeline
from ecgflow.analysis.variability import variability
from ecgflow.metrics import stretches
from ecgflow.metrics.ec57 import CLASSES


def timeline(labels, intervals=1.0, unreadable=(), af=(), **definitions):
    times = np.cumsum(np.broadcast_to(intervals, len(labels)), dtype=float)
    spans = (np.array(each, float).reshape(-1, 2) for each in (unreadable, af))
    return Timeline(times, np.array([*labels]), times[-1] + 0.5, *spans, Definitions(**definitions))


def found(*arguments, **options):
    table = episodes_of(timeline(*arguments, **options))
    return [tuple(row) for row in table[["kind", "start_s", "end_s"]].round(6).to_numpy()]


def figures(own):
    return as_json(summary.figures(own, episodes_of(own), CLASSES))


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        ("NVNNNSSNN", {}, []),
        ("NVVNVVVVN", {}, [("v_couplet", 2, 3), ("v_run", 5, 8)]),
        ("NVVVN", {"v_run_beats": 4}, [("v_couplet", 2, 4)]),
        ("VNVNV", {}, [("v_bigeminy", 1, 5)]),
        ("VNVNV", {"pattern_beats": 4}, []),
        ("NVNVNVV", {}, [("v_couplet", 6, 7)]),
        ("VQVQVNNVNNV", {}, [("v_bigeminy", 1, 5), ("v_trigeminy", 5, 11)]),
        ("NSSSN", {}, [("s_run", 2, 4)]),
        ("NSSN", {"s_run_beats": 2}, [("s_run", 2, 3)]),
        ("NVVVN", {"unreadable": [(3.4, 3.6)]}, [("v_couplet", 2, 3), ("noise", 3.4, 3.6)]),
    ],
)
def test_patterns_of_beats(labels, options, expected):
    assert found(labels, **options) == expected


def test_a_pause_is_no_bradycardia_and_is_never_across_an_unreadable_stretch():
    intervals = np.r_[[1] * 30, 20, [1] * 30]
    assert found("N" * 61, intervals) == [("pause", 30, 50)]
    assert found("N" * 61, intervals, pause_s=21) == []
    assert found("N" * 61, intervals, unreadable=[(40, 41)]) == [("noise", 40, 41)]
    own = figures(timeline("N" * 61, intervals, unreadable=[(31, 49)]))[0]
    assert [own[f"{key}_hr_bpm"] for key in ("mean", "min", "max")] == [60, 60, 60]
    assert own["readable_s"] == 80.5 - 18


def test_slow_and_fast_rates_must_last():
    intervals = np.repeat([0.8, 1.5, 0.8, 0.5, 0.8, 0.5, 0.8], [50, 20, 50, 80, 50, 12, 50])
    slow, fast = found("N" * len(intervals), intervals)
    assert (slow[0], fast[0]) == ("bradycardia", "tachycardia")
    assert [*slow[1:], *fast[1:]] == pytest.approx([40, 70, 110, 150], abs=2.1)
    assert found("N" * len(intervals), intervals, slow_bpm=39, fast_bpm=121) == []
    assert len(found("N" * len(intervals), intervals, rate_min_s=3)) == 3


def test_a_strip_can_be_slow_as_a_whole():
    assert found("N" * 7, 1.4) == [("bradycardia", 1.4, 9.8)]
    own, reasons = figures(timeline("N" * 7, 1.4))
    assert (own["mean_hr_bpm"], own["min_hr_bpm"]) == (pytest.approx(60 / 1.4), None)
    assert "17 readable beats" in reasons["min_hr_bpm"]


def test_burdens_are_of_the_beats_and_of_the_readable_time():
    own = figures(timeline("NNNSNNNNVV" * 10, unreadable=[(0, 0.5)], af=[(20.5, 45.5)]))[0]
    assert own["counts"] == {"N": 70, "S": 10, "V": 20, "F": 0, "Q": 0}
    assert (own["s_burden"], own["v_burden"], own["af_burden"]) == (0.1, 0.2, 0.25)


def test_hours_follow_the_clock_and_add_up():
    own = timeline("NNNV" * 2000, unreadable=[(1000.2, 1000.7)], af=[(500, 700)])
    start = datetime.datetime(2024, 12, 31, 23, 50)
    hours = [as_json(h)[0] for h in summary.hours(own, episodes_of(own), CLASSES, start)]
    assert [hour["start_s"] for hour in hours] == [0, 600, 4200, 7800]
    assert hours[1]["clock"] == "2025-01-01T00:00:00.000"
    assert sum(hour["counts"]["V"] for hour in hours) == 2000
    assert [hour["af_s"] for hour in hours] == [100, 100, 0, 0]
    assert [hour["readable_s"] for hour in hours] == [600, 3599.5, 3600, 200.5]


def test_clock_times_keep_a_zone_and_invent_no_date():
    zoned = datetime.datetime.fromisoformat("2024-03-01T10:00:00+01:00")
    assert clock_times(zoned, [1.5]).tolist() == ["2024-03-01T10:00:01.500+01:00"]
    assert clock_times(datetime.time(23, 59), [61]).tolist() == ["00:00:01.000"]
    assert clock_times(None, [1]).tolist() == [None]


def test_variability_agrees_with_sleepecg():
    own = timeline("N" * 300, np.random.default_rng(0).normal(0.9, 0.05, 300))
    record = sleepecg.SleepRecord(np.array([1]), 30, heartbeat_times=own.times)
    names = ["SDNN", "RMSSD", "pNN50"]
    (theirs,), _, order = sleepecg.extract_features([record], 0, 400, feature_selection=names)
    theirs, ours = dict(zip(order, theirs[0], strict=True)), variability(own)
    assert ours["sdnn_ms"] == pytest.approx(1000 * theirs["SDNN"])
    assert ours["rmssd_ms"] == pytest.approx(1000 * theirs["RMSSD"])
    assert ours["pnn50_percent"] == pytest.approx(100 * theirs["pNN50"], abs=0.2)


def test_variability_leaves_out_ectopy_fibrillation_missed_beats_and_gaps():
    parts = [[1] * 20, [0.7, 1.3], [1] * 20, [2], [1] * 20, [1.4], [1] * 20, [0.8, 1.2] * 5]
    labels = "N" * 20 + "V" + "N" * 73
    own = timeline(labels, np.concatenate(parts), unreadable=[(64.5, 65)], af=[(85.5, 100)])
    assert as_json(variability(own))[0] == pytest.approx(
        {"nn_intervals": 79, "sdnn_ms": 0, "rmssd_ms": 0, "pnn50_percent": 0}, abs=1e-6
    )


def test_variability_is_not_measured_from_the_odd_normal_beats_of_a_paced_rhythm():
    own, reasons = as_json(variability(timeline("N" * 9 + "Q" * 200)))
    assert (own["sdnn_ms"], reasons["sdnn_ms"]) == (
        None,
        "Too few intervals are normal ones: 8 of 208.",
    )


@pytest.mark.parametrize(
    ("record", "kind", "note"),
    [("119", "v_bigeminy", "(B"), ("205", "v_run", "(VT"), ("209", "s_run", "(SVTA")],
)
def test_the_definitions_find_the_rhythms_that_cardiologists_marked(physionet, record, kind, note):
    marks = wfdb.rdann(str(physionet / "mitdb" / record), "atr")
    class_of = {symbol: name for name, symbols in CLASSES.items() for symbol in symbols}
    times, symbols = marks.sample / 360, np.array(marks.symbol)
    is_beat, changes = np.isin(symbols, list(class_of)), np.flatnonzero(symbols == "+")
    labels = [class_of[symbol] for symbol in symbols[is_beat]]
    ours = np.array(
        [e[1:] for e in found(labels, np.diff(times[is_beat], prepend=0)) if e[0] == kind]
    )
    spans = np.column_stack([times[changes], np.r_[times[changes[1:]], times[-1]]])
    theirs = spans[[marks.aux_note[row].strip("\0") == note for row in changes]]
    overlap = (ours[:, None, 0] < theirs[:, 1]) & (ours[:, None, 1] > theirs[:, 0])
    assert min(overlap.any(0).mean(), overlap.any(1).mean()) >= 0.8


spans = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)


@settings(derandomize=True, database=None, deadline=None)
@given(spans, spans)
def test_stretches_behave_as_sets(first, second):
    def as_set(pairs):
        return {n for start, end in pairs for n in range(int(start), int(end))}

    one, other = (
        stretches.joined(np.array(each, float).reshape(-1, 2)) for each in (first, second)
    )
    rest = stretches.without(one, other)
    assert as_set(rest) == as_set(first) - as_set(second)
    assert (np.diff(rest.ravel()) > 0).all()


def test_there_are_at_most_20_groups_for_half_an_hour_and_60_for_a_day():
    assert [most_groups(s) for s in (10, 1805.6, 86400, 7 * 86400)] == [20, 20, 60, 60]


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"pause": 3}, "Did you mean 'pause_s'"),
        ({"pause_s": 0}, "pause_s must be a positive number"),
        ({"pause_s": float("nan")}, "pause_s must be a positive number"),
        ({"pause_s": "3"}, "pause_s must be a number"),
        ({"v_run_beats": 2}, "whole number of 3 or more"),
        ({"rate_intervals": 2.5}, "whole number"),
        ({"slow_bpm": 120}, "below fast_bpm"),
    ],
)
def test_bad_definitions_are_refused(definitions, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        Definitions.of(definitions)
