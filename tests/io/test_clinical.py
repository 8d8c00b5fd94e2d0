"""The formats of resting ECG recorders, and BIOPAC's."""

import re
import shutil
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pydicom
import pytest
import savers
import sierraecg
from helpers import TWELVE, serving, snapshot
from savers import PATIENT, PATIENT_ID, SIGNAL, saved

import ecgflow

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")


def test_limb_leads_are_derived_only_when_asked_for():
    savers.write_muse(path := Path("r.xml"), ["I", "II"])
    one, two = SIGNAL.T
    assert ecgflow.read(path).leads == ["I", "II"]
    record = ecgflow.read(path, leads=["avf", "II", "Lead III", "aVR", "aVL"])
    expected = [two - one / 2, two, two - one, -(one + two) / 2, one - two / 2]
    np.testing.assert_allclose(record.signal, expected, atol=1e-6)
    assert len(ecgflow.load("beats").predict(ecgflow.read(path), lead="III")) > 15
    savers.write_muse(path, ["II", "V1"])
    with pytest.raises(ecgflow.EcgflowError, match="no ECG lead 'III'"):
        ecgflow.read(path, leads="III")


def test_a_median_beat_alone_is_refused():
    savers.write_muse(path := Path("r.xml"), kinds=["Median"])
    with pytest.raises(ecgflow.EcgflowError, match="no rhythm strip"):
        ecgflow.read(path)


def test_a_picture_and_other_xml_are_named_as_such():
    file = pydicom.dcmread(path := saved("waveform.dcm", Path())[0])
    del file.WaveformSequence
    file.save_as(path)
    Path("r.xml").write_text("<HealthData/>")
    for own, message in {path: "holds no DICOM waveform", "r.xml": "none of GE MUSE"}.items():
        with pytest.raises(ecgflow.EcgflowError, match=message):
            ecgflow.read(own)


def test_no_output_names_the_patient(cli):
    Path("in").mkdir()
    for name in ("waveform.dcm", "muse.xml"):
        content = (path := saved(name, Path("in"))[0]).read_bytes()
        assert PATIENT.encode() in content
        path.with_stem("cut").write_bytes(content[: content.index(PATIENT.encode()) + 40])
    commands = [["inspect", f"in/{name}", "--json"] for name in ("waveform.dcm", "muse.xml")]
    commands += [
        ["predict", "beats", "in", "--summary=out/s.csv", "--wfdb=out"],
        ["analyze", "in", "--out=out"],
    ]
    texts = [text for command in commands for text in cli(*command)[1:]]
    texts += [content.decode("latin-1") for content in snapshot(Path("out")).values()]
    assert sorted(pd.read_csv("out/recordings.csv")["status"]) == ["failed", "failed", "ok", "ok"]
    assert not re.search(f"{PATIENT}|{PATIENT_ID}", "".join(texts))


@pytest.mark.parametrize("root", ["RestingECG", "restingecgdata", "AnnotatedECG"])
def test_xml_resolves_no_entity_and_fetches_nothing(root):
    asked = []

    class Noting(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with serving(Noting) as server:
        savers.write_muse(
            path := Path("r.xml"), above=f'<!DOCTYPE RestingECG SYSTEM "{server.url}/a.dtd">'
        )
        assert ecgflow.read(path).signal.shape == (2, 5000)
        for entity in (f'a SYSTEM "{server.url}/a"', 'a "aaaa"'):
            for padding in (0, 300_000):
                declared = f"<!DOCTYPE {root} [<!--{' ' * padding}--><!ENTITY {entity}>]>"
                path.write_text(f"{declared}<{root}>&a;</{root}>")
                with pytest.raises(
                    ecgflow.EcgflowError, match="none of GE" if padding else "entities"
                ):
                    ecgflow.read(path)
    assert asked == []


def test_ecgdatakit_agrees_with_pydicom_and_sierraecg(formats):
    path = formats / "clinical" / "cardio_sample.dcm"
    theirs = pydicom.dcmread(path).waveform_array(0).T / 1000
    np.testing.assert_allclose(ecgflow.read(path, leads=TWELVE).signal, theirs, atol=1e-6)
    for name in ("philips_sierra.XML", "philips_sierra_1_04_01.xml"):
        leads = sierraecg.read_file(str(path := formats / "clinical" / name)).leads
        record = ecgflow.read(path, leads=[lead.label for lead in leads])
        np.testing.assert_allclose(
            record.signal, [lead.samples * 0.005 for lead in leads], atol=1e-6
        )


def test_one_recording_is_the_same_in_two_formats_and_from_eight_leads(formats):
    one, other = (
        ecgflow.read(formats / "clinical" / n, leads=TWELVE)
        for n in ("example.scp", "hl7_aecg.xml")
    )
    np.testing.assert_allclose(one.signal, other.signal, atol=1e-6)
    np.savez("r.npz", signal=one.signal[:2], fs=500, leads=TWELVE[:2])
    np.testing.assert_allclose(
        ecgflow.read("r.npz", leads=TWELVE[:6]).signal, one.signal[:6], atol=0.003
    )


@pytest.mark.parametrize(
    "name", ["example.scp", "biopac.acq", "biopac_compressed.acq", "philips_sierra.XML"]
)
def test_a_truncated_file_is_refused_by_name(cli, formats, name):
    content = Path(shutil.copy(formats / "clinical" / name, name)).read_bytes()
    Path(name).write_bytes(content[: len(content) // 2])
    result = cli("inspect", name)
    assert (result.status, result.err.count("\n"), name in result.err) == (2, 1, True), result.err
    assert "Error" not in result.err
