"""Altered copies of recordings: their labels are true, and only training sees them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SCORES_ONLY, beat_train, write_beat_cohort, write_nstdb

import ecgflow
from ecgflow.datasets.variations import retiming, rhythms
from ecgflow.preprocessing.context.aligned import FS


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_nstdb(write_beat_cohort(tmp_path_factory.mktemp("cohort")))


def data_of(root, variations, **keys):
    options = {"database": "svdb", "classes": [*"NSV"]}
    keys = {"leads": "pairs", "window": 128, "pad": True, "test_leads": "main"} | keys
    return ecgflow.ECGDataModule("aami-beats", options, str(root), variations=variations, **keys)


def test_a_retimed_ecg_has_its_complexes_at_the_rhythms_times_and_no_p_wave_in_fibrillation():
    signal, beats = beat_train("N" * 30, FS)
    donor = retiming.Donor(signal[None], beats, np.array(["N"] * 30))
    times = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.1, 80))
    rhythm = rhythms.Rhythm(times, np.array([*"NNNV" * 20]), np.arange(80) >= 40)
    (lead,) = retiming.retimed(donor, rhythm, times[-1] + 1, np.random.default_rng(1))
    around = lead[np.rint(times * FS).astype(int)[:, None] + np.arange(-60, 60)]
    around -= np.median(around, 1, keepdims=True)
    is_normal, size = rhythm.kinds == "N", np.abs(around[:, 30:90])
    np.testing.assert_allclose(size[is_normal].argmax(1), 30, atol=3)
    widths = (size > 0.5 * size.max(1, keepdims=True)).sum(1)
    assert widths[~is_normal].min() > 1.3 * widths[is_normal].mean()
    p_waves = [np.ptp(around[is_normal & (rhythm.in_af == af), :40].mean(0)) for af in (0, 1)]
    assert p_waves[0] > 0.1 > 0.05 > p_waves[1]


@pytest.mark.parametrize(
    "variation",
    [
        {"speed": 1.3, "duration_s": [10, 30]},
        {"rhythm": "simulated"},
        {"snr_db": 18, "one_lead": 0.5},
    ],
    ids=str,
)
def test_each_copys_windows_lie_on_its_beats(root, variation):
    data = data_of(root, [{"count": 2, "duration_s": 30} | variation])
    ((store, windows),) = data.varied_windows()
    signals = store.values.read_with_context(windows.index[windows["label"] != "V"].to_numpy())[0]
    steepest = np.abs(np.diff(signals[:, 0, 40:88])).argmax(1)
    assert len(signals) > 80
    assert np.mean(np.abs(steepest - 24) <= 4) > 0.97


@pytest.mark.parametrize("fold", [1, 2])
def test_only_training_subjects_are_varied_and_only_training_sees_the_copies(root, fold):
    keys = {"folds": 2, "fold": fold, "val_fraction": 0.3}
    plain, data = (data_of(root, each, **keys) for each in (None, [{"duration_s": 20}]))
    ((_, windows),) = data.varied_windows()
    assert set(windows["subject"]) == set(data.windows_in("train")["subject"])
    pd.testing.assert_frame_equal(data.windows, plain.windows)
    served = sum(len(batch.target) for batch in data.train_dataloader())
    assert served == len(data.windows_in("train")) + len(windows)


def test_a_run_with_variations_repeats_and_lists_only_real_windows(root, cli):
    flags = ["-c", "beats-aami.yaml", f"--data.root={root}", "--data.split=subject", *SCORES_ONLY]
    flags += [
        "--data.dataset_options={database: svdb, classes: [N, S, V]}",
        "--trainer.max_epochs=1",
    ]
    for name in "ab":
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("ECGFLOW_CACHE", f"cache-{name}")
            varied = "--data.variations=[{rhythm: simulated, duration_s: 20, snr_db: 20}]"
            result = cli("fit", *flags, varied, "--out", name)
        assert (result.status, "variations: " in result.err) == (0, True), result.err
    assert Path("a/predictions.csv").read_text() == Path("b/predictions.csv").read_text()
    assert not pd.read_csv("a/split.csv")["record"].str.contains("~").any()


@pytest.mark.parametrize(
    ("variation", "message"),
    [
        ({"rythm": "simulated"}, "Did you mean 'rhythm'"),
        ({"rhythm": "mitdb"}, "one of 'simulated', 'ltafdb'"),
        ({"snr_db": [9, 3]}, "lowest, highest"),
        ({"duration_s": 1}, "5 s or more"),
        ({"rhythm": "ltafdb"}, "ltafdb lacks RECORDS"),
    ],
)
def test_a_wrong_variation_says_why(root, variation, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        data_of(root, [variation]).prepare_data()


def test_another_rhythm_needs_labels_that_it_can_give():
    options = {"subjects_per_class": 3, "duration_s": 10}
    data = ecgflow.ECGDataModule("simulated", options, variations=[{"rhythm": "simulated"}])
    with pytest.raises(ecgflow.EcgflowError, match="The classes are ARR, CHF, NSR"):
        data.prepare_data()
