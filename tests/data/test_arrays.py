"""ECGDataModule.from_arrays."""

import gc
from functools import wraps

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cohort_arrays

from ecgflow import ECGDataModule, EcgflowError, EcgflowWarning

X, Y, PEOPLE = cohort_arrays()
NUMBERS = np.unique(Y, return_inverse=True)[1]
SPLITS = ("train", "val", "test")


def arrays(x=X, y=Y, subjects=PEOPLE, fs=128, **keys):
    return ECGDataModule.from_arrays(x, y, subjects=subjects, fs=fs, **keys)


def with_one(values, row, value):
    values = np.array(values, object if value is None else None)
    values[row] = value
    return values


def test_each_row_is_in_one_split_with_its_subject():
    data = arrays()
    rows = [data.windows_in(split).index for split in SPLITS]
    assert sorted(np.concatenate(rows)) == list(range(len(X)))
    assert sum(len(set(PEOPLE[own])) for own in rows) == len(set(PEOPLE))
    assert all(set(Y[own]) == set(Y) for own in rows)


def test_batches_hold_the_rows_that_the_table_names_in_any_order_of_subjects():
    x, y, people = cohort_arrays(leads=2)
    order = np.random.default_rng(0).permutation(len(x))
    data = arrays(x := x[order], y := y[order], people[order])
    (batch,), rows = data.test_dataloader(), data.windows_in("test").index
    np.testing.assert_array_equal(batch.inputs, x[rows])
    assert np.array(data.classes)[batch.target].tolist() == y[rows].tolist()


def test_the_same_arrays_can_be_used_again_while_the_first_datamodule_is_collected(monkeypatch):
    earlier, real = [arrays(seed=1)], ECGDataModule.__init__

    def collect_first(*arguments, **keys):
        earlier.clear()
        gc.collect()
        real(*arguments, **keys)

    monkeypatch.setattr(ECGDataModule, "__init__", wraps(real)(collect_first))
    assert len(arrays().windows) == len(X)


def test_floats_name_the_same_classes_as_integers():
    assert arrays(y=NUMBERS * 1.0).classes == arrays(y=NUMBERS).classes


def test_a_subject_may_have_windows_of_several_classes():
    data = arrays(y=np.arange(len(X)) % 2)
    people = [set(data.windows_in(split)["subject"]) for split in SPLITS]
    assert sum(map(len, people)) == len(set(PEOPLE))


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (NUMBERS * 5, ["0", "5", "10"]),
        (torch.tensor(NUMBERS), ["0", "1", "2"]),
        (NUMBERS[:, None], ["0", "1", "2"]),
        (NUMBERS == 1, ["False", "True"]),
        (pd.Series(Y, np.arange(len(Y))[::-1], "category"), ["fast", "mid", "slow"]),
        (Y.tolist(), ["fast", "mid", "slow"]),
    ],
)
def test_labels_of_any_type_become_classes(y, classes):
    data = arrays(torch.tensor(X).double(), y)
    assert data.classes == classes
    assert data.windows["label"].tolist() == [str(label) for label in np.ravel(y)]


@pytest.mark.parametrize("form", ["columns", "sets"])
def test_multi_label_targets_come_as_columns_or_collections(form):
    table = pd.DataFrame({"a": NUMBERS > 0, "b": np.arange(len(X)) % 2 == 0})
    y = table if form == "columns" else [set(table.columns[row]) for row in table.to_numpy()]
    data = arrays(y=y)
    (batch,) = data.test_dataloader()
    assert data.classes == ["a", "b"]
    np.testing.assert_array_equal(batch.target, table.loc[data.windows_in("test").index])


def test_windows_without_labels_are_all_for_prediction(recwarn):
    assert len(arrays(y=None, subjects=None).windows_in("test")) == len(X)
    assert not [each for each in recwarn if each.category is EcgflowWarning]


def test_without_subjects_there_is_a_warning():
    with pytest.warns(EcgflowWarning, match="scores say nothing about new patients"):
        assert not arrays(subjects=None).subjects_known


def test_one_window_under_two_subjects_cannot_reach_both_sides():
    x = X.copy()
    x[::6] = X[0]
    with pytest.raises(EcgflowError, match="s0p00"):
        arrays(x).setup()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x": X[0]}, r"\[windows, leads, samples\] or \[windows, samples\], but has \(128,\)"),
        ({"x": X[:, None, None]}, r"but has \(108, 1, 1, 128\)"),
        ({"x": X[:, :, None]}, r"but has \(108, 128, 1\).*transpose"),
        ({"x": X[:0]}, r"but has \(0, 128\)"),
        ({"x": [*X[1:], X[0, :100]]}, r"one length, but have the shapes \(100,\), \(128,\)"),
        ({"x": "ecg.csv"}, "real numbers"),
        ({"x": X + 1j}, "complex"),
        ({"x": with_one(X, 7, np.nan)}, r"1 of its 108 windows have NaN or infinity: row\(s\) 7"),
        ({"x": with_one(X, 9, np.inf)}, r"row\(s\) 9"),
        ({"y": Y[:-1]}, "y must have one entry for each of the 108 windows of x, but has 107"),
        ({"y": ["a"] * len(X)}, r"two or more classes, but the data has \['a'\]"),
        ({"y": with_one(NUMBERS * 1.0, 3, np.nan)}, "1 are NaN, None or empty: at 3"),
        ({"y": with_one(Y, 4, None)}, "at 4"),
        ({"y": NUMBERS + 0.5}, "fractions such as 0.5"),
        ({"y": [1, *Y[1:].tolist()]}, "mixes int and str"),
        ({"y": np.c_[NUMBERS, NUMBERS]}, r"shape \(108, 2\), so it must hold 0 or 1"),
        ({"y": "label"}, "y must be an array or a list, but is str"),
        ({"subjects": PEOPLE[:5]}, "subjects must have one entry for each of the 108.*has 5"),
        ({"subjects": with_one(PEOPLE, 2, None)}, "subjects must have a value.*at 2"),
        ({"subjects": Y}, "subject"),
        ({"fs": 0}, "fs"),
        ({"window": 64}, r"\(1, 128\) at 128 Hz, but the settings ask for \(1, 64\)"),
        ({"context": ["hrv"]}, "no recording around them"),
        ({"root": "."}, "root is for recordings in files"),
        ({"pipline": []}, "Did you mean 'pipeline'"),
    ],
)
def test_bad_arrays_get_what_was_given_and_what_was_expected(given, words):
    with pytest.raises(EcgflowError, match=words):
        arrays(**given).setup()
