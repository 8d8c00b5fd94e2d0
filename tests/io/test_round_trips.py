"""Any signal, in any format, unit, rate and table style, reads back as it was written."""

import gzip
import tempfile
from pathlib import Path

import edfio
import h5py
import numpy as np
import pandas as pd
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import ecgflow

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
PER_MV = {"mV": 1, "uV": 1000, "V": 0.001}


@st.composite
def recordings(draw):
    """Two seconds in whole steps of 5 uV."""
    fs = draw(st.sampled_from([100, 128, 130, 200, 250, 256, 360, 500, 512, 1000]))
    leads = draw(
        st.lists(
            st.sampled_from(["I", "II", "aVF", "V1", "V5"]), min_size=1, max_size=3, unique=True
        )
    )
    steps = np.random.default_rng(draw(st.integers(0, 99))).integers(
        -300, 400, (len(leads), 2 * fs)
    )
    return ecgflow.Record(steps / 200, fs, leads), steps, draw(st.sampled_from(list(PER_MV)))


def assert_reads_as(path, record):
    found = ecgflow.read(path)
    assert (found.fs, found.leads) == (record.fs, record.leads)
    np.testing.assert_allclose(found.signal, record.signal, atol=1e-5)


def write(path, record, steps, unit):
    values, fs, leads = steps * (PER_MV[unit] / 200), record.fs, record.leads
    named = {"ecg": values, "fs": fs, "leads": np.array(leads), "units": unit}
    if path.suffix == ".hea":
        each = {"fmt": "16", "adc_gain": 200 / PER_MV[unit], "baseline": 0, "units": unit}
        layout = {key: [value] * len(leads) for key, value in each.items()}
        wfdb.wrsamp(
            path.stem, fs, sig_name=leads, d_signal=steps.T, write_dir=path.parent, **layout
        )
    elif path.suffix in (".edf", ".bdf"):
        kind, own = (
            (edfio.Edf, edfio.EdfSignal) if path.suffix == ".edf" else (edfio.Bdf, edfio.BdfSignal)
        )
        ranges = {
            "physical_range": (-5 * PER_MV[unit], 5 * PER_MV[unit]),
            "digital_range": (-1000, 1000),
        }
        kind(
            [
                own(x, fs, label=lead, physical_dimension=unit, **ranges)
                for x, lead in zip(values, leads, strict=True)
            ]
        ).write(path)
    elif path.suffix == ".mat":
        savemat(path, named | {"leads": np.array(leads, object)})
    elif path.suffix == ".npz":
        np.savez(path, **named)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a/b/signal", data=values.T).attrs.update(
                fs=fs, units=unit, leads=leads
            )
    else:
        columns = {f"{lead}_{unit}": x for lead, x in zip(leads, values, strict=True)}
        pd.DataFrame({"time_s": np.arange(2 * fs) / fs, **columns}).to_parquet(path)


@seeded
@given(recordings(), st.sampled_from([".hea", ".edf", ".bdf", ".mat", ".npz", ".h5", ".parquet"]))
def test_every_format(drawn, ending):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, f"r{ending}"), *drawn)
        assert_reads_as(path, drawn[0])


@seeded
@given(
    recordings(),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{}/{}", "row", "line"]),
    st.sampled_from(["s", "ms", "dated", "Sampling rate: {} Hz", "# fs = {}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_every_style_of_table(drawn, marks, unit_form, timing, encoding, line_end, switches):
    (record, steps, unit), (delimiter, decimal), (is_quoted, has_title, is_packed) = (
        drawn,
        marks,
        switches,
    )
    times, above = np.arange(steps.shape[1]) / record.fs, ["Ruhe-EKG, Übung"] * has_title
    names = [unit_form.format(lead, unit) if "{" in unit_form else lead for lead in record.leads]
    columns = {
        name: [f"{x:.6f}".replace(".", decimal) for x in own * PER_MV[unit] / 200]
        for name, own in zip(names, steps, strict=True)
    }
    units = [unit] * len(names)
    if "{" in timing:
        above.append(timing.format(record.fs))
    elif timing == "dated":
        stamps = pd.Timestamp("2024-05-31 23:59:59") + pd.to_timedelta(times, "s")
        columns, units = {"Time": stamps.strftime("%Y-%m-%d %H:%M:%S.%f"), **columns}, ["-", *units]
    else:
        own = [
            f"{time:.6f}".replace(".", decimal) for time in times * (1000 if timing == "ms" else 1)
        ]
        columns, units = {f"Time ({timing})": own, **columns}, [timing, *units]
    rows = [list(columns), *[units] * (unit_form == "row"), *zip(*columns.values(), strict=True)]
    lines = [delimiter.join(f'"{cell}"' if is_quoted else cell for cell in row) for row in rows]
    content = line_end.join([*above, *[f"Unit: {unit}"] * (unit_form == "line"), *lines]).encode(
        encoding
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "r.csv.gz" if is_packed else "r.csv")).write_bytes(
            gzip.compress(content) if is_packed else content
        )
        assert_reads_as(path, record)
