import contextlib
import json
import os
import subprocess
import sys
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import wfdb

from ecgflow.datasets.simulated import SimulatedCohort, simulate
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.windows import Windows, cut_windows

REPOSITORY = Path(__file__).parents[1]
# Explanations and reports take longer than a small training, and have tests of their own.
SCORES_ONLY = ["--explain.explainer=null", "--report=false"]
SMALL_NETWORK = ["--data.pipeline.image.size=19", "--trainer.max_epochs=1", *SCORES_ONLY]
BRIEF_EXPLANATION = [
    *("--explain.explainer=shap", "--explain.explainer_options.samples=4"),
    *("--explain.windows_per_class=2", "--explain.background=6"),
]
TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
FOR_SIGNALS = [
    "beatnet",
    "cnn1d",
    "inceptiontime",
    "lstm",
    "resnet1d",
    "rhythmnet",
    "unet1d",
    "xresnet1d",
]
SMALL_VARIATIONS = "--data.variations=[{count: 0.5, rhythm: ltafdb, duration_s: 20, snr_db: 20}]"
TINY_COHORT = {"subjects_per_class": 4, "duration_s": 20}
TINY = [
    *SMALL_NETWORK,
    f"--data.dataset_options={json.dumps(TINY_COHORT)}",
    "--data.windows_per_class=32",
]


class Result(NamedTuple):
    status: int
    out: str
    err: str


def write_record(path, signal, fs=250, leads=("II", "V1"), units="mV", fmt="16", gain=200):
    """`signal` is [samples, leads]."""
    path.parent.mkdir(parents=True, exist_ok=True)
    count = len(leads)
    wfdb.wrsamp(
        path.name,
        fs=fs,
        units=[units] * count,
        sig_name=list(leads),
        p_signal=np.asarray(signal, float),
        fmt=[fmt] * count,
        adc_gain=[gain] * count,
        baseline=[0] * count,
        write_dir=str(path.parent),
    )
    return path


def all_windows(record, *arguments, **options):
    return Windows.joined(cut_windows(Stream.of_record(record), *arguments, **options))


def write_databases(root, records=4, seconds=30, version=""):
    """Simulated signals under the names of mitdb, chfdb and nsrdb."""
    rng = np.random.default_rng(0)
    for label, database in {"ARR": "mitdb", "CHF": "chfdb", "NSR": "nsrdb"}.items():
        folder = root / database / version
        names = [str(300 + number) for number in range(records)]
        for name in names:
            write_record(folder / name, simulate(label, seconds, rng), fmt="212")
        (folder / "RECORDS").write_text("".join(f"{name}\n" for name in names))
    return root


def cohort_flags(root):
    """Flags that fit oznet.yaml to `write_databases`."""
    span = '--data.dataset_options={"skip_s": 2, "duration_s": 20}'
    return [*SMALL_NETWORK, span, f"--data.root={root}", "--data.windows_per_class=32"]


def simulated_paths():
    return {r.name: r.path for r in SimulatedCohort(**TINY_COHORT).recordings(Path())}


def fitted_tensors(run):
    checkpoint = torch.load(run / "checkpoints" / "best.ckpt", weights_only=True)
    return checkpoint["state_dict"] | checkpoint["ECGDataModule"]["pipeline"]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(*arguments, site=None, **variables):
    """A new interpreter, with the packages in `site` ahead of the installed ones."""
    environment = os.environ | variables | ({"PYTHONPATH": str(site)} if site else {})
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    return Result(done.returncode, done.stdout, done.stderr)


def pip_install(requirement, site):
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    result = python("-m", "pip", "install", *flags, requirement)
    assert result.status == 0, result.err
    return site


def read_json(path):
    return json.loads(path.read_text())


def write_beats(path, symbols, extension="atr", every=200):
    """A mark every `every` samples, after a rhythm mark that is no beat."""
    samples = np.r_[1, every * np.arange(1, len(symbols) + 1)]
    wfdb.wrann(path.name, extension, samples, ["+", *symbols], write_dir=str(path.parent))


def write_all_databases(root):
    """Simulated signals of 30 s under every database's name. Their labels mean nothing."""
    write_databases(root)
    rng = np.random.default_rng(1)

    def write(database, names, fs=250, leads=("ECG1", "ECG2"), comment=None):
        for name in names:
            path = write_record(root / database / name, simulate("NSR", 30, rng), fs, leads)
            if comment and (text := comment(name)):
                with Path(f"{path}.hea").open("a") as header:
                    header.write(f"# {text}\n")
            yield path
        with (root / database / "RECORDS").open("a") as listing:
            listing.writelines(f"{name}\n" for name in names)

    for name in ("300", "301", "302", "303"):
        write_beats(root / "mitdb" / name, "N")
    for path in write(
        "mitdb", ["100", "101", "103", "106", "108", "201", "202"], 360, ("V5", "MLII")
    ):
        write_beats(path, "NLR/VAF" * 5)
    for path in write("svdb", ["800", "804", "808", "812"], 128):
        write_beats(path, "NSV" * 5 if path.name == "804" else "NSVF" * 5)  # As in svdb itself.
    for path in write("stdb", ["300", "301", "302"], 360):
        write_beats(path, "N" * 20)
    patients = ["patient001/s1", "patient001/s2", "patient002/s3", "patient003/s4", "patient004/s5"]
    reasons = {"patient004/s5": "Healthy control"}

    def reason(name):
        return f"Reason for admission: {reasons.get(name, 'Myocardial infarction')}"

    list(write("ptbdb", patients, 1000, ("i", "ii"), reason))
    blocks = {"data/3": "Complete left bundle branch block."}
    for path in write("ludb", ["data/1", "data/2", "data/3"], 500, ("i", "ii"), blocks.get):
        write_beats(path, "(N)t" * 4, "ii", every=400)
    for path in write("ahadb", ["0201"]):
        write_beats(path, "NV" * 10)
    write_ptb_xl(root / "ptb-xl")
    return root


def write_ludb(folder, records=10):
    """One simulated lead under twelve names, with the limits of its waves."""
    leads, names = [lead.lower() for lead in TWELVE], [f"data/{n + 1}" for n in range(records)]
    for number, name in enumerate(names):
        signal, beats = beat_train("N" * 11, 500, seed=number)
        write_record(folder / name, np.tile(signal[:, None], 12), 500, leads)
        marks = (beats[1:-1, None] + [-110, -85, -60, -20, 0, 25, 90, 135, 180]).ravel()
        symbols, own = list("(p)(N)(t)" * 9), folder / name
        wfdb.wrann(own.name, "ii", marks, symbols, write_dir=str(own.parent))
        for lead in set(leads) - {"ii"}:
            own.with_suffix(f".{lead}").write_bytes(own.with_suffix(".ii").read_bytes())
    (folder / "RECORDS").write_text("\n".join(names))


def write_nstdb(root):
    rng = np.random.default_rng(3)
    for name in ("bw", "em", "ma"):
        write_record(
            root / "nstdb" / name, rng.normal(0, 0.3, (7200, 2)), 360, ("noise1", "noise2")
        )
    return root


def write_ptb_xl(folder, records=40):
    """Noise under PTB-XL's layout. Two records are one patient's, and the last has no diagnosis."""
    rng, lines = (
        np.random.default_rng(2),
        ["ecg_id,patient_id,scp_codes,strat_fold,filename_lr,age"],
    )
    codes = ["'NORM': 100.0, 'SR': 0.0", "'IMI': 15.0, 'NDT': 0.0, 'LAFB': 100.0, 'LVH': 50.0"]
    for n in range(records):
        name, own = (
            f"records100/00000/{n + 1:05}_lr",
            codes[n % 2] if n < records - 1 else "'SR': 0.0",
        )
        write_record(
            folder / name, rng.normal(0, 0.3, (1000, 12)), 100, [x.upper() for x in TWELVE]
        )
        lines.append(f'{n + 1},{n // 2}.0,"{{{own}}}",{n // 2 % 10 + 1},{name},{30 + n}')
    (folder / "ptbxl_database.csv").write_text("\n".join(lines))
    statements = ",diagnostic_class NORM,NORM IMI,MI NDT,STTC LAFB,CD LVH,HYP SR,"
    (folder / "scp_statements.csv").write_text(statements.replace(" ", "\n"))


@contextlib.contextmanager
def serving(handler):
    """A server on loopback, with its address as `url`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def linear(input_shape, num_classes):
    width = torch.Size(input_shape).numel()
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(width, num_classes))


def beat_train(kinds, fs=250, usual_s=0.8, seed=0):
    """One simulated lead and its beats' samples. S is early, and V is early and wide."""
    rng = np.random.default_rng(seed)
    steps = np.array([{"N": 1.0, "S": 0.65, "V": 0.65}[kind] for kind in kinds])
    steps[1:] += 0.35 * np.array([kind == "V" for kind in kinds[:-1]])
    times = np.cumsum(usual_s * steps * rng.normal(1, 0.015, len(kinds)))
    clock = np.arange(round((times[-1] + usual_s) * fs)) / fs
    narrow = [(-0.17, 0.022, 0.14), (0, 0.011, 1.2), (0.028, 0.01, -0.25), (0.27, 0.05, 0.3)]
    wide = [(0, 0.035, 1.5), (0.08, 0.03, -0.45), (0.29, 0.065, -0.5)]
    signal = np.interp(clock, clock[::5], rng.normal(0, 0.005, len(clock[::5])))
    for time, kind in zip(times, kinds, strict=True):
        near = slice(*np.searchsorted(clock, [time - 0.5, time + 0.7]))
        for at, width, height in wide if kind == "V" else narrow:
            signal[near] += height * np.exp(-0.5 * ((clock[near] - time - at) / width) ** 2)
    return signal.astype(np.float32), np.rint(times * fs).astype(np.int64)


def write_beat_cohort(root, records=6):
    """Under svdb's name. Only timing tells S from N, and the second lead is upside down."""
    for number in range(records):
        kinds = "NNNNNSNNNNV" * 6
        signal, beats = beat_train(kinds, 128, 0.7 + 0.05 * number, number)
        path = root / "svdb" / str(800 + number)
        write_record(path, np.c_[signal, -0.5 * signal], 128, ("V1", "II"))
        wfdb.wrann(path.name, "atr", beats, list(kinds), write_dir=str(path.parent))
    return root


def fibrillating(count, fs=250, seed=0):
    """One simulated lead and its beats' samples: irregular, with f waves in place of P waves."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(0.65 * np.exp(rng.normal(0, 0.22, count)))
    clock = np.arange(round((times[-1] + 0.6) * fs)) / fs
    signal = 0.03 * np.sin(2 * np.pi * np.cumsum(rng.normal(6.5, 8, len(clock))) / fs)
    for at, width, height in [(0, 0.011, 1.2), (0.028, 0.01, -0.25), (0.24, 0.045, 0.25)]:
        signal += height * np.exp(-0.5 * ((clock[:, None] - times - at) / width) ** 2).sum(1)
    return signal.astype(np.float32), np.rint(times * fs).astype(np.int64)


def write_pretraining_data(root):
    """Simulated stand-ins for all that the pretrained models are trained on."""

    def write(name, kinds, leads=("ECG1", "ECG2"), symbols=None):
        signal, beats = beat_train(kinds, 128, 0.9, len(name) + len(kinds))
        path = write_record(root / name, np.c_[signal, -0.5 * signal], 128, leads)
        wfdb.wrann(path.name, "atr", beats, [*(symbols or kinds)], write_dir=str(path.parent))

    write("mitdb/100", "NNNNSNNNV" * 8, symbols="NNFNSNNNV" * 8)
    write("mitdb/102", "V" * 70, symbols="/" * 70)
    write("svdb/800", "NNSNNNNV" * 9), write("svdb/804", "NNNNNNSNNNNNNV" * 3)
    write("nsrdb/16265", "N" * 1340)
    write_ludb(root / "ludb", 5), write_nstdb(root), write_ptb_xl(root / "ptb-xl", 20)
    labels = {f"A0000{number}": "NA"[number % 2] for number in range(1, 7)}
    for number, (name, label) in enumerate(labels.items()):
        signal = (
            fibrillating(25, 300, number)
            if label == "A"
            else beat_train("N" * 20, 300, seed=number)
        )
        write_record(root / "challenge-2017/training" / name, signal[0][:, None], 300, ["ECG"])
    (root / "challenge-2017/training/RECORDS").write_text("\n".join(labels))
    listing = "\n".join(map(",".join, labels.items()))
    (root / "challenge-2017/training/REFERENCE.csv").write_text(listing)
    (root / "ltafdb").mkdir()
    (root / "ltafdb/RECORDS").write_text("03\n05\n")  # The second is held out, and never asked for.
    marks = np.cumsum(np.random.default_rng(0).integers(60, 130, 2002))
    symbols, notes = (
        ["+", *"NNNAN" * 200, "+", *"N" * 1000],
        ["(N", *[""] * 1000, "(AFIB", *[""] * 1000],
    )
    wfdb.wrann("03", "atr", marks, symbols, aux_note=notes, fs=128, write_dir=str(root / "ltafdb"))
    return root


def cohort_arrays(people=6, windows=6, leads=None, length=128, seed=0):
    """x, y and subjects at 128 Hz. A class is a frequency, and each person has their own offset."""
    rng, count = np.random.default_rng(seed), 3 * people * windows
    person = np.arange(count) // windows
    y = np.array(["slow", "mid", "fast"])[person % 3]
    hz = np.array([3, 9, 24])[person % 3, None, None]
    phase = rng.uniform(0, 2 * np.pi, (count, leads or 1, 1))
    x = np.sin(2 * np.pi * hz * np.arange(length) / 128 + phase)
    x += rng.normal(1, 0.3, 3 * people)[person, None, None] + rng.normal(0, 0.1, x.shape)
    subjects = np.array([f"s{seed}p{number:02}" for number in person])
    return (x if leads else x[:, 0]).astype(np.float32), y, subjects


def small_network(leads=1, classes=3):
    nn = torch.nn
    layers = [nn.Conv1d(leads, 8, 9), nn.BatchNorm1d(8), nn.ReLU(), nn.AdaptiveMaxPool1d(1)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(8, classes))


def plain_trainer(**arguments):
    from pytorch_lightning import Trainer

    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    usual = {"max_epochs": 2, "accelerator": "cpu", "enable_checkpointing": False}
    return Trainer(**quiet | usual | arguments)
