import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from cohorts import SMALL
from helpers import REPOSITORY, beat_train, read_json, write_record

import ecgflow
from ecgflow.config.experiment import parse_experiment
from ecgflow.runs.pretrained import BundledRun

RUN = BundledRun("waves")
CENTRES_S = {"P": -0.17, "QRS": 0.01, "T": 0.27}  # Of what `beat_train` draws.


def test_it_is_small_names_no_path_and_is_what_its_config_trains():
    assert sum(file.stat().st_size for file in RUN.path.rglob("*")) < 1e6
    described, experiment = read_json(RUN.description), parse_experiment(["waves.yaml"], [])
    assert described["data_root"] is None
    options = experiment.model.backbone_component.options
    assert {"stride": 1} | described["backbone_options"] == options
    assert experiment.data.inputs.to_entry().items() <= described.items()


@pytest.mark.parametrize(("fs", "gain"), [(128, 1), (360, 0.2), (1000, 3)])
def test_it_finds_every_wave_of_a_simulated_minute(cli, fs, gain):
    signal, beats = beat_train("N" * 70, fs)
    record = write_record(Path("r"), gain * signal[:, None], fs, ["II"], gain=2000)
    result = cli("predict", "waves", record, "--wfdb=.")
    rows = pd.read_csv(io.StringIO(result.out))
    assert (list(rows), "warning" in result.err) == (
        ["record", "start_s", "end_s", "predicted"],
        False,
    )
    assert list(rows["predicted"]) == [*CENTRES_S] * 70
    expected = (beats[:, None] / fs + [*CENTRES_S.values()]).ravel()
    np.testing.assert_allclose((rows["start_s"] + rows["end_s"]) / 2, expected, atol=0.03)
    assert "".join(wfdb.rdann("r", "ecgflow").symbol) == "(p)(N)(t)" * 70


def test_it_is_fine_tuned_on_some_of_its_classes(cli, labelled):
    result = cli("fit", "--from=waves", f"--data.dataset={labelled}/waves.csv", *SMALL, "--out=run")
    assert (result.status, "new outputs" in result.err) == (0, False), result.err
    assert ecgflow.load("run").metrics["heads"]["network"]["macro_f1"] > 0.9


def test_it_is_fine_tuned_into_a_heat_map(cli, labelled):
    result = cli("fit", "--from=waves", f"--data.dataset={labelled}/beats.csv", *SMALL)
    assert (result.status, "new outputs for N, S, V" in result.err) == (0, True), result.err


def test_it_scores_on_its_held_out_people_what_its_card_says(cli, physionet):
    result = cli("test", "waves", "--data.root", physionet, "--out=tested")
    assert (result.status, "warning" in result.err) == (0, False), result.err
    assert read_json(Path("tested/metrics.json"))["shared_subjects"] == 0
    rows, tally = pd.read_csv("tested/predictions.csv"), RUN.read_tally()
    rows = rows[rows["record"].isin(tally["record"])]  # The local copy may have more people.
    scores = RUN.read_description().task.score_table(rows)["per_class"]
    card = (REPOSITORY / "docs" / "waves.md").read_text("utf-8")
    for name, own in scores.items():
        row = next(line for line in card.splitlines() if line.startswith(f"| `waves` | {name} |"))
        f1, error = (float(cell.split()[0]) for cell in row.split("|")[6:8])
        assert (own["f1"], own["mean_error_ms"]) == (
            pytest.approx(f1, abs=4e-3),
            pytest.approx(error, abs=0.2),
        )
