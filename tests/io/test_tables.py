"""Signals in text files, as people and their devices save them."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from properties import SEEDED, damaged
from savers import SIGNAL as LONG

import ecgflow
from ecgflow.io import timing

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
SIGNAL = LONG[:720]
TIMES = np.arange(len(SIGNAL)) / 360


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "r.csv").write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return ecgflow.read(tmp_path / "r.csv", **options)

    return read


def rows(form="{t:.6f},{a},{b}", times=TIMES, scale=1):
    """`c` is the clock, a second before midnight, and `n` the row's number."""
    clock = pd.Timestamp("2024-12-31 23:59:59") + pd.to_timedelta(TIMES, "s").round("us")
    values = zip(times, clock, np.round(SIGNAL * scale, 6), strict=False)
    return "".join(
        form.format(n=n, m=n + 1, t=t, ms=t * 1000, c=c, a=a, b=b) + "\n"
        for n, (t, c, (a, b)) in enumerate(values)
    )


def german(text):
    return text.replace(",", ";").replace(".", ",")


CLEAN = "time,II,V1\n" + rows()
TABLES = {
    "clean": CLEAN,
    "title": "Holter export, ward 7\nAge,45\nRange,10 mV\nDate: 01/02/2024\n\n" + CLEAN,
    "comments": "# By device 3\n# time,II,V1\n" + rows() + "# The end\n",
    "units row": "time,II,V1\ns,uV,uV\n" + rows(scale=1000),
    "units in names": "Time [ms],II (V),V1/V\n" + rows("{ms:.0f},{a},{b}", scale=1e-3),
    "units after names": "time_ms,II_uV,V1_uV\n" + rows("{ms:.1f},{a:.0f},{b:.0f}", scale=1000),
    "milliseconds unnamed": "t,II,V1\n" + rows("{ms:.3f},{a},{b}"),
    "unix nanoseconds": "timestamp,II,V1\n" + rows("{t:.0f},{a},{b}", 1.7e18 + TIMES * 1e9),
    "clock over midnight": "Zeit,II,V1\n" + rows("{c:%H:%M:%S.%f},{a},{b}"),
    "clock with dates": "Time,II,V1\n" + rows("{c:%m/%d/%Y %I:%M:%S.%f %p},{a},{b}"),
    "iso clock": "when,II,V1\n" + rows("{c:%Y-%m-%dT%H:%M:%S.%f}Z,{a},{b}"),
    "semicolons": german(CLEAN),
    "declared delimiter": "sep=;\n" + german(CLEAN),
    "quoted decimal commas": "time,II,V1\n"
    + german(rows('"{t:.6f}","{a}","{b}"')).replace(";", ","),
    "thousands": "time;II (nV);V1 (nV)\n"
    + rows("{t:.6f};{a:_.1f};{b:_.1f}", scale=1e6).replace(".", ",").replace("_", "."),
    "aligned": "time (s)  II (mV)  V1 (mV)\n" + rows("{t:9.4f} {a:8.3f} {b:8.3f}"),
    "trailing delimiters": "time,II,V1,\n" + rows("{t:.6f},{a},{b},"),
    "trailing delimiters in rows": "time,II,V1\n" + rows("{t:.6f},{a},{b},"),
    "row names of R": '"time" "II" "V1"\n' + rows('"{m}" {t:.6f} {a} {b}'),
    "empty rows": ",,\n" + CLEAN.replace("\n", "\n,,\n\n", 9) + ",,\n,,\n",
    "true minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "other columns": ",time,battery,II,V1,HR,note\n" + rows("{n},{t:.6f},3.7,{a},{b},,ok"),
    "stated rate": "Heart rate: 72\nNotch filter: 50 Hz\nSampling rate: 360 Hz\nII,V1\n"
    + rows("{a},{b}"),
    "physiobank": "'Elapsed time','II','V1'\n'hh:mm:ss.mmm','mV','mV'\n"
    + rows("'0:{t:06.3f}',{a},{b}"),
    "physiobank interval": "'sample interval','II','V1'\n'0.00277778 sec','mV','mV'\n"
    + rows("{n},{a},{b}"),
    "physiobank dates": "'Time and date','II','V1'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','mV'\n"
    + rows("'[{c:%H:%M:%S.%f %d/%m/%Y}]',{a},{b}"),
    "matlab timetable": "Time,II_V_,V1_V_\n" + rows("{t:.6g} sec,{a},{b}", scale=1e-3),
    "pandas durations": "time,II,V1\n" + rows("0 days 00:00:{t:09.6f},{a},{b}"),
    "multiples of a unit": "time,II (0.1 mV),V1 (100 uV)\n" + rows(scale=10),
    "occasional columns": "time,II,V1,hr,rr\n" + rows().replace("\n", ",61,983\n", 3),
    "labchart": "Interval=\t2.777778 ms\nChannelTitle=\tPulse\tII\tV1\n"
    "Range=\t10.000 V\t20 mV\t10.000 V\nUnitName=\t*\t\xb5V\t\xb5V\n"
    + rows("{t:.6f}\t0.5\t{a}\t{b}", scale=1000).replace("\n", "\t#* moved\n", 2),
    "acqknowledge": "a.acq\n2.77778 msec/sample\n3 channels\nRSP100C\nVolts\nII\nmV\nV1\nmV\n"
    "min\tCH1\tCH2\tCH3\t\n\t720\t720\t720\t\n" + rows("{t:.6g}\t1.5\t{a}\t{b}\t", TIMES / 60),
    "rdsamp": "   Elapsed time\t II\t V1\n      (seconds)\t(mV)\t(mV)\n"
    + rows("{t:15.3f}\t{a:7.3f}\t{b:7.3f}"),
}


def assert_is_the_signal(record, leads=("II", "V1"), signal=SIGNAL, fs=360):
    assert (record.leads, record.fs) == (list(leads), fs)
    np.testing.assert_allclose(record.signal, signal.T[: len(leads)], atol=1e-6)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_it_is_really_saved(name, read):
    assert_is_the_signal(read(TABLES[name]))


@pytest.mark.parametrize("name", ["clean", "clock over midnight", "semicolons", "empty rows"])
def test_the_size_of_blocks_changes_nothing(name, read, monkeypatch):
    monkeypatch.setattr("ecgflow.io.tables.text._BLOCK_CHARACTERS", 1000)
    monkeypatch.setattr(timing, "BLOCK", 100)
    assert_is_the_signal(read(TABLES[name]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (rows(), {}),
        (german(rows()), {}),
        (rows("{a} {b}"), {"fs": 360}),
        ("Age,45\n" + rows("{a},{b}"), {"fs": 360}),
        (rows("{n},{a},{b}"), {"fs": 360}),
        ("0,1\n" + rows("{a},{b}"), {"fs": 360}),
        (",0,1\n" + rows("{n},{a},{b}"), {"fs": 360}),
    ],
    ids=range(7),
)
def test_a_table_without_names(text, options, read):
    assert_is_the_signal(read(text, **options), ["signal1", "signal2"])


WATCH = 'Name,Kim\nDate of Birth,"Jan 1, 1980"\nSoftware Version,1.90\nDevice,"Watch5,4"\n'
ONE_LEAD = rows("{a:.3f}", scale=1000)


@pytest.mark.parametrize(
    ("text", "lead", "fs"),
    [
        (f"{WATCH}Sample Rate,512 hertz\n,\nLead,Lead I\nUnit,\xb5V\n,\n{ONE_LEAD}", "Lead I", 512),
        (
            f'{WATCH}Messrate,"511,422 Hertz"\n\nAbleitung,Ableitung I\nEinheit,\xb5V\n\n'
            + ONE_LEAD.replace(".", ","),
            "Ableitung I",
            511.422,
        ),
        ("fs=1,000 Hz\nunits=uV\nECG\n" + ONE_LEAD.replace(".", ","), "ECG", 1000),
        (
            "Phone timestamp;sensor timestamp [ns];ecg [uV];hr\n"
            + rows("2024-01-01T10:00:00.000;{t:.0f};{a:.0f}", 6e17 + TIMES * 1e9, 1000),
            "ecg",
            360,
        ),
    ],
    ids=["watch", "german watch", "logger", "chest strap"],
)
def test_a_wearables_export(text, lead, fs, read):
    assert_is_the_signal(read(text), [lead], fs=fs)


def test_a_converters_steps_need_its_gain(read):
    device = '"sensor": ["ECG"], "label": ["A2"], "column": ["nSeq", "A2"], "sampling rate": 360'
    steps = "".join(
        f"{n % 16}\t{value * 200 + 512:.0f}\t\n" for n, value in enumerate(SIGNAL[:, 0])
    )
    text = f'# OpenSignals Text File Format\n# {{"d": {{{device}}}}}\n# EndOfHeader\n{steps}'
    with pytest.raises(ecgflow.EcgflowError, match="uncalibrated ECG, give --units"):
        read(text)
    assert_is_the_signal(read(text, units="200(512)/mV"), ["ECG"])


def test_a_marker_or_the_header_of_a_series_is_no_signal(read):
    marked = pd.DataFrame({"beat": (SIGNAL[:, 0] > 0.8).astype(int), "value": SIGNAL[:, 0]})
    assert_is_the_signal(read(marked.to_csv(index=False), fs=360), ["value"])
    assert_is_the_signal(read(pd.Series(SIGNAL[:, 0]).to_csv(index=False), fs=360), ["signal1"])


def test_a_stated_unit_that_no_ecg_could_have_is_doubted(read):
    with pytest.warns(ecgflow.EcgflowWarning, match="states mV, and its values span"):
        read("time,II (mV),V1 (mV)\n" + rows(scale=1000))


@pytest.mark.parametrize("fs", [128, 249.89, 360, 512, 750, 1000, 2000])
def test_the_rate_follows_from_rounded_times(fs, read):
    times = np.arange(40_000) / fs
    text = "".join(f"{t:.3f},{n % 7 / 10}\n" for n, t in enumerate(times))
    record = read(f"time (s),II\n{text}")
    assert (record.fs, record.signal.shape[1]) == (fs, len(times))


def test_shaky_times_are_no_gaps(read):
    shaky = np.sort(TIMES + np.random.default_rng(0).uniform(-0.002, 0.002, len(TIMES)))
    assert_is_the_signal(read("time,II,V1\n" + rows(times=shaky)))


@pytest.mark.parametrize("form", ["{t:.6f},{a},{b}", "{t:.3f},{a},{b}"])
def test_lost_rows_are_missing_samples(form, read):
    lost, lines = [5, *range(300, 400)], rows(form).splitlines(keepends=True)
    expected = SIGNAL.copy()
    expected[lost] = np.nan
    assert_is_the_signal(read("t,II,V1\n" + "".join(np.delete(lines, lost))), signal=expected)


@pytest.mark.parametrize("mark", ["", "-", "NaN", "NA", "#N/A"])
def test_missing_cells_keep_their_place(mark, read):
    expected = SIGNAL.copy()
    expected[:5] = expected[40] = expected[50, 0] = np.nan
    text = pd.DataFrame(expected, columns=["II", "V1"]).to_csv(index=False, na_rep=mark)
    assert_is_the_signal(read(text, fs=360), signal=expected)


def test_a_footer_is_left_out_with_a_warning(read):
    with pytest.warns(ecgflow.EcgflowWarning, match="left out. Line 722"):
        assert_is_the_signal(read(CLEAN + "End of export: 720 rows\n"))


def with_line(number, line):
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[: number - 1], line + "\n", *lines[number:]])


WHOLE = "".join(f"{n * 37 % 100},{n * 53 % 900 + 100}\n" for n in range(99))
REFUSED = [
    ("", "is empty"),
    ("time,II\n", "no rows of numbers"),
    ("\0\1\2\3" * 9, "not text"),
    (with_line(2, "0.0,oops,0.1"), "Line 2 .* 'oops' in place of a number"),
    (with_line(2, "about 0,0.2,0.1"), "Line 2 .* 'about 0'"),
    (with_line(2, "#DIV/0!,0.2,0.1"), "Line 2 .* '#DIV/0!'"),
    ("II (mV),V1 (mV)\nabout 1,0.2\n" + rows("{a},{b}"), "Line 2 .* 'about 1'"),
    (with_line(600, "1.6,0.1x,0.1"), "Line 600 .* '0.1x'"),
    (with_line(600, "time,II,V1"), "Line 600 "),
    (with_line(600, "1.6,0,1,0,2"), "Line 600 .* has 5 column"),
    (CLEAN + "2.0,0.1", "Line 722 .* has 2 column"),
    (german(CLEAN).replace("0,002778", "0.002778"), "mixes decimal marks"),
    (CLEAN.replace(".", ","), "has 3 names, and its rows have 6"),
    ("II,V1\n" + rows("{a},{b}"), "no sampling rate.*720 samples of II, V1.*--fs"),
    ("time,II\n" + rows("{n},{a}"), "may be samples or ms.*--fs"),
    (CLEAN + rows(), "go backwards at sample 721.*--fs"),
    ("Sample rate: 500\n" + CLEAN, "give 360 Hz, not the 500 Hz"),
    ("time,lead,value\n" + rows("{t},II,{a}\n{t},V1,{b}"), "Save it with a column for each lead"),
    (WHOLE, "could be one number or two.*--decimal"),
    ("II;V1\n987;12\n1.234;-1.002\n", "1.234 could have decimals or thousands.*--decimal"),
    (",".join(map(str, SIGNAL[:, 0])), "row for each sample.*transpose"),
    ("time,PLETH\n" + rows("{t},{a}"), "no ECG channel. It holds: PLETH"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[each[1] for each in REFUSED])
def test_a_damaged_or_ambiguous_table_is_explained(text, message, read):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        read(text)


def test_the_named_option_settles_it(read):
    options = {"fs": 360, "units": "mV"}
    assert read(WHOLE, decimal=",", **options).signal[:, 1] == pytest.approx([37.153])
    assert read(WHOLE, decimal=".", **options).signal[:, 1].tolist() == [37, 153]
    assert read("II;V1\n987;12\n1.234;-1.002\n", decimal=",", **options).signal[0, 1] == 1234
    with pytest.warns(ecgflow.EcgflowWarning, match="taken as evenly spaced"):
        assert read(CLEAN + rows(), fs=360).signal.shape == (2, 1440)


@st.composite
def saved_tables(draw):
    """The same signal, with each choice of a program made independently."""
    delimiter = draw(st.sampled_from(",;\t|"))
    decimal = "." if delimiter == "," else draw(st.sampled_from(".,"))
    unit, scale = draw(st.sampled_from([("mV", 1), ("\xb5V", 1000), ("V", 1e-3)]))
    time, time_unit = draw(st.sampled_from([("{t:.5f}", "s"), ("{ms:.0f}", "ms")]))
    quote = draw(st.sampled_from(["", '"', " "]))
    names, units = ["time", "II", "V1"], [time_unit, unit, unit]
    heads = [[names, units], [[f"{n} ({u})" for n, u in zip(names, units, strict=True)]]]
    body = rows(f"{time}|{{a}}|{{b}}", TIMES[:360], scale).replace(".", decimal).splitlines()
    table = [*draw(st.sampled_from(heads)), *(line.split("|") for line in body)]
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in table]
    titles = ["M\xfcller, 2024", "Gain: 200", f"Age{delimiter}45", f"Report{delimiter * 2}"]
    lines[:0] = draw(st.lists(st.sampled_from(titles), max_size=3))
    for place in draw(st.lists(st.integers(0, len(lines)), max_size=4)):
        lines.insert(place, "")
    text = draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"])).join(lines)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp1250"]
    return text.encode(draw(st.sampled_from(encodings)))


@settings(SEEDED, max_examples=150)
@given(saved_tables())
def test_any_way_of_saving_gives_the_same_signal(read, content):
    assert_is_the_signal(read(content), signal=SIGNAL[:360])


SHORT = ["\n".join(text.split("\n")[:14]).encode() for text in TABLES.values()]


@pytest.mark.slow
@settings(SEEDED, max_examples=2000)
@given(damaged(SHORT), st.sampled_from([None, 360]), st.sampled_from([None, None, ".", ","]))
def test_any_input_gives_a_record_or_our_own_error(read, content, fs, decimal):
    with contextlib.suppress(ecgflow.EcgflowError), warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ecgflow.EcgflowWarning)
        record = read(content, fs=fs, decimal=decimal)
        assert record.signal.size
        assert not np.isinf(record.signal).any()
