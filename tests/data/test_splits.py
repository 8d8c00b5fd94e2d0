import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TINY_COHORT, cohort_flags, fitted_tensors, write_databases, write_record

import ecgflow
from ecgflow.config.experiment import parse_experiment
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.selection import select_signals, select_windows
from ecgflow.data.splits import SplitPlan, require_every_class
from ecgflow.tasks.multiclass import MultiClass

CLASSES = ["A", "B", "C"]


def cohort(subjects=(12, 5, 3), windows=10):
    """Every subject has two records of two leads."""
    rows = [
        (f"{record}:{lead}:{start}", record, record[:-2], label, lead, start)
        for label, count in zip(CLASSES, subjects, strict=True)
        for person in range(count)
        for record in (f"{label}{person}-0", f"{label}{person}-1")
        for lead in ("I", "II")
        for start in range(windows)
    ]
    return pd.DataFrame(rows, columns=["window", "record", "subject", "label", "lead", "start"])


def split(table, unit="subject", val=0.15, test=0.2, seed=0, **more):
    plan = SplitPlan(split=unit, val_fraction=val, test_fraction=test, seed=seed, **more)
    return table.assign(split=table[unit].map(plan.assign(table, MultiClass(CLASSES))))


def select(table, signals=None, windows=None, spacing="spread"):
    listed = table.groupby(["record", "lead", "label"]).size().reset_index(name="windows")
    chosen = select_signals(listed, signals, windows, seed=0, spacing=spacing)
    return select_windows(table, chosen, spacing)


@pytest.mark.parametrize("seed", range(10))
def test_no_subject_is_in_two_splits_and_every_class_is_in_each(seed):
    fractions = np.random.default_rng(seed).uniform(0.01, 0.49, 2)
    table = split(cohort(), "subject", *fractions, seed)
    assert (table.groupby("subject")["split"].nunique() == 1).all()
    assert table.groupby("split")["label"].nunique().to_dict() == {"test": 3, "train": 3, "val": 3}


@pytest.mark.parametrize("seed", range(5))
def test_subjects_with_two_labels_stay_on_one_side_and_spread_both(seed):
    table = cohort((0, 9, 3))
    table.loc[table["record"].str.endswith("-1"), "label"] = "A"
    table = split(table, seed=seed)
    assert (table.groupby("subject")["split"].nunique() == 1).all()
    assert table.groupby("split")["label"].nunique().tolist() == [3, 3, 3]


def test_a_split_that_lacks_a_class_is_refused():
    table = split(cohort()).query("split != 'val' or label != 'B'")
    with pytest.raises(ecgflow.EcgflowError, match="The val split has no usable window of B"):
        require_every_class(table, MultiClass(CLASSES), ["train", "val", "test"])


def test_the_seed_and_not_the_order_decides():
    table = cohort()
    assert split(table).equals(split(table.sample(frac=1, random_state=1)).sort_index())
    assert not split(table).equals(split(table, seed=1))


def test_the_test_split_does_not_move_with_the_validation_share():
    assert (split(cohort())["split"] == "test").equals(split(cohort(), val=0)["split"] == "test")


def test_a_window_split_has_the_asked_shares_and_mixes_subjects():
    table = split(cohort(), "window", val=0)
    assert table["split"].value_counts().to_dict() == {"train": 640, "test": 160}
    assert (table.groupby("subject")["split"].nunique() == 2).all()


def test_too_few_subjects_are_named():
    with pytest.raises(ecgflow.EcgflowError, match=r"Class C has 2 subject.*val_fraction to 0"):
        split(cohort((5, 5, 2)))


def test_windows_are_shared_evenly_among_all_signals():
    chosen = select(cohort(), windows=100)
    per_signal = chosen.groupby(["label", "record", "lead"]).size()
    assert chosen["label"].value_counts().tolist() == [100] * 3
    assert (len(per_signal), set(per_signal["A"]), set(per_signal["B"])) == (80, {2, 3}, {5})
    assert set(chosen.loc[chosen["label"] == "B", "start"]) == {1, 3, 5, 7, 9}


def test_consecutive_windows_come_from_some_signals():
    chosen = select(cohort(), signals=6, windows=18, spacing="consecutive")
    assert chosen.groupby(["record", "lead"])["start"].agg(list).tolist() == [[0, 1, 2]] * 18


def test_a_shortfall_is_reported():
    with pytest.warns(ecgflow.EcgflowWarning, match="C gives 120 windows, not the 150"):
        select(cohort(), windows=150)


def test_loaders_carry_raw_windows_of_their_own_split():
    data = ECGDataModule("simulated", TINY_COHORT, pipeline=["cwt"], batch_size=7, num_workers=1)
    loaders = {"train": data.train_dataloader(), "val": data.val_dataloader()}
    for name, loader in (loaders | {"test": data.test_dataloader()}).items():
        batches = list(loader)
        rows = data.windows.loc[torch.cat([batch.row for batch in batches]).numpy()]
        targets = torch.cat([batch.target for batch in batches])
        assert sorted(rows.index) == list(data.windows_in(name).index)
        assert [data.classes[target] for target in targets] == rows["label"].tolist()
    assert (batches[0].inputs.shape, batches[0].context.shape) == ((7, 1, 500), (7, 0))


def test_the_pipeline_follows_the_batch_to_its_device():
    data = ECGDataModule("simulated", TINY_COHORT, pipeline=["minmax", "cwt", "image", "center"])
    batch = data.transfer_batch_to_device(next(iter(data.val_dataloader())), "meta", 0)
    images = data.on_after_batch_transfer(batch, 0).inputs
    assert (images.device.type, images.shape[1:]) == ("meta", (3, 227, 227))


def test_changing_test_data_changes_nothing_fitted(cli, tmp_path):
    root = write_databases(tmp_path / "data")

    def fit_after_scrambling(split_name, out):
        if split_name:
            table = pd.read_csv(tmp_path / "before" / "split.csv")
            for record in table.loc[table["split"] == split_name, "record"].unique():
                # Noise in one lead, and in the other a flat line, which gives no window at all.
                write_record(
                    root / record, np.random.default_rng(0).normal(size=(7500, 1)) * [1, 0]
                )
        flags = [*cohort_flags(root), "--data.windows_per_class=29", "--out", out]
        assert cli("fit", "--config", "oznet.yaml", *flags).status == 0
        probe = np.load(tmp_path / "before" / "features" / "val.npz")["tap_maxpool7"]
        head = ecgflow.load(out)._model.heads["svm"].estimator
        fitted = fitted_tensors(tmp_path / out) | {"svm": torch.tensor(head.predict_proba(probe))}
        return fitted, (tmp_path / out / "predictions.csv").read_text()

    fitted, predictions = fit_after_scrambling(None, "before")
    same, other_predictions = fit_after_scrambling("test", "after")
    torch.testing.assert_close(same, fitted, rtol=0, atol=0)
    assert other_predictions != predictions

    # The same comparison does notice a change in the training data.
    different, _ = fit_after_scrambling("train", "control")
    for name in ("svm", "steps.3.mean", "backbone.fc9.weight"):
        assert not torch.equal(different[name], fitted[name])


def test_the_real_cohort_keeps_people_apart(physionet):
    data = parse_experiment(["oznet.yaml"], [f"--data.root={physionet}"]).data
    windows = data.windows
    assert (windows.groupby("subject")["split"].nunique() == 1).all()
    assert windows["record"].nunique() == len(data.recordings) == windows["subject"].nunique() + 1
    assert set(windows.loc[windows["subject"] == "mitdb/201", "record"]) == {
        "mitdb/201",
        "mitdb/202",
    }
    assert windows["label"].value_counts().tolist() == [300] * 3
    assert data.store.table["start"].agg(["min", "max"]).tolist() == [60 * 128, 60 * 128 + 65_000]


def memberships(**people):
    rows = [(name, label) for label, names in people.items() for name in names]
    return pd.DataFrame(rows, columns=["subject", "label"])


@pytest.mark.parametrize("seed", range(20))
def test_overlapping_rare_classes_are_placed_on_every_side(seed):
    # Placing A and B at random often leaves C on two sides only.
    table = split(memberships(A="abc", B="def", C="abd"), seed=seed)
    assert table.groupby("split")["label"].nunique().tolist() == [3, 3, 3]


def test_an_impossible_placement_says_why():
    with pytest.raises(ecgflow.EcgflowError, match=r"share their subjects: A \(a, b\); B \(b, c\)"):
        split(memberships(A="ab", B="bc", C="ac"), val=0)


def test_counts_replace_fractions():
    counts = split(cohort(), "window", val_per_class=7, test_per_class=9).value_counts(
        ["split", "label"]
    )
    assert (counts["val"].tolist(), counts["test"].tolist()) == ([7] * 3, [9] * 3)
    with pytest.raises(ecgflow.EcgflowError, match="Class C has 120 window"):
        split(cohort(), "window", test_per_class=119)


def test_folds_are_stratified_and_a_rare_class_is_reported():
    table = cohort((12, 8, 3))
    with pytest.warns(ecgflow.EcgflowWarning, match="Fold 4 tests no C"):
        folds = [split(table, val=0, folds=4, fold=fold) for fold in (1, 2, 3, 4)]
    assert (sum(fold["split"] == "test" for fold in folds) == 1).all()
    for fold in folds:
        tested = fold[fold["split"] == "test"].groupby("label")["subject"].nunique()
        assert (tested["A"], tested["B"]) == (3, 2)


def test_random_spacing_draws_from_the_whole_class():
    table = cohort().query("start < 1 or subject == 'A0' or label != 'A'")
    chosen = select(table, windows={"A": 60, "B": 5}, spacing="random")
    assert chosen["label"].value_counts().to_dict() == {"A": 60, "B": 5, "C": 120}
    assert (chosen["subject"] == "A0").sum() > 20
