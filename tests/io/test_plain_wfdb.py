"""The fast path for plain WFDB records, against the wfdb package."""

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from ecgflow.io.plain_wfdb import plain_header


def assert_reads_as_wfdb(header, start=0, stop=None):
    plain, name = plain_header(header.read_text("latin-1")), str(header.with_suffix(""))
    theirs = wfdb.rdheader(name)
    assert vars(plain) == {key: getattr(theirs, key) for key in vars(plain)}
    stop, numbers = stop or min(plain.sig_len, 999), [*range(plain.n_sig)][::-1]
    expected = wfdb.rdrecord(name, start, stop, numbers).p_signal.T
    found = plain.read(header.with_name(plain.file_name[0]), numbers, start, stop)
    np.testing.assert_array_equal(found, expected)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    fmt=st.sampled_from(["16", "212"]),
    leads=st.integers(1, 3),
    gain=st.sampled_from(["0", "200", "1000.0(-7)/mV", "20.5/uV"]),
    offset=st.sampled_from([0, 24]),
    start=st.integers(0, 9),
    stop=st.integers(10, 21),
)
def test_any_part_of_a_plain_record_is_wfdbs(
    tmp_path_factory, fmt, leads, gain, offset, start, stop
):
    folder, top = tmp_path_factory.mktemp("plain"), 2048 if fmt == "212" else 32768
    digits = np.random.default_rng(0).integers(-top, top, (21, leads))
    digits[9], names = -top, [f"lead {number}" for number in range(leads)]
    scales = {"fmt": [fmt] * leads, "adc_gain": [1] * leads, "baseline": [0] * leads}
    wfdb.wrsamp("r", 250, ["mV"] * leads, names, d_signal=digits, write_dir=str(folder), **scales)
    (folder / "r.dat").write_bytes(bytes(offset) + (folder / "r.dat").read_bytes())
    form = f"{fmt}+{offset}" if offset else fmt
    lines = [f"r {leads} 250 21", *(f"r.dat {form} {gain} 12 5 0 0 0 {n}" for n in names), "#A: 1 "]
    (folder / "r.hea").write_text("\r\n".join(lines))
    assert_reads_as_wfdb(folder / "r.hea", start, stop)


def test_so_it_is_for_real_records(physionet):
    plain = []
    for database in physionet.glob("*/"):
        for header in sorted(database.rglob("*.hea"))[:3]:
            found = plain_header(header.read_text("latin-1"))
            if found and header.with_name(found.file_name[0]).is_file():
                assert_reads_as_wfdb(header)
                plain.append(database.name)
    assert {"mitdb", "ptb-xl"} <= set(plain)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "r 1 250 9 12:00:00\nr.dat 16 200 12 0 0 0 0 I",
        "r 2 250 9\nr.dat 16 200 12 0 0 0 0 I",
        "r 1 250 9\nr.dat 16x2 200 12 0 0 0 0 I",
        "r 1 250 9\nr.dat 16:3 200 12 0 0 0 0 I",
        "r 1 250 9\n../r.dat 16 200 12 0 0 0 0 I",
        "r 2 250 9\nr.dat 16 200 12 0 0 0 0 I\nr.xyz 16 200 12 0 0 0 0 vx",
    ],
)
def test_any_other_header_is_left_to_wfdb(text):
    assert plain_header(text) is None
