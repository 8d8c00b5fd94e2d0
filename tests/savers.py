"""One recording in every format, each written by another library than the one that reads it."""

import base64

import h5py
import numpy as np
import pandas as pd
import pydicom
import pyedflib
import wfdb
from scipy.io import savemat

from ecgflow.datasets.simulated import simulate

FS, LEADS, GAIN = 250, ["II", "V1"], 200
# Whole steps of 5 uV, which every format can hold.
STEPS = np.rint(simulate("ARR", 20, np.random.default_rng(0)) * GAIN).astype(np.int16)
SIGNAL = STEPS / GAIN
TIMES = np.arange(len(SIGNAL)) / FS
PATIENT, PATIENT_ID = "Patientname", "ID8675309"
UNNAMED = {"fs": FS, "lead_names": LEADS}


def write_wfdb(path, fmt="16", steps=STEPS):
    layout = {"fmt": [fmt] * 2, "adc_gain": [GAIN] * 2, "baseline": [0] * 2}
    wfdb.wrsamp(path.stem, FS, ["mV"] * 2, LEADS, d_signal=steps, write_dir=path.parent, **layout)


def write_segments(path):
    for number, steps in enumerate(np.split(STEPS, [1234])):
        write_wfdb(path.with_stem(f"part{number}"), steps=steps)
    path.write_text(f"{path.stem}/2 2 {FS} 5000\npart0 1234\npart1 3766\n")


def write_differences(path):
    path.with_suffix(".dat").write_bytes(np.diff(STEPS, axis=0, prepend=0).astype("i1").tobytes())
    lines = [f"{path.stem}.dat 8 {GAIN}/mV 12 0 0 0 0 {lead}\n" for lead in LEADS]
    path.write_text(f"{path.stem} 2 {FS} {len(STEPS)}\n{''.join(lines)}")


def write_edf(path, kind=pyedflib.FILETYPE_EDFPLUS, channels=None):
    """`channels` maps each name to its steps, unit and rate."""
    channels = channels or {lead: (STEPS[:, n], "uV", FS) for n, lead in enumerate(LEADS)}
    ranges = {"digital_min": -2000, "digital_max": 2000, "physical_min": -1e4, "physical_max": 1e4}
    with pyedflib.EdfWriter(str(path), len(channels), kind) as writer:
        writer.setSignalHeaders(
            [
                {"label": name, "dimension": unit, "sample_frequency": fs, **ranges}
                for name, (_, unit, fs) in channels.items()
            ]
        )
        steps = [np.ascontiguousarray(each[0], np.int32) for each in channels.values()]
        writer.writeSamples(steps, digital=True)


def write_mat_7_3(path):
    """In MATLAB's layout: transposed, with text as 16-bit characters and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def text(name, content):
            file[name] = np.array([[ord(each)] for each in content], np.uint16)
            file[name].attrs["MATLAB_class"] = np.bytes_("char")
            return file[name].ref

        file.create_dataset("ecg/data", data=SIGNAL.T * 1000, chunks=(1, 700), compression="gzip")
        file["ecg/Fs"] = [[float(FS)]]
        text("ecg/units", "uV")
        cells = [[text(f"#refs#/{lead}", lead)] for lead in LEADS]
        file.create_dataset("ecg/leads", data=cells, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_physiobank(path, notes):
    savemat(path, {"val": STEPS.T + 1024}, format="4")
    rows = [f"{n}\t{lead}\t{GAIN}\t1024\tmV\n" for n, lead in enumerate(LEADS, 1)]
    lines = [f"{path.name} 16+24 {GAIN}(1024)/mV 11 0 0 0 0 {lead}\n" for lead in LEADS]
    texts = {
        ".info": f"Sampling frequency: {FS} Hz  Sampling interval: 0.004 sec\n"
        f"Row\tSignal\tGain\tBase\tUnits\n{''.join(rows)}",
        ".hea": f"{path.stem} 2 {FS} {len(STEPS)}\n{''.join(lines)}",
    }
    path.with_suffix(notes).write_text(texts[notes])


def write_table(path, **options):
    pd.DataFrame({"time": TIMES, "II": SIGNAL[:, 0], "V1": SIGNAL[:, 1]}).to_csv(
        path, index=False, **options
    )


def write_challenge(path, first_line):
    write_physiobank(path.with_suffix(".mat"), ".hea")
    rest = path.read_text().split("\n", 1)[1].replace("\n", " \n")
    path.write_text(f"{first_line.format(path.stem)}\n{rest}#Dx: 426783006\n")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.attrs["sampling_rate"], file["other/acc"] = f"{FS} Hz", np.zeros(len(SIGNAL))
        file["rec/ecg"] = STEPS * 5
        file["rec/ecg"].attrs.update(units="µV", leads=",".join(LEADS))


def write_hdf5_leads(path):
    with h5py.File(path, "w") as file:
        for lead, values, unit in zip(LEADS, SIGNAL.T * [[1], [1000]], ("mV", "uV"), strict=True):
            file[lead] = values
            file[lead].attrs.update(fs=FS, unit=np.bytes_(unit))


def write_parquet(path, index=None, **attrs):
    table = pd.DataFrame(SIGNAL * 1000, index, [f"{lead} (uV)" for lead in LEADS])
    table.attrs = attrs
    table.to_parquet(path, row_group_size=700)


def write_dicom(path):
    """The median beat comes first."""

    def item(**fields):
        (own := pydicom.Dataset()).update(fields)
        return own

    def code(value, scheme, meaning):
        return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]

    def group(label, originality, steps):
        channels = [
            item(
                ChannelSourceSequence=code(f"5.6.3-9-{number}", "SCPECG", f"Lead {lead}"),
                ChannelSensitivity=2.5,
                ChannelSensitivityCorrectionFactor=2,
                ChannelSensitivityUnitsSequence=code("uV", "UCUM", "microvolt"),
            )
            for number, lead in enumerate(LEADS, 2)
        ]
        return item(
            MultiplexGroupLabel=label,
            WaveformOriginality=originality,
            NumberOfWaveformChannels=2,
            NumberOfWaveformSamples=len(steps),
            SamplingFrequency=FS,
            ChannelDefinitionSequence=channels,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=steps.tobytes(),
        )

    groups = [group("MEDIAN BEAT", "DERIVED", STEPS[:300]), group("RHYTHM", "ORIGINAL", STEPS)]
    file = item(PatientName=PATIENT, PatientID=PATIENT_ID, Modality="ECG", WaveformSequence=groups)
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.GeneralECGWaveformStorage, "1.2.3"
    file.save_as(path, implicit_vr=True, little_endian=True, enforce_file_format=True)


def write_muse(path, leads=LEADS, kinds=("Median", "Rhythm"), above=""):
    def waveform(kind, steps):
        own = "".join(
            f"<LeadData><LeadSampleCountTotal>{len(steps)}</LeadSampleCountTotal>"
            "<LeadAmplitudeUnitsPerBit>5</LeadAmplitudeUnitsPerBit>"
            f"<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadID>{lead}</LeadID>"
            f"<WaveFormData>{base64.b64encode(values.tobytes()).decode()}</WaveFormData></LeadData>"
            for lead, values in zip(leads, steps.T, strict=True)
        )
        about = f"<WaveformType>{kind}</WaveformType><SampleBase>{FS}</SampleBase>"
        return f"<Waveform>{about}{own}</Waveform>"

    patient = f"<PatientID>{PATIENT_ID}</PatientID><PatientLastName>{PATIENT}</PatientLastName>"
    waves = "".join(waveform(kind, STEPS[: 300 if kind == "Median" else None]) for kind in kinds)
    path.write_text(
        f"{above}<RestingECG><PatientDemographics>{patient}</PatientDemographics>{waves}</RestingECG>"
    )


def write_aecg(path):
    """Its root comes after a long comment."""
    time = f'<head value="0" unit="s"/><increment value="{1000 / FS}" unit="ms"/>'
    time = f'<value xsi:type="GLIST_PQ">{time}</value>'
    sequences = [f'<code code="TIME_RELATIVE"/>{time}'] + [
        f'<code code="MDC_ECG_LEAD_{lead}"/><value xsi:type="SLIST_PQ">'
        '<origin value="50" unit="uV"/>'
        f'<scale value="5" unit="uV"/><digits>{" ".join(map(str, values - 10))}</digits></value>'
        for lead, values in zip(LEADS, STEPS.T, strict=True)
    ]
    own = "".join(f"<component><sequence>{each}</sequence></component>" for each in sequences)
    path.write_text(
        f"<!-- {'A remark. ' * 900} -->"
        '<AnnotatedECG xmlns="urn:hl7-org:v3" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">'
        f'<component><series><code code="RHYTHM"/><component><sequenceSet>{own}</sequenceSet>'
        "</component></series></component></AnnotatedECG>"
    )


NAMED = {"signal": SIGNAL, "fs": FS, "leads": np.array(LEADS)}
CELLS = {"rec": NAMED | {"leads": np.array(LEADS, object)}}
FIELDS = np.rec.fromarrays([TIMES, *SIGNAL.T], names=["time", *LEADS])
# The file's name, what writes it, and the options that it needs.
FORMATS = {
    "wfdb-16.hea": (write_wfdb, {}),
    "wfdb-212.hea": (lambda path: write_wfdb(path, "212"), {}),
    "wfdb-32.hea": (lambda path: write_wfdb(path, "32"), {}),
    "wfdb-flac.hea": (lambda path: write_wfdb(path, "516"), {}),
    "wfdb-8.hea": (write_differences, {}),
    "wfdb-segments.hea": (write_segments, {}),
    "plain.edf": (lambda path: write_edf(path, pyedflib.FILETYPE_EDF), {}),
    "plus.EDF": (write_edf, {}),
    "plus.bdf": (lambda path: write_edf(path, pyedflib.FILETYPE_BDFPLUS), {}),
    "commas.csv": (write_table, {}),
    "german.csv": (lambda path: write_table(path, sep=";", decimal=",", encoding="utf-16"), {}),
    "tabs.tsv": (lambda path: write_table(path, sep="\t"), {}),
    "bare.txt": (lambda path: np.savetxt(path, SIGNAL), UNNAMED),
    "v5.mat": (lambda path: savemat(path, NAMED), {}),
    "v7-struct.mat": (lambda path: savemat(path, CELLS, do_compression=True), {}),
    "v7-leads.mat": (lambda path: savemat(path, {n: FIELDS[n] for n in ["time", *LEADS]}), {}),
    "v7_3.mat": (write_mat_7_3, {}),
    "val-info.mat": (lambda path: write_physiobank(path, ".info"), {}),
    "val-header.mat": (lambda path: write_physiobank(path, ".hea"), {}),
    "val-alone.mat": (lambda path: savemat(path, {"val": STEPS.T}), UNNAMED | {"units": "200/mV"}),
    "rows.npy": (lambda path: np.save(path, SIGNAL.T), UNNAMED),
    "columns.npy": (lambda path: np.save(path, SIGNAL / 1000), UNNAMED | {"units": "V"}),
    "timed.npy": (lambda path: np.save(path, np.c_[TIMES, SIGNAL]), {"lead_names": LEADS}),
    "fields.npy": (lambda path: np.save(path, FIELDS), {}),
    "named.npz": (lambda path: np.savez_compressed(path, **NAMED), {}),
    "cinc-2017.hea": (lambda path: write_challenge(path, "{} 2 250 5000 2015-03-21 08:14:40 "), {}),
    "cinc-2020.hea": (lambda path: write_challenge(path, "{} 2 250 5000 05-Feb-2020 11:39:16"), {}),
    "cinc-2021.hea": (
        lambda path: write_challenge(path, "{}.mat 2 250 5000 23-Mar-2021 20:20:47"),
        {},
    ),
    "packed.csv.gz": (write_table, {}),
    "attributes.h5": (write_hdf5, {}),
    "leads.hdf5": (write_hdf5_leads, {}),
    "rate.parquet": (lambda path: write_parquet(path, fs=FS), {}),
    "dated.parquet": (
        lambda path: write_parquet(
            path, pd.date_range("2024-01-01", periods=5000, freq="4ms", tz="UTC")
        ),
        {},
    ),
    "elapsed.pq": (lambda path: write_parquet(path, pd.to_timedelta(TIMES, "s")), {}),
    "waveform.dcm": (write_dicom, {}),
    "IM000001": (write_dicom, {}),
    "muse.xml": (write_muse, {}),
    "aecg.XML": (write_aecg, {}),
}


def saved(name, folder):
    FORMATS[name][0](folder / name)
    return folder / name, FORMATS[name][1]


def as_flags(options):
    texts = {key: ",".join(v) if isinstance(v, list) else v for key, v in options.items()}
    return [f"--{key.replace('_', '-')}={text}" for key, text in texts.items()]
