"""The sample files of ECGFLOW_FORMATS, against the results that their READMEs give."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SCORES_ONLY
from savers import as_flags

import ecgflow

pytestmark = pytest.mark.filterwarnings("ignore::ecgflow.EcgflowWarning")

EDF = (360, 1, 3600, -0.610, 1.945)
TABLE = (360, 1, 1800, -0.580, 1.035)
# The rate, the leads, the samples, and the range of lead II or else the first.
FILES = {
    "awkward/challenge-2017.hea": (300, 1, 3000, -0.589, 0.981),
    "awkward/challenge-2021.hea": (100, 12, 1000, -0.288, 0.715),
    "awkward/arrival-130hz.csv": (130, 1, 3942, -0.632, 1.591),
    "awkward/arrival-openbci.txt": (250, 1, 3000, -0.547, 1.969),
    "awkward/labchart-blocks.txt": (200, 1, 4600, -1.272, 0.153),
    "awkward/bitalino.txt": (1000, 1, 6000, -0.267, 1.339),
    "awkward/named-emg.csv": (360, 1, 3600, -0.620, 1.000),
    "awkward/named-chest.edf": (360, 1, 3600, -1.035, 1.135),
    **{
        f"awkward/edf-{fault}.edf": EDF
        for fault in ("comma", "comma-duration", "nul", "utf8-label", "zero-count", "empty-range")
    },
    "awkward/edf-cut.edf": (360, 1, 3240, -0.610, 1.940),
    "awkward/title-case-mv.csv": TABLE,
    "awkward/title-case-uv.csv": TABLE,
    "awkward/dash-units.csv": (360, 2, 1800, -0.580, 1.035),
    "awkward/table.csv.gz": (360, 1, 3600, -0.630, 1.175),
    "awkward/generic.h5": (360, 2, 3600, -0.630, 1.175),
    "clinical/cardio_sample.dcm": (500, 12, 5000, -0.230, 0.945),
    "clinical/ge_muse.xml": (500, 8, 5000, -0.3514, 1.2688),
    "clinical/philips_sierra.XML": (500, 12, 5500, -0.465, 1.000),
    "clinical/philips_sierra_1_04_01.xml": (500, 12, 5500, 0.000, 1.365),
    "clinical/hl7_aecg.xml": (500, 12, 5000, -0.6675, 0.335),
    "clinical/example.scp": (500, 12, 5000, -0.6675, 0.335),
    "clinical/biopac.acq": (1000, 1, 7901, -0.0612, 2.1736),
    "clinical/biopac_compressed.acq": (1000, 1, 61893, -0.4425, 0.4655),
}
OPTIONS = {
    "awkward/arrival-openbci.txt": {"units": "uV"},
    "awkward/named-emg.csv": {"lead_names": ["II"]},
    "awkward/named-chest.edf": {"lead_names": ["II"]},
}
BEATS = {"awkward/named-emg.csv": 13, "awkward/named-chest.edf": 11}


@pytest.mark.parametrize("name", FILES)
def test_it_gives_its_result_in_inspect_predict_and_a_manifest(cli, formats, name):
    path, options, (fs, leads, samples, *extremes) = (
        formats / name,
        OPTIONS.get(name, {}),
        FILES[name],
    )
    found = json.loads(cli("inspect", path, "--json", *as_flags(options)).out)
    main = next((own for own in found["per_lead"] if own["lead"] == "II"), found["per_lead"][0])
    assert (found["fs"], len(found["leads"]), found["samples"]) == (fs, leads, samples)
    assert [main["min"], main["max"]] == pytest.approx(extremes, abs=0.005)
    assert main["missing_samples"] == 1000 * ("labchart" in name)

    result = cli("predict", "beats", path, *as_flags(options))
    beats = pd.read_csv(io.StringIO(result.out)).dropna(subset="time_s")
    assert (result.status, len(beats)) == (0, BEATS.get(name, len(beats)))
    assert 35 < 60 / beats["time_s"].diff().median() < 100
    assert "philips" not in name or beats["sample"].max() < 5300, "Its last pulse calibrates."

    Path("list.csv").write_text(f"path,label,subject\n{path},a,p1\n")
    (listed,) = ecgflow.create("dataset", "manifest", path="list.csv", **options).recordings(Path())
    assert ecgflow.read(listed.path, **listed.read_options).signal.shape == (leads, samples)


def test_a_folder_with_its_labels_is_two_records(cli, formats):
    result = cli("predict", "beats", formats / "awkward" / "with-labels")
    counts = pd.read_csv(io.StringIO(result.out))["record"].value_counts().to_dict()
    assert (result.status, counts) == (0, {"r1": 12, "r2": 11})


@pytest.mark.parametrize(("name", "windows"), [("onset-offset", 12), ("start-time", 24)])
def test_a_manifests_other_names_for_times(cli, formats, name, windows):
    listing = f"--data.dataset={formats}/awkward/intervals/{name}.csv"
    result = cli(
        "fit", "-c", "resnet1d.yaml", listing, "--trainer.max_epochs=1", *SCORES_ONLY, "--out=run"
    )
    assert result.status == 0, result.err
    table = pd.read_csv("run/split.csv")
    starts_s = table["window"].str.extract(r"(\d+)$")[0].astype(int) / 128
    assert len(table) == windows
    assert ((starts_s >= 20) == (table["label"] == "second")).all()


def test_one_model_of_twelve_leads_trains_on_every_clinical_format(cli, formats):
    names = [name for name in FILES if name.startswith("clinical") and "biopac" not in name]
    names.remove("clinical/example.scp")  # The HL7 file's own recording, which would be a leak.
    sides = ["train", "train", "train", "test", "test"]
    rows = [f"{formats / name},{'ab'[n % 2]},p{n},{sides[n]}" for n, name in enumerate(names)]
    Path("list.csv").write_text("\n".join(["path,label,subject,split", *rows]))
    flags = [
        "--data.leads=[I,II,III,aVR,aVL,aVF,V1,V2,V3,V4,V5,V6]",
        "--data.val_fraction=0",
        "--heads=[]",
    ]
    result = cli(
        "fit",
        "-c",
        "resnet1d.yaml",
        "--data.dataset=list.csv",
        *flags,
        "--trainer.max_epochs=1",
        *SCORES_ONLY,
        "--out=run",
    )
    assert result.status == 0, result.err
    assert np.isfinite(ecgflow.load("run").predict(formats / "clinical/ge_muse.xml")["p_a"]).all()
