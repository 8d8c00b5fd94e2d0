import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import wfdb
from cohorts import FS, KINDS, wave_rows, ways
from helpers import beat_train, plain_trainer, read_json, write_record
from scipy.ndimage import uniform_filter1d
from sklearn.metrics import f1_score
from wfdb.processing import compare_annotations

import ecgflow
from ecgflow.metrics import events
from ecgflow.preprocessing.stitching import stitched
from ecgflow.tasks.heat_map import HeatMap
from ecgflow.tasks.per_sample import IGNORED, Events
from ecgflow.tasks.segmentation import Segmentation

LONGER = ["--trainer.max_epochs=10", "--model.lr=0.02"]


def as_events(*rows):
    table = np.array(rows, float)
    return Events(table[:, :2], table[:, 2].astype(int))


def test_points_are_matched_as_wfdb_matches_them():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.integers(500, 1000, 400))
    found = np.sort(
        np.r_[(truth + rng.normal(0, 70, 400))[rng.random(400) < 0.9], truth[::9] + 250]
    )
    found = np.rint(found).astype(int)
    partner = events.match(*(np.c_[each, each] / 1000 for each in (truth, found)), 0.1495)
    assert (partner >= 0).sum() == compare_annotations(truth, found, 150).tp


def test_an_event_needs_both_ends_and_is_used_once():
    truth, found = np.array([[1, 2], [1.1, 2.1], [5, 6]]), np.array([[1.08, 2.08], [5, 6.2]])
    assert list(events.match(truth, found, 0.15)) == [-1, 0, -1]


def test_scores_ignore_unlabelled_time_and_dice_is_f1_over_samples():
    task = Segmentation(["a", "b"], tolerance_s=0.1)
    truth = as_events((1, 2, 1), (2, 4, 0), (4, 5, 2), (5, 6, 1))
    found = as_events((0.1, 0.5, 1), (0.95, 2.01, 1), (3, 3.5, 2), (4.02, 4.94, 2), (7, 8, 2))
    scores = task.score_table(task.test_rows(truth, found, (0, 9)).assign(subject="s"))["per_class"]
    counts = {
        name: [own[k] for k in ("support", "missed", "false")] for name, own in scores.items()
    }
    assert counts == {"a": [2, 1, 0], "b": [1, 0, 1]}
    errors = [
        scores["a"][f"{end}_{kind}_ms"] for end in ("onset", "offset") for kind in ("error", "bias")
    ]
    assert errors == pytest.approx([50, -50, 10, 10])
    true, called = (task.window_target(each, 100, 0, 900) for each in (truth, found))
    expected = f1_score(true[true >= 0], called[true >= 0], labels=[1, 2], average=None)
    assert [own["dice"] for own in scores.values()] == pytest.approx(expected)


@pytest.mark.parametrize("length", [100, 101, 130, 150, 151, 199, 1000, 1037])
def test_stitching_leaves_no_seam(length):
    signal = np.random.default_rng(0).normal(size=(1, length)).astype(np.float32)
    starts = np.arange(0, length, 100).clip(max=length - 100)
    windows = [(start, signal[:, start : start + 100]) for start in starts]

    def smooth(batch):  # It is wrong within two samples of a window's end.
        return uniform_filter1d(batch, 5, mode="constant", cval=9)

    firsts, pieces = zip(*stitched(windows, smooth, batch_size=3), strict=True)
    assert list(firsts) == [0, *np.cumsum([piece.shape[1] for piece in pieces])[:-1]]
    inner = np.s_[:, 12:-12]
    np.testing.assert_allclose(np.hstack(pieces)[inner], smooth(signal)[inner], atol=0.04)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_events_do_not_depend_on_the_pieces_and_specks_go(size):
    def in_pieces(outputs):
        return [(n + 50, outputs[:, n : n + size]) for n in range(0, outputs.shape[1], size)]

    called = np.repeat([2, 0, 1, 0, 1, 2, 0, 1, 0], [1, 9, 10, 1, 9, 20, 10, 1, 9])
    found = Segmentation(["a", "b"]).events(in_pieces(np.eye(3)[called].T), 100)
    assert (found.times.tolist(), list(found.numbers)) == ([[0.6, 0.8], [0.8, 1.0]], [1, 2])

    task, truth = HeatMap(["a", "b"]), as_events((0.803, 0.803, 2), (0.803, 1.2, 0), (1.2, 1.2, 1))
    found = task.events(in_pieces(task.window_target(truth, 100, 50, 100).clip(min=0)), 100)
    assert (found.times[:, 0], list(found.numbers)) == (
        pytest.approx([0.803, 1.2], abs=1e-3),
        [2, 1],
    )


def targets(marks, name="m.csv", **options):
    """Those of ten seconds at 10 Hz, as text."""
    write_record(Path("r"), beat_train("N" * 13)[0][:2500, None], FS, ["II"])
    if marks:
        Path(name).write_text(f"start,end,label\n{marks}")
    Path("list.csv").write_text(f"path,annotations,subject\nr,{name},s")
    keys = {"fs": 10, "window": 100, "task": "segmentation", "test_fraction": 1.0}
    data = ecgflow.ECGDataModule("list.csv", options, **keys)
    (target,) = next(iter(data.test_dataloader())).target
    return "".join("?" if n == IGNORED else ".abcd"[n] for n in target[::5])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "??aa.b.a????????b???"),
        ({"background_s": 100}, "..aa.b.a........b..."),
        ({"background_s": 0}, "??aa?b?a????????b???"),
        ({"labels": {"b": None}}, "??aa.?.a????????????"),
        ({"classes": ["a"]}, "??aa...a????????.???"),
    ],
)
def test_short_gaps_are_background_and_the_rest_is_unlabelled(options, expected):
    assert targets("1,2,a\n2.4,2.9,b\n3.2,3.9,a\n8,8.5,b", **options) == expected


def test_a_lone_episode_needs_to_be_told_of_its_background():
    with pytest.raises(
        ecgflow.EcgflowError, match="No time between the marks counts as background"
    ):
        targets("3,6,a")
    assert targets("3,6,a", background_s=99) == "......aaaaaa........"


def test_wfdb_waves_without_a_limit_are_unlabelled():
    samples = 125 * np.array([1, 2, 3, 4, 6, 7, 8, 10, 11, 12, 13])
    wfdb.wrann("r", "wave", samples, list("(p)N)t)(t)("))
    assert targets(None, "r.wave") == "?aa.bb????cc????????"


@pytest.mark.parametrize("shape", [(8, 200), (8, 2, 200)])
def test_time_warp_moves_the_targets_with_the_signal(shape):
    warp = ecgflow.create("transform", "time-warp", fs=100, factor=1.5, shift_s=0.5, p=0.7).train()
    ramp = torch.arange(200.0)
    signals, moved = warp.with_targets(ramp.expand(8, 1, -1), ramp.repeat(*shape[:-1], 1), IGNORED)
    moved = moved.view(8, -1, 200)[:, -1]
    known = moved != IGNORED
    assert (moved != ramp).any()
    assert not known.all()
    torch.testing.assert_close(moved[known], signals[:, 0][known], atol=0.5, rtol=0)


@pytest.mark.parametrize("way", ["segmentation", "heat-map"])
def test_class_weights_count_the_labelled_samples(labelled, way):
    listing = {"segmentation": "waves", "heat-map": "beats"}[way]
    data = ecgflow.ECGDataModule(f"{labelled}/{listing}.csv", task="segmentation", batch_size=999)
    model = ecgflow.ECGModule("unet1d", loss="focal", class_balance=1.0)
    plain_trainer(max_epochs=1).fit(model, data)
    targets, weights = next(iter(data.train_dataloader())).target, model.loss.class_weights
    if way == "segmentation":
        totals = targets[targets >= 0].bincount() * weights
        torch.testing.assert_close(totals, totals.mean().expand(3))
    else:
        heat = targets.clamp(min=0).sum((0, 2))
        torch.testing.assert_close(
            heat * weights, (targets >= 0).sum((0, 2)) - heat, rtol=1e-4, atol=0
        )


def test_gap_warp_changes_only_the_length_of_the_background():
    warp = ecgflow.create("transform", "gap-warp", shortest=0.5, longest=0.5, p=1.0).train()
    targets = torch.tensor([1, 0, 2, 0, 1]).repeat_interleave(40).repeat(4, 1)
    signals, moved = warp.with_targets(targets[:, None].float(), targets, IGNORED)
    for own in moved:
        classes, lengths = own[own != IGNORED].unique_consecutive(return_counts=True)
        assert classes.tolist() == [1, 0, 2, 0, 1]
        np.testing.assert_allclose(lengths, [40, 20, 40, 20, 40], atol=1)
    assert (signals[:, 0] == moved)[moved != IGNORED].float().mean() > 0.95
    with pytest.raises(ecgflow.EcgflowError, match="needs a segmentation"):
        warp(signals)


def test_unlabelled_samples_do_not_reach_the_loss(labelled):
    seen = []

    def loss(logits, targets):
        seen.append((logits.shape[1], set(targets.tolist())))
        return torch.nn.functional.cross_entropy(logits, targets)

    data = ecgflow.ECGDataModule(f"{labelled}/waves.csv", task="segmentation", batch_size=64)
    model, heads = ecgflow.ECGModule("unet1d", loss=loss), ecgflow.SklearnHeads([])
    trainer = plain_trainer(max_epochs=1, callbacks=[heads])
    trainer.fit(model, data)
    assert all(each == (3, {0, 1, 2}) for each in seen)
    assert "test_network_macro_f1" in trainer.test(model, data, verbose=False)[0]
    assert trainer.predict(model, data)[0].shape[1:] == (3, 500)
    for callback in (ecgflow.FeatureExporter("f"), ecgflow.Explainer("e"), ecgflow.SklearnHeads()):
        with pytest.raises(ecgflow.EcgflowError, match="needs one answer for each window"):
            plain_trainer(callbacks=[callback]).fit(ecgflow.ECGModule("unet1d"), data)


@pytest.fixture(scope="module")
def trained(cli, labelled, tmp_path_factory):
    run = tmp_path_factory.mktemp("waves") / "run"
    result = cli("fit", *ways(labelled)["segmentation"], *LONGER, "--out", run)
    assert result.status == 0, result.err
    return run


def test_the_scored_events_are_those_of_predict(trained, cli, labelled):
    assert read_json(trained / "metrics.json")["heads"]["network"]["macro_f1"] > 0.95
    record, scored = next(iter(pd.read_csv(trained / "predictions.csv").groupby("record")))
    found = pd.read_csv(io.StringIO(cli("predict", trained, labelled / record).out))
    scored = scored.dropna(subset="start_s")[["start_s", "end_s", "predicted"]]
    assert len(scored.merge(found)) >= len(scored) - 2 > 60  # The last window may differ.


@pytest.mark.parametrize(("beats", "fs"), [(2, 250), (9, 360), (36, 128)])
def test_waves_are_found_at_any_length_and_rate(trained, beats, fs):
    signal, at = beat_train(KINDS[:beats], fs, 0.83, seed=7)
    found = ecgflow.load(trained).predict(ecgflow.Record(signal[None], fs, ["II"]))
    expected = pd.DataFrame(wave_rows(at * FS / fs, KINDS[:beats]))
    assert list(found["predicted"]) == list(expected[2])
    np.testing.assert_allclose(found[["start_s", "end_s"]], expected[[0, 1]], atol=0.06)


def test_a_flat_stretch_is_unreadable_and_costs_only_itself(trained):
    signal = beat_train(KINDS, FS, 0.8)[0]
    signal[2500:3500] = 0
    with pytest.warns(ecgflow.EcgflowWarning, match="unreadable"):
        found = ecgflow.load(trained).predict(ecgflow.Record(signal[None], FS, ["II"]), end_s=21)
    assert found.query("predicted == 'unreadable'").iloc[:, 1:3].to_numpy().tolist() == [[10, 14]]
    assert (found["start_s"].to_numpy()[1:] >= found["end_s"].to_numpy()[:-1]).all()
    assert 20 < found["end_s"].max() <= 21


def test_what_needs_a_window_says_so_after_training_too(trained, cli, labelled):
    for command in (["explain", trained], ["refit", trained, "--heads=[svm]"]):
        assert "needs one answer for each window" in cli(*command).err
    with pytest.raises(ecgflow.EcgflowError, match="An embedding needs"):
        ecgflow.load(trained).embed(labelled / "records/p0")


def test_points_give_a_heat_map_that_finds_them(cli, labelled):
    flags = ["--data.dataset_options.labels={'*': beat}", "--out=run"]
    assert cli("fit", *ways(labelled)["heat-map"], *LONGER, *flags).status == 0
    signal, beats = beat_train(KINDS, FS, 0.8, seed=7)
    found = ecgflow.load("run").predict(ecgflow.Record(signal[None], FS, ["II"]))
    np.testing.assert_allclose(found[["start_s", "end_s"]], np.c_[beats, beats] / FS, atol=0.03)


def test_each_lead_of_ludb_has_its_own_waves(physionet):
    first = ecgflow.create("dataset", "ludb").recordings(physionet)[0]
    for lead in ("ii", "v1"):
        marks = wfdb.rdann(str(first.path), lead)
        names = [{"p": "P", "N": "QRS", "t": "T"}[symbol] for symbol in marks.symbol[1::3]]
        expected = list(zip(marks.sample[::3] / 500, marks.sample[2::3] / 500, names, strict=True))
        assert [each for each in first.stretches[lead] if each[2] != "(none)"] == expected
