"""`ecgflow score`, against wfdb's comparator, scikit-learn and cases worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from helpers import beat_train, write_record
from sklearn.metrics import confusion_matrix
from wfdb.processing import compare_annotations

import ecgflow

FS = 200


def write_marks(file, times, symbols, notes=None, fs=FS):
    (file := Path(file)).parent.mkdir(exist_ok=True)
    samples, place = np.rint(np.array(times) * FS).astype(int), str(file.parent)
    wfdb.wrann(
        file.stem, file.suffix[1:], samples, [*symbols], aux_note=notes, fs=fs, write_dir=place
    )
    return file


def scores(true, called, **options):
    """Of two rows of symbols a second apart, in which a space is no beat."""
    for file, row in {"r.atr": true, "r.test": called}.items():
        write_marks(file, [n + 1 for n, s in enumerate(row) if s != " "], row.replace(" ", ""))
    return ecgflow.score("r.atr", "r.test", **options)["records"]["r"]["scores"]


def shares(own):
    return own["sensitivity"], own["precision"]


@pytest.mark.parametrize("seed", range(5))
def test_beats_are_matched_as_wfdb_does_and_counted_as_scikit_learn_does(seed):
    rng = np.random.default_rng(seed)
    true = np.cumsum(rng.integers(130, 240, 600))
    moved = (true + rng.choice([*range(-28, 29), -40, 40], len(true)))[rng.random(600) > 0.05]
    called = np.unique(np.r_[moved, rng.choice(true, 30) + 65])
    labels = [rng.choice([*"NSVFQ"], len(each)) for each in (true, called)]
    write_marks("r.atr", true / FS, labels[0]), write_marks("r.test", called / FS, labels[1])
    result = ecgflow.score("r.atr", "r.test", start_s=0)

    match = compare_annotations(true, called, 31)
    truth = [*labels[0][match.matched_ref_inds], *labels[0][match.unmatched_ref_inds]]
    said = [*labels[1][match.matched_test_inds], *["none"] * match.fn]
    truth, said = truth + ["none"] * match.fp, [*said, *labels[1][match.unmatched_test_inds]]
    expected = confusion_matrix(truth, said, labels=result["classes"])
    np.testing.assert_array_equal(result["records"]["r"]["confusion"], expected)
    assert min(match.fp, match.fn) > 20
    assert shares(result["pooled"]["QRS"]) == (match.sensitivity, match.positive_predictivity)


@pytest.mark.parametrize(("apart_s", "f1"), [(0.15, 1), (0.155, 0)])
def test_the_window_includes_150_ms(apart_s, f1):
    write_marks("r.atr", [1], "N"), write_marks("r.test", [1 + apart_s], "N")
    assert ecgflow.score("r.atr", "r.test")["pooled"]["QRS"]["f1"] == f1


def test_fusion_and_unknown_beats_are_no_false_v_and_a_fusion_is_a_false_s():
    found = scores("VFQN SFQS", "VVVVVSSS ")
    assert shares(found["V"]) == (1, 1 / 3)
    assert shares(found["S"]) == (1 / 2, 1 / 2)


def test_the_mappings_differ_in_escape_beats():
    assert scores("NjeA", "NNNS")["S"]["sensitivity"] == 1 / 3
    assert scores("NjeA", "NNNS", mapping="de-chazal")["S"]["sensitivity"] == 1


def test_ventricular_flutter_and_the_first_five_minutes_are_skipped():
    assert scores("NN[!!!]NN", "NN VVV NN")["QRS"]["f1"] == 1
    assert scores("V" * 299 + "N" * 9, "N" * 308)["N"] == scores("N" * 9, "N" * 9)["N"]


def test_runs_are_found_by_runs_of_their_own_length():
    found = scores("NVVNVVNVVVVNVVVVVVNNN", "NVVNVNNVVVNNVVVNVVNVV")
    assert shares(found["V couplet"]) == (1 / 2, 2 / 3)
    assert shares(found["V short run"]) == (1, 1)
    assert shares(found["V long run"]) == (0, None)


def test_episodes_count_by_overlap_and_by_duration_and_flutter_does_not_count():
    notes = ["(N", "(AFIB", "(N", "(AFIB", "(AFL", "(N"]
    write_marks("r.atr", [1, 10, 30, 50, 60, 70], "+" * 6, notes)
    Path("r.csv").write_text("Start;End;Label\n20;35,0;AF\n35;40;AF\n62;68;AF\n80;90;AF\n")
    found = ecgflow.score("r.atr", "r.csv")["pooled"]
    assert shares(found["AF episodes"]) == (1 / 2, 1 / 2)
    assert shares(found["AF duration"]) == pytest.approx((10 / 30, 10 / 30))
    assert "QRS" not in found


def test_folders_give_pooled_figures_and_means_without_paced_records(cli):
    for name, true, called in [
        ("a", "VVVVNN", "VVVVNN"),
        ("b", "VNNNNN", "N" * 6),
        ("c", "//VNNN", "N" * 6),
    ]:
        write_marks(f"true/{name}.atr", range(1, 7), true)
        write_marks(f"said/{name}.ecgflow", range(1, 7), called)
    write_marks("true/d.atr", [1], "N")
    result = json.loads(cli("score", "true", "said", "--json").out)
    assert (result["pooled"]["V"]["sensitivity"], result["mean"]["V"]["sensitivity"]) == (0.8, 0.5)
    shown = cli("score", "true", "said")
    assert "the totals leave out the paced ones: c" in shown.out
    assert "1 reference recording(s) are not in the test: d" in shown.err


def test_both_outputs_of_predict_score_alike(cli):
    kinds = "NNNNNNSNNNNNNV" * 6
    signal, beats = beat_train(kinds, FS)
    signal[beats[40] + 90 : beats[50] + 90] = 0
    write_record(Path("data/one"), signal[:, None], FS, ["II"])
    write_marks("data/one.atr", beats / FS, kinds, fs=None)
    assert cli("predict", "beats", "data", "--out=beats.csv", "--wfdb=marks").status == 0
    results = [ecgflow.score("data", test) for test in ("beats.csv", "marks")]
    assert results[0] == results[1]
    assert shares(results[0]["pooled"]["QRS"]) == (1 - 10 / len(kinds), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("r.atr absent.atr", "There is no annotation file absent.atr"),
        ("bare.atr r.atr --end=-1", "must be a positive number"),
        ("bare.atr bare.atr", "states no sampling rate"),
        ("samples.csv samples.csv", "Give --fs"),
        ("r.atr words.csv", "has the beat label(s) normal"),
        ("r.atr rhythms.csv", "the reference marks beats, and the test rhythms"),
        ("r.atr times.csv", "line 3"),
        (". r.atr --reference-annotator=qrs", "no file that ends in .qrs"),
        ("r.atr r.atr --start=50", "before the start"),
    ],
)
def test_what_cannot_be_scored_says_why(cli, arguments, message):
    write_marks("r.atr", [1, 2], "NN")
    write_marks("bare.atr", [1, 2], "NN", fs=None)
    tables = {"samples": "sample,label\n200,N", "words": "time,label\n1,normal"}
    tables |= {"rhythms": "start,end,label\n1,2,AF", "times": "time,label\n1,N\nlate,N"}
    for name, text in tables.items():
        Path(f"{name}.csv").write_text(text)
    result = cli("score", *arguments.split())
    assert (result.status, message in result.err) == (2, True), result.err


def test_a_real_record_agrees_with_its_own_table(physionet):
    marks = wfdb.rdann(str(physionet / "mitdb" / "201"), "atr")
    table = pd.DataFrame({"Sample": marks.sample, "Type": marks.symbol})
    table[table["Type"].isin([*"NAaJjVF"])].to_csv("201.csv", index=False)
    found = ecgflow.score(physionet / "mitdb" / "201.atr", "201.csv")["pooled"]
    assert [found[name]["f1"] for name in ("QRS", "S", "V")] == [1, 1, 1]
    assert (
        found["QRS"]["reference"]
        == (table["Type"].isin([*"NAaJjVF"]) & (table["Sample"] >= 108_000)).sum()
    )
