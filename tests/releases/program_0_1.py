"""A user's program, written against the README and the docs of ecgflow 0.1 (commit 68fc32c).

It uses each name, argument, flag and config key that they document, and must pass with every later
release. So a failure is mended in ecgflow, never here. The checks allow additions: more names,
columns and keys.

python tests/releases/program_0_1.py [TOPIC...]
"""

import contextlib
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import edfio
import numpy as np
import onnxruntime
import pandas as pd
import scipy.io
import torch
import torchvision
import wfdb
import yaml
from sklearn.base import BaseEstimator, ClassifierMixin
from torch import nn

import ecgflow

TOPICS = {}
REQUESTS = []  # What the loopback mirror was asked for.
CLASSES = ["ARR", "CHF", "NSR"]
CHANCES = ["p_ARR", "p_CHF", "p_NSR"]
FS = 250
TINY = """
data:
  dataset: simulated
  dataset_options: {subjects_per_class: 4, duration_s: 20}
  window: 256
  leads: main
model: {backbone: resnet1d, backbone_options: {width: 2, blocks: 1}}
heads: [logistic]
explain: {explainer: null}
report: false
trainer: {max_epochs: 1}
"""
NO_NETWORK = {"model.backbone": None, "heads": ["knn"]}


def topic(function):
    TOPICS[function.__name__] = function
    return function


# Calling ecgflow, and looking at what comes back


def command(*words, status=0):
    """The standard output of `python -m ecgflow`, run here to import torch only once."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["ecgflow", *map(str, words)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("ecgflow", run_name="__main__")
        except SystemExit as stop:
            code = stop.code or 0
    assert code == status, f"ecgflow {words} exits {code}:\n{err.getvalue()}"
    return out.getvalue()


def flags(keys):
    texts = {key: v if isinstance(v, str) else json.dumps(v) for key, v in keys.items()}
    return [word for key, text in texts.items() for word in (f"--{key}", text)]


def resolved(keys, config="tiny.yaml"):
    return yaml.safe_load(command("fit", "--config", config, *flags(keys), "--print_config"))


def fit(out, overrides):
    return ecgflow.fit("tiny.yaml", out=out, overrides=overrides)


def at(config, dotted):
    for key in dotted.split("."):
        config = config[key]
    return config


def read_json(path):
    return json.loads(Path(path).read_text())


def rows_of(text):
    return pd.read_csv(io.StringIO(text))


def has(found, names):
    missing = set(names.split() if isinstance(names, str) else names) - set(found)
    assert not missing, f"{sorted(missing)} not among {list(found)}"


def holds(found, expected):
    differing = {key: found.get(key, "absent") for key in expected}
    assert differing == expected, f"{differing} in place of {expected}"


def has_files(folder, names):
    has([path.relative_to(folder).as_posix() for path in Path(folder).rglob("*")], names)


def close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


@contextlib.contextmanager
def refused(naming):
    try:
        yield
    except ecgflow.EcgflowError as error:
        message = str(error)
    else:
        message = "no error"
    assert naming in message, message


@contextlib.contextmanager
def warned():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert any(issubclass(each.category, ecgflow.EcgflowWarning) for each in caught)


# The user's own files


def heartbeats(seed, interval_s=0.8, seconds=20):
    """Leads II and V1 as [samples, 2], and each beat's sample and class. V is early and wide."""
    rng, clock = np.random.default_rng(seed), np.arange(seconds * FS) / FS
    signal, beats, now = rng.normal(0, 0.01, len(clock)), {}, 0.0
    while now < seconds - 2:
        kind = "V" if len(beats) % 4 == 3 else "N"
        now += interval_s * rng.normal({"N": 1, "V": 0.7}[kind], 0.02)
        for delay, width, height in [(0, {"N": 0.012, "V": 0.04}[kind], 1.2), (0.25, 0.05, 0.3)]:
            signal += height * np.exp(-0.5 * ((clock - now - delay) / width) ** 2)
        beats[round(now * FS)] = kind
    return np.c_[signal, rng.normal(0, 0.01, len(clock)) - 0.5 * signal], beats


def write_record(name, seed, interval_s=0.8, comments=()):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    signal, beats = heartbeats(seed, interval_s)
    layout = {"fmt": ["16"] * 2, "adc_gain": [1000] * 2, "baseline": [0, 0]}
    place = {"write_dir": str(path.parent)}
    wfdb.wrsamp(
        path.name, FS, ["mV"] * 2, ["II", "V1"], signal, comments=[*comments], **layout, **place
    )
    wfdb.wrann(path.name, "atr", np.array([*beats]), [*beats.values()], **place)


def write_files():
    Path("tiny.yaml").write_text(TINY)
    write_record("new/visit", 0)
    signal = heartbeats(0)[0]
    # These two leave their rate, unit and leads open, and each one thing more.
    np.savez("bare.npz", first=signal * 1000, second=signal * 2000)
    Path("bare.txt").write_text(
        "".join(f"{1000 * x:.3f}\n".replace(".", ",") for x in signal[:, 0])
    )
    for number in range(1, 9):
        label, interval_s, codes = ("slow", 1.1, "1") if number % 2 else ("fast", 0.55, "2")
        dx = f"Dx: {codes}{',3' * (number > 4)}"
        write_record(f"study/{label}/p{number}_a", number, interval_s, [dx])
    databases = {"mitdb": "100 101 106 108", "chfdb": "a b c", "nsrdb": "a b c"}
    for number, (database, records) in enumerate(databases.items(), 1):
        for seed, record in enumerate(records.split(), 10 * number):
            write_record(f"mirror/{database}/1.0.0/{record}", seed, 0.5 + 0.2 * number)
        Path(f"mirror/{database}/1.0.0/RECORDS").write_text(records.replace(" ", "\n"))
        shutil.copytree(f"mirror/{database}/1.0.0", f"physionet/{database}")


VISIT = "new/visit.hea"
BARE_ARRAY = [
    "bare.npz",
    "--fs",
    FS,
    "--units",
    "uV",
    "--lead-names",
    "II,V1",
    "--variable",
    "first",
]
BARE_TABLE = ["bare.txt", "--fs", FS, "--units", "uV", "--decimal", ","]


class Mirror(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        REQUESTS.append(self.path)


# Runs that several topics use


@cache
def demo():
    """The README's first fit, made small."""
    small = {
        "data.dataset_options": {"subjects_per_class": 4, "duration_s": 20},
        "data.windows_per_class": 24,
        "data.pipeline.image.size": 19,
        "heads.svm.C": 10,
        "trainer.max_epochs": 1,
        "explain.explainer_options.samples": 2,
        "explain.windows_per_class": 1,
        "explain.background": 3,
    }
    assert "svm" in command("fit", "--config", "demo.yaml", *flags(small))
    return Path("runs/demo")


@cache
def tiny():
    return ecgflow.fit(config="tiny.yaml", overrides={"trainer.max_epochs": 2})


@cache
def beat_run():
    keys = {
        "data.dataset": "aami-beats",
        "data.dataset_options": {"database": "mitdb", "classes": ["N", "V"]},
        "data.root": "physionet",
        "data.split": "official",
        "data.window": 128,
        "data.pad": True,
        "data.leads": "each",
        "data.test_leads": "main",
        "data.context": ["rr", "dominant-beat", "atrial", "hrv"],
        "data.pipeline": [{"name": "cwt", "voices": 2}, {"name": "image", "size": 17}],
        "model.backbone": "squeezenet",
        "model.context_noise": 0.1,
        "heads": [{"name": "logistic", "tap": "context"}],
        "explain.background": 2,
    }
    Path("short.yaml").write_text("{explain: {explainer: null}, report: false}")
    command("fit", "-c", "short.yaml", *flags(keys), "--trainer.max_epochs=1", "--out", "beat")
    return Path("beat")


# The package and its names

NAMES = {
    "backbone": "oznet alexnet squeezenet vgg16 vgg16-custom cnn1d resnet1d lstm",
    "transform": "minmax zscore upright extreme-value baseline bandstop lowpass savgol cwt stft "
    "hht image center wander noise gain polarity time-warp",
    "head": "svm knn logistic sgd random-forest xgboost",
    "dataset": "arr-chf-nsr ecgdata-mat nsr-sv-st-mi mitdb-beats aami-beats mixed-beats "
    "aha-ludb-beats ptb-xl manifest folders challenge simulated",
    "reader": "wfdb edf table matlab numpy",
    "explainer": "shap integrated-gradients occlusion grad-cam",
}
PAPERS = "oznet oznet-stft alexnet-svm lstm alexnet-pdf vgg16-beats vgg16-beats-hht cnn1d-rf"
CONFIGS = [
    *(f"{name}.yaml" for name in ("beats-aami", "beats", "rhythm", "ptb-xl", "resnet1d", "demo")),
    *(f"{folder}{name}.yaml" for folder in ("", "paper/") for name in PAPERS.split()),
]
SWEEPS = "beats-aami rhythm oznet-networks oznet-splits alexnet-pdf vgg16-beats cnn1d-rf"


@topic
def package():
    assert ecgflow.__version__ in command("--version")
    assert issubclass(ecgflow.EcgflowError, ValueError)
    assert issubclass(ecgflow.EcgflowWarning, Warning)
    light = "import sys, ecgflow; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", light], check=True)
    (script,) = entry_points(group="console_scripts", name="ecgflow")
    with (
        mock.patch.object(sys, "argv", ["ecgflow", "--help"]),
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        script.load()()
    has(out.getvalue().split(), "fit test refit predict inspect explain report export crossval")


@topic
def names():
    for kind, built_in in NAMES.items():
        has(found := ecgflow.available(kind), built_in)
        assert found == sorted(found)
        has(command("list", kind).split(), built_in)
    has(found := ecgflow.available(kind="backbone", pattern="vgg*"), "vgg16 vgg16-custom")
    assert "oznet" not in found
    has(ecgflow.available("backbone", "timm/resnet1*"), "timm/resnet18")
    has(command("list", "timm").split(), "timm/resnet18")
    has(command("list", "config").split(), CONFIGS)
    has(command("list", "sweep").split(), [f"sweeps/{name}.yaml" for name in SWEEPS.split()])
    has(command("list", "database").split(), "mitdb chfdb nsrdb svdb stdb ltstdb ptbdb ludb ahadb")
    has(command("list").split(), "oznet cwt svm simulated edf shap demo.yaml ptb-xl")
    with refused("no-such-net"):
        ecgflow.create("backbone", "no-such-net")


# Recordings


@topic
def reading():
    signal = heartbeats(0)[0]
    pd.DataFrame({"time": np.arange(len(signal)) / FS, "II": signal[:, 0]}).to_csv(
        "visit.csv", index=False
    )
    scipy.io.savemat("visit.mat", {"ecg": signal[:, 0], "fs": FS})
    lead = edfio.EdfSignal(signal[:, 0], FS, label="II", physical_dimension="mV")
    edfio.Edf([lead]).write("visit.edf")
    for record in (
        *map(ecgflow.read, [VISIT, Path("new/visit"), "visit.csv", "visit.mat", "visit.edf"]),
        ecgflow.read("bare.txt", fs=FS, units="1000/mV", decimal=","),
        ecgflow.read("bare.npz", fs=FS, units="uV", lead_names=["II", "V1"], variable="first"),
    ):
        assert isinstance(record, ecgflow.Record)
        assert (record.fs, record.signal.dtype) == (FS, np.float32)
        close(record.signal[0], signal[:, 0], 1e-3)
    record = ecgflow.read(path=VISIT, leads=["V1", "MLII"])
    assert (record.name, record.leads[0]) == ("visit", "V1")
    close(record.signal, signal.T[::-1], 1e-3)
    assert ecgflow.Record(record.signal, FS, ["I", "II"]).name == "record"
    with warned():
        ecgflow.read("bare.txt", fs=FS, decimal=",")  # Far too large for mV.
    with refused("missing.edf"):
        ecgflow.read("missing.edf")


@topic
def inspecting():
    assert "V1" in command("inspect", VISIT)
    facts = json.loads(command("inspect", *BARE_ARRAY, "--json", "--lead", "V1,II"))
    has(facts, "file units per_lead gaps other_channels")
    holds(facts, {"fs": FS, "leads": ["V1", "II"], "samples": 20 * FS, "duration_s": 20})
    command("inspect", *BARE_TABLE, "--plot", "first.png", "--start", 2, "--end", 4)
    assert Path("first.png").read_bytes().startswith(b"\x89PNG")
    command("inspect", "missing.edf", status=2)


# Components on their own

# Each option with its documented default.
SIGNAL_STEPS = {
    "wander": {"amplitude": 0.3, "high_hz": 0.7, "p": 1},
    "noise": {"std": 0.05, "p": 1},
    "gain": {"factor": 2, "p": 1},
    "polarity": {"p": 0.5},
    "time-warp": {"factor": 1.2, "shift_s": 0.03, "p": 1},
    "baseline": {"wavelet": "db8", "level": 9},
    "bandstop": {"hz": 50, "width_hz": 2},
    "lowpass": {"pass_hz": 40, "stop_hz": 60, "pass_db": 0.1, "stop_db": 30},
    "savgol": {"length": 5, "order": 2},
    **{name: {} for name in ("minmax", "zscore", "upright", "extreme-value", "center")},
}
MAPS = {
    "cwt": {"wavelet": "amor", "voices": 10},
    "stft": {"window": "hann", "segments": 8, "overlap": 0.5, "beta": 5, "scale": "magnitude"},
    "hht": {"rows": 64, "low_hz": 0.5, "sifts": 10, "cache": True},
}
HEADS = {
    "svm": {"C": 1, "kernel": "rbf", "gamma": "scale"},
    "knn": {"neighbors": 5, "weights": "uniform"},
    "logistic": {"C": 1},
    "sgd": {"alpha": 0.0001, "epochs": 5},
    "random-forest": {"trees": 100, "max_depth": None, "max_features": None},
    "xgboost": {"trees": 100, "max_depth": 6, "lr": 0.3},
}
EXPLAINERS = {
    "shap": {"samples": 100, "batch_size": 16},
    "integrated-gradients": {"baselines": 6, "steps": 32, "batch_size": 16},
    "occlusion": {"baselines": 4, "batch_size": 16},
    "grad-cam": {"layer": None},
}
DATASETS = {
    "simulated": {"subjects_per_class": 15, "duration_s": 60, "seed": 0},
    "arr-chf-nsr": {"skip_s": 60, "duration_s": 512},
    "nsr-sv-st-mi": {"skip_s": 60, "duration_s": 512, "ltstdb": None},
    "ecgdata-mat": {"path": "ECGData.mat"},
    "mitdb-beats": {"set": "IV"},
    "aami-beats": {"database": "mitdb"},
    "aha-ludb-beats": {"normal_only": True},
    "ptb-xl": {"rate": 100},
}

transform = partial(ecgflow.create, "transform")


def tone(hz, samples=512):
    return torch.cos(torch.arange(samples) * 2 * torch.pi * hz / 128)[None, None]


@topic
def scalings_and_filters():
    slow, hum = tone(5), tone(45)
    close([(scaled := transform("minmax")(3 * slow)).min(), scaled.max()], [0, 1])
    close([(scaled := transform("zscore")(3 * slow + 1)).mean(), scaled.std()], [0, 1])
    assert transform("upright")(-slow.exp()).max() > 1
    close(transform("extreme-value")(slow).max(), 1 / np.e / slow.std(), 0.01)
    close(transform("baseline", wavelet="db4", level=6)(slow + 3).mean(), 0, 0.05)
    close(transform("savgol", length=7, order=3)(slow), slow, 0.02)
    for step in (
        transform("bandstop", fs=128, hz=45, width_hz=4),
        transform("lowpass", fs=128, pass_hz=20, stop_hz=40, pass_db=0.05, stop_db=40),
    ):
        close(step(slow + hum)[..., 128:-128], slow[..., 128:-128], 0.05)


@topic
def augmentations():
    windows = tone(5).repeat(8, 1, 1)
    for step in (
        transform("wander", fs=128, amplitude=0.5, high_hz=0.5, p=1.0),
        transform("noise", std=0.1, p=1.0),
        transform("gain", factor=3.0, p=1.0),
        transform("polarity", p=1.0),
        transform("time-warp", fs=128, factor=1.1, shift_s=0.05, p=1.0),
    ):
        assert not torch.equal(step.train()(windows), windows)
        assert torch.equal(step.eval()(windows), windows)


@topic
def maps_and_images():
    cwt = transform("cwt", fs=128, wavelet="amor", frequencies=[40.0, 20.0, 10.0])
    assert cwt(torch.randn(8, 1, 500)).shape == (8, 1, 3, 500)
    close(cwt.frequencies, [40, 20, 10])
    stft, band = partial(transform, "stft", fs=128), {"low_hz": 5.0, "high_hz": 40.0}
    for step in (
        *(
            transform("cwt", fs=128, wavelet=wavelet, voices=8, **band)
            for wavelet in ("amor", "bump", "morse", "cmor1.5-1.0", "fbsp2-1.0-1.5")
        ),
        *(
            transform("cwt", fs=128, wavelet=wavelet, frequencies=[16.0, 2.0])
            for wavelet in ("morl", "mexh", "gaus1", "gaus8", "cgau1", "cgau8", "shan0.5-1.0")
        ),
        stft(window="hann", segments=4, overlap=0.25, scale="magnitude"),
        stft(window="kaiser", beta=3.0, length=64, fft_length=128),
        stft(window="hamming", scale="db"),
        transform("hht", fs=128, rows=32, sifts=3, cache=False, **band),
    ):
        maps = step(tone(16))
        assert maps.shape[:3] == (1, 1, len(step.frequencies))
        close(step.frequencies[int(maps[0, 0].mean(1).argmax())], 16, 8)
    for colormap, channels in {"jet": 3, "gray": 3, "magnitude": 1}.items():
        assert transform("image", size=9, colormap=colormap)(maps).shape == (1, channels, 9, 9)


@topic
def backbones():
    half = {"dropout": 0.2}
    for name, shape, options, taps in [
        ("oznet", (3, 19, 19), {"tuned": False, **half}, "maxpool7 fc8"),
        ("alexnet", (3, 63, 63), half, "pool5 fc6 fc7"),
        ("squeezenet", (3, 17, 17), half, "features fire9"),
        ("vgg16", (3, 32, 32), half, "fc7 fc6 pool5"),
        ("vgg16-custom", (3, 32, 32), half, "fc512 fc256 pool5"),
        ("timm/resnet18", (3, 32, 32), half, "pooled stage1 stage2"),
        ("cnn1d", (1, 230), {}, "fc pool3"),
        ("resnet1d", (2, 64), {"width": 4, "blocks": 1, "kernel": 3, **half}, "pooled"),
        ("lstm", (1, 100), {"steps": 5, "first_units": 4, "second_units": 6, **half}, "lstm2"),
    ]:
        network = ecgflow.create("backbone", name, input_shape=shape, num_classes=3, **options)
        assert network.eval()(torch.rand(2, *shape)).shape == (2, 3)
        has(network.taps, taps)
        assert next(iter(network.taps)) == taps.split()[0]


@topic
def heads():
    targets = np.arange(60) % 2
    features = np.random.default_rng(0).normal(size=(60, 4)) + 4 * targets[:, None]
    for name, options in {
        "svm": {"C": 2.0, "kernel": "linear", "gamma": 0.1},
        "knn": {"neighbors": 3, "weights": "distance"},
        "logistic": {"C": 0.5},
        "sgd": {"alpha": 0.001, "epochs": 3},
        "random-forest": {"trees": 5, "max_depth": 3, "max_features": 2},
        "xgboost": {"trees": 5, "max_depth": 2, "lr": 0.5},
    }.items():
        (head := ecgflow.create("head", name, **options)).fit(features, targets)
        assert (head.predict_proba(features).argmax(1) == targets).mean() > 0.9, name


@topic
def explainers():
    network = nn.Sequential(nn.Conv2d(3, 2, 3), nn.Flatten(), nn.Linear(128, 3)).eval()
    image, background = torch.rand(3, 10, 10), torch.rand(4, 3, 10, 10)
    maps = {
        name: ecgflow.create("explainer", name, model=network, background=background, **options)(
            image, 1
        )
        for name, options in {
            "shap": {"samples": 4, "batch_size": 2},
            "integrated-gradients": {"baselines": 4, "steps": 4, "batch_size": 4},
            "occlusion": {"baselines": 1, "patches": 2, "batch_size": 4},
            "grad-cam": {"layer": "0"},
        }.items()
    }
    assert {each.shape for each in maps.values()} == {image.shape}
    with torch.no_grad():
        gain = network(image[None])[0, 1] - network(background)[:, 1].mean()
        close(maps["integrated-gradients"].sum(), gain)


@topic
def datasets():
    dataset = partial(ecgflow.create, "dataset")
    for made, classes in [
        (dataset("nsr-sv-st-mi", skip_s=0, duration_s=10, ltstdb=False), "NSR SV ST MI"),
        (dataset("mitdb-beats", set="I"), "N L"),
        (dataset("mitdb-beats", set="II"), "N L R"),
        (dataset("mitdb-beats", set="III"), "N L R PB"),
        (dataset("mitdb-beats", set="IV"), "N L R PB V"),
        (dataset("aami-beats", database="svdb"), "N S V F"),
        (dataset("aami-beats", database="stdb", classes=["N", "Q"]), "N Q"),
        (dataset("aami-beats", database="ahadb"), "N S V F"),
        (dataset("mixed-beats"), "N S V F"),
        (dataset("aha-ludb-beats", normal_only=False), "N V"),
        (dataset("ptb-xl", rate=500), "NORM MI STTC CD HYP"),
    ]:
        assert list(made.classes) == classes.split()
    first = dataset("arr-chf-nsr", skip_s=2, duration_s=10).recordings(Path("physionet"))[0]
    assert isinstance(first, ecgflow.Recording)
    assert (first.name, first.label, first.start_s, first.end_s) == ("mitdb/100", "ARR", 2, 12)
    rows = {"Data": np.random.default_rng(0).normal(size=(3, 256)), "Labels": CLASSES}
    scipy.io.savemat("rows.mat", {"ECGData": rows})
    assert [r.label for r in dataset("ecgdata-mat", path="rows.mat").recordings(Path())] == CLASSES
    simulated = dataset("simulated", subjects_per_class=1, duration_s=4, seed=1).recordings(Path())
    assert ecgflow.read(simulated[0].path).signal.shape[1] == 4 * FS


# Config keys

# Each with its documented default, and another value.
KEYS = {
    "seed_everything": (0, 3),
    "monitor": ("val_balanced_accuracy", "val_macro_f1"),
    "patience": (None, 2),
    "calibrate": (False, True),
    "report": (True, False),
    "data.dataset": ("arr-chf-nsr", "simulated"),
    "data.fs": (128, 100),
    "data.window": (500, 300),
    "data.leads": ("each", ["II", "V1"]),
    "data.test_leads": ("all", "main"),
    "data.context": (None, ["hrv"]),
    "data.resample": (True, False),
    "data.pad": (False, True),
    "data.signals_per_class": (None, 3),
    "data.windows_per_class": (None, {"ARR": 5, "CHF": 6}),
    "data.windows_per_signal": (None, 4),
    "data.spacing": ("spread", "random"),
    "data.split": ("subject", "record"),
    "data.val_fraction": (0.15, 0.1),
    "data.test_fraction": (0.2, 0.3),
    "data.val_per_class": (None, 1),
    "data.test_per_class": (None, 2),
    "data.folds": (None, 3),
    "data.fold": (1, 2),
    "data.repeat": (1, 2),
    "data.seed": (None, 7),
    "data.class_balance": (0, 0.5),
    "data.batch_size": (32, 8),
    "data.num_workers": (0, 1),
    "model.backbone": ("oznet", "squeezenet"),
    "model.weights": (None, "imagenet"),
    "model.frozen": (False, True),
    "model.optimizer": ("adam", "rmsprop"),
    "model.lr": (0.001, 0.01),
    "model.scheduler": ("constant", "cosine"),
    "model.momentum": (0.9, 0.5),
    "model.weight_decay": (0, 0.01),
    "model.class_balance": (0, 0.5),
    "model.context_noise": (0, 0.1),
    "explain.explainer": ("shap", "occlusion"),
    "explain.windows_per_class": (10, 2),
    "explain.background": (64, 8),
    "trainer.max_epochs": (10, 3),
    "trainer.max_steps": (-1, 50),
    "trainer.accelerator": ("auto", "cpu"),
    "trainer.num_nodes": (1, 2),
    "trainer.strategy": ("auto", "ddp_find_unused_parameters_true"),
    "trainer.num_sanity_val_steps": (0, 1),
    "trainer.enable_model_summary": (False, True),
    "trainer.sync_batchnorm": (False, True),
    "trainer.use_distributed_sampler": (True, False),
    "trainer.reload_dataloaders_every_n_epochs": (0, 1),
}


@topic
def config_keys():
    Path("least.yaml").write_text("data: {pipeline: [cwt, image]}")
    usual = resolved({}, "least.yaml")
    changes = {key: other for key, (_, other) in KEYS.items()}
    changed = resolved(changes, "least.yaml")
    described = command("fit", "--help-keys")
    for key, (default, other) in KEYS.items():
        assert (at(usual, key), at(changed, key)) == (default, other), key
        assert f"--{key}" in described
    holds(usual["data"]["pipeline"][1], {"name": "image", "size": 227, "colormap": "jet"})
    holds(usual["model"]["backbone_options"], {"dropout": 0.5, "tuned": True})
    assert (usual["heads"], usual["trainer"]["devices"]) == ([], 1)
    several = resolved({"trainer.devices": 2, "trainer.precision": "16-mixed"})["trainer"]
    assert (int(several["devices"]), several["precision"]) == (2, "16-mixed")

    Path("later.yaml").write_text("{model: {lr: 0.5}, data: {window: 100}}")
    layers = ["-c", "tiny.yaml", "-c", "later.yaml", "--data.window", 200, "--print_config"]
    layered = yaml.safe_load(command("fit", *layers))
    holds(layered["model"], {"backbone": "resnet1d", "lr": 0.5})
    assert layered["data"]["window"] == 200
    command("fit", "-c", "tiny.yaml", "--model.no_such_key", 1, status=2)
    with refused("lr"):
        fit("never", {"model.lr": -1})


@topic
def default_options():
    for name, defaults in MAPS.items():
        steps = (SIGNAL_STEPS if name == "cwt" else {}) | {name: defaults}
        keys = {"data.pipeline": [*steps], "data.window": 512, "model.backbone": None}
        config = resolved(keys | {"heads": [*HEADS]})
        items, options = config["data"]["pipeline"] + config["heads"], steps | HEADS
        for item, own in zip(items, options, strict=True):
            holds(item, {"name": own, **options[own]})
    Path("bare.yaml").write_text("{model: {backbone: null}, data: {split: record}}")
    explainers = [*EXPLAINERS] * 2
    for (name, defaults), explainer in zip(DATASETS.items(), explainers, strict=True):
        config = resolved({"data.dataset": name, "explain.explainer": explainer}, "bare.yaml")
        holds(config["data"]["dataset_options"], defaults)
        holds(config["explain"]["explainer_options"], EXPLAINERS[explainer])
    for name, defaults in {
        "resnet1d": {"width": 32, "blocks": 2, "kernel": 7, "dropout": 0.3},
        "lstm": {"steps": 85, "first_units": 771, "second_units": 1542, "dropout": 0.5},
    }.items():
        holds(
            resolved({"model.backbone": name}, "bare.yaml")["model"]["backbone_options"], defaults
        )


@topic
def bundled_configs():
    for name in CONFIGS:  # Without their networks, which take long to build.
        config = resolved({"model.backbone": None}, name)
        assert config["data"]["dataset"] in NAMES["dataset"].split(), name


@topic
def choosing_and_splitting_windows():
    def split(name, keys):
        run = fit(name, NO_NETWORK | keys)
        return run.metrics, pd.read_csv(run.path / "split.csv")

    few = {"data.signals_per_class": 3, "data.windows_per_signal": 2, "data.spacing": "consecutive"}
    metrics, rows = split("few", few | {"data.leads": "V1", "data.fs": 64, "data.val_fraction": 0})
    assert {window.partition(":")[2] for window in rows["window"]} == {"V1:0", "V1:256"}
    assert (len(rows), set(rows["split"]), metrics["window_s"]) == (18, {"train", "test"}, 4)

    counts = {"ARR": 20, "CHF": 15, "NSR": 10}
    drawn = {"data.windows_per_class": counts, "data.spacing": "random", "data.split": "window"}
    sides = {"data.val_per_class": 2, "data.test_per_class": 3}
    resplit = {"heads": [{"name": "logistic", "resplit": 0.8}]}
    metrics, rows = split("drawn", drawn | sides | resplit)
    assert rows["label"].value_counts().to_dict() == counts
    assert rows["split"].value_counts().to_dict() == {"train": 30, "test": 9, "val": 6}
    assert (metrics["split"], metrics["shared_subjects"] > 0) == ("window", True)
    has(metrics["heads"]["logistic"]["resplit"], "accuracy fitted_share share_seen_by_network")
    has_files("drawn", "predictions-resplit.csv")

    fold = {"data.folds": 2, "data.fold": 2, "data.repeat": 2, "data.seed": 5}
    stacked = {"data.leads": ["II", "V1"], "data.resample": False, "data.window": 1000}
    metrics, rows = split("fold", fold | stacked | {"data.split": "record"})
    holds(metrics["counts"]["test"], {"subjects": 6, "records": 6, "windows": 30})


@topic
def training_settings():
    def log(name, keys):
        run = fit(name, {"heads": [], "trainer.max_epochs": 2, "data.windows_per_signal": 3} | keys)
        return run.metrics["heads"]["softmax"], pd.read_csv(run.path / "logs/metrics.csv")

    sgd = {"model.optimizer": "sgd", "model.momentum": 0.5, "model.scheduler": "plateau"}
    stuck = {"model.lr": 1e-9, "patience": 1, "monitor": "val_accuracy", "trainer.max_epochs": 30}
    scores, rows = log("stuck", sgd | stuck | {"calibrate": True})
    assert rows["epoch"].max() < 29
    assert scores["validation"]["monitor"] == "val_accuracy"
    assert 0.25 <= scores["temperature"] <= 10

    adamw = {"model.optimizer": "adamw", "model.weight_decay": 0.1, "model.scheduler": "one-cycle"}
    balanced = {"model.class_balance": 0.5, "data.class_balance": 0.5, "data.batch_size": 6}
    lightning = {
        "trainer.callbacks": [
            {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss"}}
        ],
        "trainer.logger": {
            "class_path": "pytorch_lightning.loggers.CSVLogger",
            "init_args": {"save_dir": "own-logs"},
        },
        "trainer.limit_train_batches": 2,
    }
    scores, rows = log("logged", adamw | balanced | lightning | {"monitor": "val_loss"})
    close(scores["validation"]["score"], rows["val_loss"].min())
    assert rows["step"].max() == 4
    assert list(Path("own-logs").rglob("metrics.csv"))

    rmsprop = {"model.optimizer": "rmsprop", "model.scheduler": "cosine", "data.num_workers": 1}
    quiet = {"trainer.logger": False, "trainer.enable_progress_bar": False}
    exact = {"trainer.precision": "bf16-mixed", "trainer.deterministic": False}
    run = fit("quiet", rmsprop | quiet | exact | {"monitor": "val_macro_f1"})
    assert run.metrics["heads"]["softmax"]["validation"]["monitor"] == "val_macro_f1"
    assert not (run.path / "logs/metrics.csv").exists()


@topic
def imagenet_weights():
    name, stand_in = "squeezenet1_1-b8a52dc0.pth", torchvision.models.squeezenet1_1().state_dict()
    keys = {
        "data.windows_per_signal": 1,
        "data.pipeline": ["stft", {"name": "image", "size": 17}],
        "model.backbone": "squeezenet",
        "model.frozen": True,
        "report": False,
        "explain.explainer": None,
        "trainer.max_epochs": 1,
        "data.dataset_options": {"subjects_per_class": 4, "duration_s": 20},
    }
    Path("plain.yaml").write_text("data: {dataset: simulated}")

    def start_from(weights, out):
        ecgflow.fit("plain.yaml", out=out, overrides=keys | {"model.weights": weights})
        kept, first = weights_of(out), stand_in["features.0.weight"]
        assert any(torch.equal(tensor, first) for tensor in kept.values())

    with mock.patch.dict(os.environ, ECGFLOW_OFFLINE="0"), refused(name):
        start_from("imagenet", "unfetched")  # No stand-in has the hash in that name.
    assert f"/weights/{name}" in REQUESTS
    torch.save(stand_in, name)
    start_from(name, "from-file")
    (cached := Path(os.environ["TORCH_HOME"], "hub/checkpoints")).mkdir(parents=True, exist_ok=True)
    shutil.copy(name, cached)
    start_from("imagenet", "from-cache")


def weights_of(run):
    return torch.load(Path(run, "checkpoints/best.ckpt"), weights_only=True)["state_dict"]


# A run, and the commands that take one


@topic
def run_folder():
    has_files(
        run := demo(),
        "config.yaml run.json checkpoints/best.ckpt checkpoints/last.ckpt heads/svm.skops "
        "features/train.npz features/val.npz report.html figures embedding.csv logs/metrics.csv",
    )
    assert list(run.glob("logs/**/events.*"))
    has(read_json(run / "run.json"), "format temperatures earlier_devices")
    assert yaml.safe_load((run / "config.yaml").read_text())["heads"][0]["C"] == 10
    has(pd.read_csv(run / "split.csv"), "window record subject label split")
    has(rows := pd.read_csv(run / "predictions.csv"), ["window", "record", "subject", *CHANCES])
    with np.load(run / "features/test.npz") as features:
        has(features, "window target")
        assert features["tap_maxpool7"].shape == (18, 128)

    metrics = read_json(run / "metrics.json")
    has(metrics, "format window_s counts")
    holds(metrics, {"split": "subject", "shared_subjects": 0, "subjects_known": True})
    holds(metrics, {"dataset": "simulated", "simulated": True})
    holds(metrics, {"classes": CLASSES, "multilabel": False})
    for head in ("softmax", "svm"):
        scores, own = metrics["heads"][head], rows[rows["head"] == head]
        close(scores["accuracy"], (own["label"] == own["predicted"]).mean())
        assert scores["count"] == np.sum(scores["confusion"]) == len(own)
        for each in (scores, scores["per_subject"], scores["per_record"]):
            has(each, "balanced_accuracy mcc macro_sensitivity macro_f1 calibration_error")
        has(scores["intervals"], "accuracy balanced_accuracy macro_f1")
        has(scores["validation"], "monitor score")
        has(
            scores["per_class"]["ARR"],
            "support subjects sensitivity specificity fpr precision f1 mcc roc_auc pr_auc "
            "f1_interval",
        )


@topic
def python_runs():
    run, record = tiny(), ecgflow.read(VISIT)
    assert (run.path.resolve(), run.classes) == (Path("runs/tiny").resolve(), CLASSES)
    assert run.heads == ["logistic", "softmax"]
    assert run.metrics == read_json(run.path / "metrics.json")
    rows = run.predict(record)
    assert list(rows)[:7] == ["record", "start_s", "end_s", "predicted", *CHANCES]
    close(rows["start_s"], range(0, 20, 2))
    close(rows[CHANCES].sum(axis=1), 1)
    moved = shutil.copytree(run.path, "moved")
    close(ecgflow.load(run=moved).predict(record=VISIT)[CHANCES], rows[CHANCES])

    part = run.predict(record, head="softmax", lead="V1", start_s=4, end_s=10)
    alone = ecgflow.Record(signal=record.signal[1:], fs=FS, leads=["V1"], name="mine")
    whole = run.predict(alone, head="softmax")
    close(part[CHANCES], whole[CHANCES][2:5])
    assert set(whole["record"]) == {"mine"}
    alone.signal[0, 100:200] = np.nan
    with warned():
        assert run.predict(alone)["predicted"][0] == "unreadable"


@topic
def repeating_and_resuming():
    run = tiny()
    expected = (run.path / "predictions.csv").read_text()
    command("fit", "--config", run.path / "config.yaml", "--out", "repeated")
    assert Path("repeated/predictions.csv").read_text() == expected
    command("fit", "--config", "tiny.yaml", "--out", "repeated", status=2)
    for resume in (
        partial(command, "fit", "--resume", "--out", run.path),
        partial(command, "fit", "--config", "tiny.yaml", "--trainer.max_epochs", 2, "--resume"),
        partial(ecgflow.fit, "tiny.yaml", overrides={"trainer.max_epochs": 2}, resume=True),
    ):
        for name in ("metrics.json", "predictions.csv"):
            (run.path / name).unlink()
        resume()
        assert (run.path / "predictions.csv").read_text() == expected
    assert fit(None, NO_NETWORK).path.name == "tiny-2"


@topic
def predicting():
    run = tiny()
    expected = run.predict(VISIT)[CHANCES]
    for file in ([VISIT], BARE_ARRAY, BARE_TABLE):
        close(rows_of(command("predict", run.path, *file))[CHANCES], expected, 0.05)
    chosen = ["--head", "softmax", "--lead", "V1", "--start", 4, "--end", 10]
    close(
        rows_of(command("predict", run.path, VISIT, *chosen))[CHANCES],
        run.predict(VISIT, head="softmax", lead="V1", start_s=4, end_s=10)[CHANCES],
    )
    outputs = ["--out", "windows.csv", "--summary", "records.csv", "--wfdb", "marks"]
    command("predict", run.path, "new", "missing.edf", *outputs, status=2)
    close(pd.read_csv("windows.csv")[CHANCES], expected)
    summary = pd.read_csv("records.csv")
    has(summary, "record duration_s fs leads windows unreadable n_ARR predicted file error")
    assert list(summary["status"]) == ["ok", "failed"]
    close(summary[CHANCES].iloc[0], expected.mean())
    marks = wfdb.rdann("marks/visit", "ecgflow")
    assert (marks.symbol[0], marks.aux_note[0]) == ("+", f"({run.predict(VISIT)['predicted'][0]}")


@topic
def ready_model():
    model, beats = ecgflow.load("beats"), heartbeats(0)[1]
    assert model.classes[:4] == ["N", "S", "V", "F"]  # Further classes may follow.
    given = model.predict(VISIT, beats=[*beats])
    assert list(given["sample"]) == [*beats]
    assert ((given["predicted"] == "V") == [kind == "V" for kind in beats.values()]).mean() > 0.8
    close(model.predict(VISIT)["sample"], [*beats], 5)
    outputs = ["--summary", "beats.csv", "--wfdb", "beat-marks"]
    rows = rows_of(command("predict", "beats", VISIT, "--annotations", "atr", *outputs))
    close(rows["p_V"], given["p_V"])
    assert pd.read_csv("beats.csv")["beats"][0] == len(beats)
    assert wfdb.rdann("beat-marks/visit", "ecgflow").symbol == list(given["predicted"])
    other = ["--data.dataset", "aami-beats", "--data.dataset_options.classes", "[N, V]"]
    assert "softmax" in command("test", "beats", *other, "--data.root", "physionet")


@topic
def testing_again():
    def tested(run, *words):
        with tempfile.TemporaryDirectory() as folder:
            command("test", run, *words, "--out", out := Path(folder, "tested"))
            return read_json(out / "metrics.json"), pd.read_csv(out / "predictions.csv")

    run = tiny().path
    devices = {"trainer.accelerator": "cpu", "trainer.devices": 1, "trainer.num_nodes": 1}
    _, rows = tested(run, *flags(devices))
    close(rows[CHANCES], pd.read_csv(run / "predictions.csv")[CHANCES])
    other = {
        "data.dataset": "arr-chf-nsr",
        "data.dataset_options.skip_s": 0,
        "data.dataset_options.duration_s": 10,
        "data.root": "physionet",
        "data.leads": "V1",
        "data.signals_per_class": 2,
        "data.windows_per_class": 4,
        "data.windows_per_signal": 3,
        "data.spacing": "consecutive",
        "data.seed": 1,
    }
    metrics, rows = tested(run, *flags(other))
    holds(metrics, {"split": "external", "dataset": "arr-chf-nsr"})
    holds(metrics["counts"]["test"], {"records": 6, "windows": 12})
    assert rows["window"].str.contains(":V1:").all()

    Path("other.yaml").write_text("data: {dataset: aami-beats, split: official}")
    for flag in ("--config", "-c"):
        _, rows = tested(beat_run(), flag, "other.yaml", "--data.root", "physionet")
        assert set(rows["record"]) == {"mitdb/100"}
    metrics, rows = tested(beat_run(), "--window", 2.0)
    assert metrics["window_s"] == 2
    assert rows["window"].str.startswith("mitdb/100:II:").all()
    assert metrics["heads"]["logistic"]["accuracy"] > 0.9


@topic
def refitting():
    run = tiny().path
    heads = [
        {"name": "svm", "label": "wide", "tap": "features", "max_windows": 30, "balanced": False},
        {"name": "knn", "label": "baseline", "tap": "signal"},
        {"name": "sgd", "tap": "input"},
        {"name": "random-forest", "trees": 2},
        {"name": "xgboost", "trees": 2},
    ]
    command("refit", run, "--heads", json.dumps(heads), "--data.root", "physionet")
    refitted = ecgflow.load("runs/tiny-refit")
    assert refitted.heads == ["wide", "baseline", "sgd", "random-forest", "xgboost", "softmax"]
    close(*(each.predict(VISIT, head="softmax")[CHANCES] for each in (refitted, tiny())))

    Path("heads.yaml").write_text("heads: [knn]")
    search = ["--heads.knn.search", "{neighbors: [1, 3]}"]
    command("refit", run, "--config", "heads.yaml", *search, "--out", "searched")
    found = ecgflow.load("searched").metrics["heads"]["knn"]["search"]
    assert (found["best"]["neighbors"] in (1, 3), len(found["tried"])) == (True, 2)
    has(found, "folds")
    has_files("searched", "heads/knn.search.json")
    command("refit", run, "-c", "heads.yaml", "--out", "plain-knn")
    assert ecgflow.load("plain-knn").heads[0] == "knn"


@topic
def explanation_files():
    has_files(folder := demo() / "explain", "figures explanation.json background.npz")
    for name, columns in {
        "bands": "class low_hz high_hz low_hz_from low_hz_to high_hz_from high_hz_to peak_hz "
        "share positive subjects windows",
        "profiles": "class frequency_hz attribution from to",
        "checks": "subjects windows predicted_so completeness_error drop_top drop_random "
        "deletion_passed",
        "windows": "window record subject start_s explained predicted probability output "
        "baseline_output attributed drop_top drop_random",
    }.items():
        has(pd.read_csv(folder / f"{name}.csv"), columns)
    with np.load(folder / "maps.npz") as maps:
        has(maps, "frequency_hz time_s signal")
        assert maps["attribution"].shape == maps["picture"].shape
        assert maps["attribution"].shape[:2] == (3, 1)


@topic
def explaining():
    run = Path(shutil.copytree(tiny().path, "explained"))
    brief = ["--explainer", "occlusion", "--option", "baselines=1", "--option", "patches=2"]
    command("explain", run, *brief, "--windows", 1, "--data.root", "physionet")
    assert list(pd.read_csv(run / "explain/occlusion/windows.csv")["explained"]) == CLASSES
    has(pd.read_csv(run / "explain/occlusion/profiles.csv"), "time_s")

    chosen = ["--lead", "V1", "--start", 4, "--end", 6, "--class", "CHF"]
    command("explain", run, *BARE_ARRAY, *brief, *chosen)
    (rows,) = map(pd.read_csv, run.glob("explain/recordings/*/windows.csv"))
    holds(rows.iloc[0], {"window": "bare:V1:512", "start_s": 4, "explained": "CHF"})
    has(rows, "head_predicted")

    shutil.copy("new/visit.atr", "bare.atr")
    marked = ["--annotations", "atr", "--end", 1.5, "--out", "one-beat"]
    command("explain", beat_run(), *BARE_TABLE, *brief, *marked)
    (window,) = pd.read_csv("one-beat/windows.csv")["window"]
    assert window.endswith(f":{min(heartbeats(0)[1])}")


@topic
def reporting():
    assert "<script" not in (demo() / "report.html").read_text()
    run = fit("reported", NO_NETWORK | {"data.windows_per_signal": 2}).path
    assert not (run / "report.html").exists()
    command("report", run, "--data.root", "physionet")
    assert "knn" in (run / "report.html").read_text()
    assert {file.suffix for file in (run / "figures").iterdir()} >= {".pdf", ".png"}


@topic
def exporting():
    run = ecgflow.load(shutil.copytree(tiny().path, "exported"))
    command("export", run.path)
    command("export", run.path, "--head", "softmax", "--out", "softmax.onnx")
    record = ecgflow.Record(heartbeats(0)[0].T[:1, :512], 128, ["II"])
    for file, head in {"exported/model.onnx": "logistic", "softmax.onnx": "softmax"}.items():
        session = onnxruntime.InferenceSession(file)
        about = session.get_modelmeta().custom_metadata_map
        holds(about, {"units": "mV", "head": head, "ecgflow_version": ecgflow.__version__})
        values = {"classes": CLASSES, "fs": 128, "window": 256, "leads": "main", "resample": True}
        values |= {"multilabel": False, "beats": False, "pad": False, "simulated": True}
        assert {key: json.loads(about[key]) for key in values} == values
        has(about, "format")
        (found,) = session.run(["probabilities"], {"window": record.signal.reshape(2, 1, 256)})
        close(found, run.predict(record, head=head)[CHANCES], 1e-3)


# Studies

QUICK = ["-c", "tiny.yaml", *flags(NO_NETWORK), "--data.windows_per_signal", 3]


def compared(*words):
    return json.loads(command("compare", *words, "--json"))


@topic
def cross_validating():
    command("crossval", *QUICK, "--folds", 2)
    study = Path("runs/tiny-crossval")
    holds(index := read_json(study / "crossval.json"), {"folds": 2, "repeats": 1})
    assert [ecgflow.load(study / name).heads for name in index["runs"]] == [["knn"]] * 2
    rows = pd.read_csv(study / "predictions.csv")
    assert list(rows.groupby("subject")["fold"].nunique()) == [1] * 12
    spread = read_json(study / "metrics.json")["heads"]["knn"]["over_folds"]["accuracy"]
    has(spread, "mean std")
    close(pd.read_csv(study / "folds.csv")["accuracy"], spread["values"])
    assert compared(study, study)["wilcoxon"]["p"] == 1

    halves = ["--repeats", 2, "--data.test_fraction", 0.5, "--out", "halves"]
    command("crossval", "--config", "tiny.yaml", "--heads", "[]", *halves)
    rows = pd.read_csv("halves/predictions.csv")
    assert list(rows.groupby("fold")["subject"].nunique()) == [6, 6]
    command("explain", "halves", "--option", "samples=2", "--windows", 1)
    assert len(pd.read_csv("halves/explain/windows.csv")) == 2 * len(CLASSES)


@topic
def sweeping():
    Path("grid.yaml").write_text(
        """
        base: tiny.yaml
        model: {backbone: null}
        data: {windows_per_signal: 3}
        heads: [knn]
        grid:
          data.window: [1, 2, 3]
          scaling:
            raw: {}
            scaled: {data.pipeline: [zscore], heads.knn.neighbors: 3}
        """
    )
    command("sweep", "--config", "grid.yaml", "--grid", "data.window=128,256")
    table = pd.read_csv("runs/grid-sweep/sweep.csv")
    has(table, "head val accuracy")
    assert sorted(zip(table["data.window"], table["scaling"], strict=True)) == [
        (window, scaling) for window in (128, 256) for scaling in ("raw", "scaled")
    ]
    has_files("runs/grid-sweep", "sweep.json")
    found = compared("runs/grid-sweep@scaling=raw", "runs/grid-sweep@scaling=scaled")["wilcoxon"]
    close(found["a"], table.loc[table["scaling"] == "raw", "accuracy"].mean())

    command("report", "runs/grid-sweep")
    assert "scaled" in Path("runs/grid-sweep/report.html").read_text()

    # A cell that fails makes the status 1. The second command finds the other one finished.
    for keys, overriding in {
        "folds: 2, repeats: 3": ["--repeats", 1],
        "folds: 3, repeats: 1": ["--folds", 2],
    }.items():
        Path("folds.yaml").write_text(f"{{{keys}, grid: {{data.window: [256, -1]}}}}")
        command("sweep", *QUICK, "-c", "folds.yaml", *overriding, "--out", "folded", status=1)
        (index,) = map(read_json, Path("folded").glob("*/crossval.json"))
        holds(index, {"folds": 2, "repeats": 1})
        assert pd.read_csv("folded/sweep.csv")["accuracy"].notna().tolist() == [True, False]


@topic
def comparing():
    run, scores = tiny().path, tiny().metrics["heads"]
    assert "logistic" in command("compare", run, run)
    for metric in ("accuracy", "balanced_accuracy", "macro_f1"):
        found = compared(run, run, "--head", "softmax", "--head-b", "logistic", "--metric", metric)
        difference = scores["softmax"][metric] - scores["logistic"][metric]
        close(found["bootstrap"]["difference"], difference)


# Own recordings, and downloads


def study_rows():
    return pd.DataFrame(
        {"path": path.as_posix(), "label": path.parent.name, "subject": f"00{path.name[1]}"}
        for path in sorted(Path("study").glob("*/*.hea"))
    )


def fit_own(out, dataset, options):
    keys = NO_NETWORK | {"data.dataset": dataset, "data.dataset_options": options}
    command("fit", "--config", "resnet1d.yaml", *flags(keys), "--report", "false", "--out", out)
    return ecgflow.load(out).metrics, pd.read_csv(f"{out}/split.csv", dtype=str)


@topic
def manifests():
    rows = study_rows().assign(split=["train", "train", "val", "test"] * 2, start_s=5, end_s=15)
    with pd.ExcelWriter("labels.xlsx") as book:
        rows.assign(fs=FS, units="mV").to_excel(book, sheet_name="mine", index=False)
        rows[:2].to_excel(book, sheet_name="draft", index=False)
    metrics, windows = fit_own("sheet", "labels.xlsx", {"sheet": "mine"})
    holds(metrics, {"classes": ["fast", "slow"], "split": "official", "simulated": False})
    assert list(windows.loc[windows["split"] == "test", "subject"]) == ["008", "008", "007", "007"]

    rows = study_rows().rename(columns={"path": "Datei", "subject": "Osoba č"}).assign(split="?")
    rows["label"] += [", tall", "", "", ", tall"] * 2
    rows.loc[len(rows)] = ["missing.hea", "slow", "009", "?"]
    rows.to_csv("labels.csv", index=False, encoding="cp1250")
    options = {
        "path": "labels.csv",
        "columns": {"path": "Datei", "subject": "Osoba č", "split": None},
        "encoding": "cp1250",
        "multilabel": True,
        "skip_bad": True,
    }
    metrics, windows = fit_own("several", "manifest", options)
    holds(metrics, {"classes": ["fast", "slow", "tall"], "multilabel": True})
    has(windows["label"], "fast|tall slow")
    has(metrics["heads"]["knn"]["intervals"], "macro_roc_auc")
    assert np.shape(metrics["heads"]["knn"]["confusion"]) == (3, 2, 2)


@topic
def folders():
    metrics, windows = fit_own("folders", "study/", {"subject": r"p(\d+)_", "skip_bad": True})
    holds(metrics, {"dataset": "folders", "classes": ["fast", "slow"], "subjects_known": True})
    assert set(windows["subject"]) == set("12345678")

    challenge = partial(ecgflow.create, "dataset", "challenge", path="study", subject=r"p(\d+)_")
    assert list(challenge(min_count=4, skip_bad=True).classes) == ["1", "2", "3"]
    named = challenge(classes={"slow": [1], "late": [3]}).recordings(Path())
    assert {r.subject for r in named if set(r.labels) == {"slow", "late"}} == {"5", "7"}

    Path("arrays/one").mkdir(parents=True)
    shutil.copy("bare.npz", "arrays/one")
    Path("arrays.csv").write_text("path,label,subject\narrays/one/bare.npz,one,a\n")
    reading = {"fs": FS, "units": "uV", "lead_names": ["II", "V1"], "variable": "first"}
    for name, path in {"manifest": "arrays.csv", "folders": "arrays"}.items():
        dataset = ecgflow.create("dataset", name, path=path, decimal=".", **reading)
        (one,) = dataset.recordings(Path())
        close(ecgflow.read(one.path, **one.read_options).signal, heartbeats(0)[0].T)


@topic
def downloading():
    REQUESTS.clear()
    command("download", "mitdb", status=2)
    assert not REQUESTS  # ECGFLOW_OFFLINE is set.
    Path("cohort.yaml").write_text(
        "{data: {dataset_options: {skip_s: 0, duration_s: 10}}, model: {backbone: null}, "
        "heads: [knn], report: false}"
    )
    with mock.patch.dict(os.environ, ECGFLOW_OFFLINE="0"):
        command("download", "mitdb", "--data.root", "whole")
        command("download", "nsrdb", "--minutes", 0.1, "--data.root", "start")
        command("download", "--config", "cohort.yaml")
        command("download", "-c", "cohort.yaml", "--data.root", "needed")
    has_files("whole", "mitdb/100.hea mitdb/100.dat mitdb/100.atr")
    assert 6 * FS <= ecgflow.read("start/nsrdb/a.hea").signal.shape[1] < 20 * FS
    for root in (os.environ["ECGFLOW_DATA"], "needed"):
        has_files(root, "mitdb/100.dat chfdb/a.dat nsrdb/a.dat")
    counts = ecgflow.fit(Path("cohort.yaml"), out=Path("cohort")).metrics["counts"]
    assert sum(side["records"] for side in counts.values()) == 10
    has_files(os.environ["ECGFLOW_CACHE"], "windows")


# Plug-ins

GIVEN = {}  # What ecgflow handed to them.


class Network(nn.Module):
    def __init__(self, *, input_shape, num_classes, width: int = 4):
        super().__init__()
        GIVEN["backbone"] = (tuple(input_shape), num_classes, width)
        self.encoder = nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(input_shape)), width))
        self.middle, self.last = nn.Linear(width, 5), nn.Linear(5, num_classes)
        nn.init.constant_(self.encoder[1].bias, 0.25)
        nn.init.constant_(self.middle.bias, 0.5)
        self.taps, self.new_layers = {"encoded": "encoder.1"}, ["middle", "last"]

    def forward(self, inputs):
        return self.last(self.middle(self.encoder(inputs)))


def plain_network(input_shape, num_classes, width: int = 4):
    inputs = int(np.prod(input_shape))
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, width), nn.Linear(width, num_classes))


class Spectrogram(nn.Module):
    """Frames of `frame` samples, less their mean over the training windows."""

    def __init__(self, fs, input_shape, frame: int = 16):
        super().__init__()
        self.fs, self.frame = fs, frame
        self.frequencies = np.fft.rfftfreq(frame, 1 / fs)[1:].tolist()
        self.register_buffer("mean", torch.zeros(input_shape[0], frame // 2, 1))

    def times(self, samples):
        return np.arange(samples // self.frame) * self.frame / self.fs

    def fit(self, batches):
        maps = torch.cat([self.magnitudes(batch) for batch in batches])
        GIVEN["fitted"] = [*GIVEN.get("fitted", []), len(maps)]
        self.mean.copy_(maps.mean((0, 3))[..., None])

    def magnitudes(self, windows):
        return torch.fft.rfft(windows.unflatten(2, (-1, self.frame))).abs()[..., 1:].transpose(2, 3)

    def forward(self, windows):
        return self.magnitudes(windows) - self.mean


class Centroids(ClassifierMixin, BaseEstimator):
    def __init__(self, softness=1.0):
        self.softness = softness

    def fit(self, features, targets):
        self.classes_ = np.unique(targets)
        self.means_ = np.stack([features[targets == each].mean(0) for each in self.classes_])
        return self

    def predict_proba(self, features):
        nearness = 1 / (self.softness + np.linalg.norm(features[:, None] - self.means_, axis=2))
        return nearness / nearness.sum(1, keepdims=True)


def centroids(seed, num_features, softness: float = 1.0):
    GIVEN["head"] = (seed, num_features, softness)
    return Centroids(softness)


centroids.trusted_types = [f"{Centroids.__module__}.Centroids"]


class Slopes:
    """The gradient times the distance from the background's mean."""

    def __init__(self, model, background, leads, seed, scale: float = 1.0):
        GIVEN["explainer"] = (len(background), leads, seed, scale)
        self.model, self.baselines = model, background

    def __call__(self, input, target):
        input = input.detach().requires_grad_()
        (slopes,) = torch.autograd.grad(self.model(input[None])[0, target], input)
        return slopes * (input.detach() - self.baselines.mean(0))


class Device:
    """A format whose file holds a seed, and no rate."""

    def accepts(self, path):
        return path.suffix == ".device"

    def files(self, path):
        GIVEN["files"] = True
        return [path]

    def read(self, path, *, fs=None, leads=None, units=None, end_s=None):
        GIVEN["reader"] = (fs, units, end_s)
        return ecgflow.Record(heartbeats(int(path.read_text()))[0].T[:1], fs, ["II"], path.stem)


class Clinic:
    classes = ("healthy", "ill")
    simulated = True

    def __init__(self, seconds: int = 20):
        self.seconds = seconds

    def recordings(self, root):
        return [
            ecgflow.Recording(
                path=path,
                name=path.stem,
                subject=path.stem.split("_")[0],
                label=self.classes[number % 2],
                start_s=2,
                end_s=2 + self.seconds,
                split=("train", "val", "test")[number // 2],
                database="clinic",
                read_options={"fs": FS, "units": "mV"},
            )
            for number, path in enumerate(sorted(root.glob("*.device")))
        ]


class Beats:
    classes = ("N", "V")

    def recordings(self, root):
        return [
            ecgflow.Recording(
                path=path,
                name=path.stem,
                subject=path.stem,
                beats=(beats := heartbeats(int(path.read_text()))[1]) | {min(beats): None},
                read_options={"fs": FS},
            )
            for path in sorted(root.glob("*.device"))
        ]


class Findings:
    classes = ("a", "b")
    multilabel = True
    subjects_known = False

    def recordings(self, root):
        return [
            ecgflow.Recording(path=path, name=path.stem, subject=path.stem, labels=labels)
            for path, labels in zip(
                sorted(root.glob("*/*.hea")), [["a"], ["b"], ["a", "b"], []] * 2, strict=True
            )
        ]


PLUG_INS = {
    "backbone": Network,
    "transform": Spectrogram,
    "head": centroids,
    "dataset": Clinic,
    "reader": Device,
    "explainer": Slopes,
}


def write_clinic():
    Path("clinic").mkdir(exist_ok=True)
    for number in range(6):
        Path(f"clinic/p{number}_visit.device").write_text(str(100 + number))


def plug_in_keys(name):
    return {
        "seed_everything": 4,
        "data.dataset": name,
        "data.dataset_options.seconds": 8,
        "data.root": "clinic",
        "data.split": "official",
        "data.window": 256,
        "data.pipeline": [{"name": name, "frame": 32}],
        "model.backbone": name,
        "model.backbone_options.width": 6,
        "model.frozen": True,
        "heads": [{"name": name, "softness": 2.0}],
        "explain.explainer": name,
        "explain.explainer_options.scale": 3.0,
        "explain.windows_per_class": 1,
        "explain.background": 4,
        "report": False,
    }


@topic
def installed_plug_ins():
    write_clinic()
    (package := Path("site/mine-1.0.dist-info")).mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    groups = [f"[ecgflow.{k}s]\npacked = __main__:{f.__name__}\n" for k, f in PLUG_INS.items()]
    (package / "entry_points.txt").write_text("".join(groups))
    Path("once.yaml").write_text("trainer: {max_epochs: 1}")
    with mock.patch.object(sys, "path", [*sys.path, str(package.parent.absolute())]):
        for kind in PLUG_INS:
            assert any("packed" in x and "mine" in x for x in command("list", kind).splitlines())
        keys = plug_in_keys("packed") | {"explain.explainer": None}
        command("fit", "-c", "once.yaml", *flags(keys), "--out", "packed")
        rows = rows_of(command("predict", "packed", "clinic/p0_visit.device", "--fs", FS))
    close(rows["p_healthy"] + rows["p_ill"], [1] * 10)


@topic
def registered_plug_ins():
    write_clinic()
    GIVEN.clear()
    for kind, factory in PLUG_INS.items():
        assert ecgflow.register(kind, "mine")(factory) is factory
        assert ecgflow.available(kind, "min?") == ["mine"]
    assert ecgflow.create("dataset", "mine", seconds=3).seconds == 3
    assert ecgflow.read("clinic/p0_visit.device", fs=100).fs == 100
    Path("once.yaml").write_text("trainer: {max_epochs: 1}")
    with refused("width"):
        ecgflow.fit(
            "once.yaml", overrides=plug_in_keys("mine") | {"model.backbone_options.width": "x"}
        )

    with mock.patch.dict(os.environ, ECGFLOW_CACHE=str(Path("empty-cache").absolute())):
        run = ecgflow.fit("once.yaml", out="mine", overrides=plug_in_keys("mine"))
    holds(GIVEN, {"backbone": ((1, 16, 8), 2, 6), "head": (4, 6, 2.0), "fitted": [8]})
    holds(GIVEN, {"explainer": (4, 1, 4, 3.0), "files": True})
    assert GIVEN["reader"][:2] == (FS, "mV")
    holds(run.metrics, {"classes": ["healthy", "ill"], "simulated": True, "split": "official"})
    # Only `new_layers` have left their start.
    weights = weights_of(run.path).values()
    assert [any((each == start).all() for each in weights) for start in (0.25, 0.5)] == [
        True,
        False,
    ]
    with np.load(run.path / "features/test.npz") as features:
        assert features["tap_encoded"].shape == (8, 6)
    with np.load(run.path / "explain/maps.npz") as maps:
        close(sorted(maps["frequency_hz"][0]), range(4, 65, 4))
        close(maps["time_s"][0], np.arange(8) / 4)
    assert pd.read_csv(run.path / "explain/checks.csv")["completeness_error"].notna().all()

    # The fitted transform and the head come back from the folder.
    record = ecgflow.read("clinic/p5_visit.device", fs=FS)
    found = ecgflow.load("mine").predict(record, start_s=2, end_s=10)
    rows = pd.read_csv("mine/predictions.csv").query("head == 'mine' and record == 'p5_visit'")
    close(found["p_ill"], rows["p_ill"])

    ecgflow.register(kind="backbone", name="plain")(plain_network)
    ecgflow.register("dataset", "my-beats")(Beats)
    ecgflow.register("dataset", "findings")(Findings)
    plain = {"model.backbone": "plain", "heads": ["logistic"], "data.window": 64}
    plain |= {"explain.explainer": None, "report": False}
    beats = {"data.dataset": "my-beats", "data.root": "clinic", "data.context": ["rr"]}
    run = ecgflow.fit("once.yaml", out="my-beats", overrides=plain | beats)
    windows = pd.read_csv("my-beats/split.csv").query("record == 'p0_visit'")["window"]
    assert sorted(int(each.rpartition(":")[2]) for each in windows) == [*heartbeats(100)[1]][1:]

    findings = {"data.dataset": "findings", "data.root": "study", "data.split": "record"}
    run = ecgflow.fit("once.yaml", out="findings", overrides=plain | findings)
    holds(run.metrics, {"multilabel": True, "subjects_known": False})
    has(pd.read_csv("findings/split.csv")["label"], "a a|b (none)")
    with np.load("findings/features/test.npz") as features:
        assert (features["tap_features"].shape[1], features["target"].shape[1]) == (4, 2)
    config = yaml.safe_load(Path("findings/config.yaml").read_text())
    assert config["model"]["backbone_options"] == {"width": 4}


def main(chosen):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        ThreadingHTTPServer(("127.0.0.1", 0), partial(Mirror, directory="mirror")) as server,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        os.environ.update(
            ECGFLOW_DATA=f"{folder}/data",
            ECGFLOW_CACHE=f"{folder}/cache",
            TORCH_HOME=f"{folder}/torch",
            ECGFLOW_OFFLINE="1",
            ECGFLOW_PHYSIONET_URL=f"http://127.0.0.1:{server.server_port}",
            ECGFLOW_WEIGHTS_URL=f"http://127.0.0.1:{server.server_port}/weights",
            NO_PROXY="127.0.0.1",
        )
        warnings.simplefilter("ignore")
        write_files()
        try:
            for name in chosen or TOPICS:
                began = time.perf_counter()
                torch.manual_seed(0)
                TOPICS[name]()
                print(f"{name}: passed in {time.perf_counter() - began:.1f} s", flush=True)
        finally:
            server.shutdown()


if __name__ == "__main__":
    main(sys.argv[1:])
