"""The pretrained model of atrial fibrillation, as a user meets it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from helpers import REPOSITORY, beat_train, fibrillating, read_json, write_record

import ecgflow
from ecgflow.inference import rhythm

FS = 250


def sinus(kinds="N" * 120, usual_s=0.8):
    return beat_train(kinds, FS, usual_s)[0]


def test_an_episode_is_found_with_its_limits_and_all_time_gets_a_row(cli):
    parts = [sinus(), fibrillating(150)[0], sinus()]
    start_s, end_s, last_s = np.cumsum([*map(len, parts)]) / FS
    path = write_record(Path("day"), np.concatenate(parts)[:, None], FS, ["II"], gain=1000)
    result = cli("predict", "af", path, "--wfdb=.")
    rows = pd.read_csv(io.StringIO(result.out))
    assert list(rows) == ["record", "start_s", "end_s", "predicted", "p_other", "p_AF"]
    np.testing.assert_allclose([*rows["start_s"], last_s], [0, *rows["end_s"]])
    marks = wfdb.rdann("day", "ecgflow")
    assert marks.aux_note == ["(other", "(AFIB", "(other"]
    np.testing.assert_allclose(marks.sample[1:] / FS, [start_s, end_s], atol=6)


def test_a_row_has_the_mean_probability_of_the_readable_rows_near_it(monkeypatch):
    signal = np.concatenate([sinus("N" * 50), np.zeros(15 * FS), fibrillating(90)[0]])
    record, model = ecgflow.Record(signal[None], FS, ["II"]), ecgflow.load("af")
    with pytest.warns(ecgflow.EcgflowWarning, match="no readable ECG"):
        steady = model.predict(record)["p_AF"]
    monkeypatch.setattr(rhythm, "REACH_S", 0)
    with pytest.warns(ecgflow.EcgflowWarning, match="no readable ECG"):
        own = model.predict(record)["p_AF"]
    assert own.isna().any()
    expected = own.rolling(11, min_periods=1, center=True).mean().where(own.notna())
    np.testing.assert_allclose(steady, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("kinds", "usual_s"), [("N", 0.4), ("N", 1.5), ("NS", 0.9), ("NNV", 0.9), ("NNNNSNS", 0.9)]
)
def test_other_rates_and_ectopic_beats_are_no_fibrillation(kinds, usual_s):
    record = ecgflow.Record(sinus(kinds * (84 // len(kinds)), usual_s)[None], FS, ["II"])
    assert set(ecgflow.load("af").predict(record)["predicted"]) == {"other"}


def test_ten_second_strips_get_a_verdict_and_noise_gets_none(cli):
    noise = np.random.default_rng(0).normal(0, 0.2, 10 * FS)
    for name, signal in {"af": fibrillating(30)[0], "noise": noise, "sinus": sinus()}.items():
        write_record(Path("strips", name), signal[: 10 * FS, None], FS, ["I"], gain=1000)
    result = cli("predict", "af", "strips", "--summary=all.csv")
    summary = pd.read_csv("all.csv")
    assert summary["predicted"].tolist() == ["AF", "unreadable", "other"]
    assert summary["status"].tolist() == ["ok", "unreadable", "ok"]
    assert "noise does not look like an ECG" in result.err


def test_it_can_be_fine_tuned_on_files_with_one_label_each(cli):
    rows = ["path,label,subject"]
    for number in range(8):
        signal = (
            fibrillating(30, seed=number)[0] if number % 2 else sinus("N" * 20, 0.7 + number / 50)
        )
        write_record(Path(f"p{number}"), signal[:, None], FS, ["I"])
        rows.append(f"p{number},{('other', 'AF')[number % 2]},p{number}")
    Path("list.csv").write_text("\n".join(rows))
    flags = ["--trainer.max_epochs=1", "--report=false", "--explain.explainer=null", "--out=run"]
    result = cli("fit", "--from=af", "--data.dataset=list.csv", *flags)
    assert result.status == 0, result.err
    assert read_json(Path("run/metrics.json"))["heads"]["softmax"]["accuracy"] == 1


@pytest.mark.slow
def test_it_scores_on_mitdb_what_its_card_says(cli, physionet):
    assert cli("predict", "af", physionet / "mitdb", "--out=af.csv").status == 0
    found = ecgflow.score(physionet / "mitdb", "af.csv")["pooled"]["AF duration"]
    card = (REPOSITORY / "docs" / "af.md").read_text("utf-8")
    row = next(line for line in card.splitlines() if line.startswith("| mitdb |"))
    assert found["f1"] == pytest.approx(float(row.split("|")[5].split()[0]), abs=3e-3)
