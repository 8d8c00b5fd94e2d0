"""`ecgflow export`, with each file run in onnxruntime against `predict`."""

import json
import sys
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import skops.io
import torch
from helpers import BRIEF_EXPLANATION, REPOSITORY, TINY, linear, python, snapshot
from sklearn.dummy import DummyClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier

import ecgflow
from ecgflow.datasets.simulated import SimulatedCohort, simulate
from ecgflow.export.checking import trial_windows
from ecgflow.runs.folder import RunFolder

TEXTS = {"units", "head", "ecgflow_version"}
ROUNDING = 1e-4
HEADS = [
    "svm",
    {"name": "svm", "label": "poly", "kernel": "poly"},
    "logistic",
    {"name": "knn", "weights": "distance"},
    {"name": "random-forest", "trees": 10},
    {"name": "xgboost", "trees": 5},
    {"name": "sgd"},
]


@pytest.fixture
def fit(cli, quick, tmp_path):
    def run(pipeline=(), backbone=None, heads=(), tap="input", flags=()):
        heads = [{"tap": tap} | ({"name": h} if isinstance(h, str) else h) for h in heads]
        keys = {"data.pipeline": json.dumps(list(pipeline)), "heads": json.dumps(heads)}
        keys |= {"model.backbone": backbone or "null", "out": tmp_path / "run"}
        result = cli("fit", "-c", quick, *(f"--{k}={v}" for k, v in keys.items()), *flags)
        assert result.status == 0, result.err
        return tmp_path / "run"

    return run


def opened(file):
    session = onnxruntime.InferenceSession(file)
    facts = session.get_modelmeta().custom_metadata_map
    return session, facts | {key: json.loads(facts[key]) for key in facts.keys() - TEXTS}


def assert_predicts_as(run, file, head=None):
    """On windows that the export's own check has not seen, with batch sizes that it has not."""
    session, facts = opened(file)
    leads = facts["leads"] if isinstance(facts["leads"], list) else ["II"]
    rng, length = np.random.default_rng(7), 4 * facts["window"]
    signal = np.concatenate(
        [simulate(label, length / 125, rng)[::2, : len(leads)] for label in ("ARR", "CHF", "NSR")]
    ).T.astype(np.float32)
    with pytest.warns(UserWarning, match="simulated"):
        table = ecgflow.load(run).predict(ecgflow.Record(signal, facts["fs"], leads), head=head)
    expected = table[[f"p_{name}" for name in facts["classes"]]].to_numpy()
    windows = signal.reshape(len(leads), 12, -1).swapaxes(0, 1)
    assert np.ptp(expected, axis=0).max() > 10 * ROUNDING, "a constant answer would prove nothing"
    for batch in (1, 12):
        (found,) = session.run(["probabilities"], {"window": windows[:batch]})
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, expected[:batch], rtol=0, atol=ROUNDING)


def assert_exports(cli, run, head=None):
    result = cli("export", run, *(["--head", head] if head else []))
    assert result.status == 0, result.err
    assert_predicts_as(run, run / "model.onnx", head)
    return result


def assert_refused(cli, run, *words, flags=()):
    before = snapshot(run)
    result = cli("export", run, *flags)
    assert (result.status, result.out) == (2, "")
    assert all(word in result.err for word in words), result.err
    assert snapshot(run) == before


@pytest.mark.slow
def test_the_demo_exports_whole_and_quietly(cli, tmp_path, capfd):
    # Until batch norm has settled, the features barely vary, and the SVM magnifies their rounding.
    flags = [*TINY, *BRIEF_EXPLANATION, "--trainer.max_epochs=4", "--data.batch_size=4"]
    run = tmp_path / "run"
    assert cli("fit", "-c", "demo.yaml", *flags, "--out", run).status == 0
    capfd.readouterr()
    before, file = snapshot(run), tmp_path / "new" / "demo.onnx"
    result = cli("export", run, "--out", file)
    assert result.status == 0, result.err
    assert "Largest difference in a probability" in result.out
    assert all(line.startswith(("Converting", "warning: This")) for line in result.err.splitlines())
    assert capfd.readouterr() == ("", "")
    assert (snapshot(run), list(file.parent.iterdir())) == (before, [file])
    assert_predicts_as(run, file)

    onnx.checker.check_model(file, full_check=True)
    session, facts = opened(file)
    ports = [(port.name, port.shape) for port in (*session.get_inputs(), *session.get_outputs())]
    assert ports == [("window", ["batch", 1, 500]), ("probabilities", ["batch", 3])]
    signal = {"fs": 128, "leads": "each", "window": 500, "units": "mV", "resample": True}
    task = {"classes": ["ARR", "CHF", "NSR"], "multilabel": False, "beats": False, "pad": False}
    origin = {"format": 1, "head": "svm", "simulated": True, "ecgflow_version": ecgflow.__version__}
    assert facts == signal | task | origin
    for path in (REPOSITORY, run, sys.prefix, '.py"'):
        assert str(path).encode() not in file.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("window", "pipeline"),
    [
        (301, ["baseline", "bandstop", "lowpass", "savgol", "zscore", "extreme-value"]),
        (865, [{"name": "cwt", "wavelet": "morl", "voices": 1}]),
        (256, [{"name": "cwt", "wavelet": "bump", "voices": 2}]),
        (300, [{"name": "stft", "scale": "db", "fft_length": 90}, {"name": "image", "size": 12}]),
    ],
    ids=["filters", "morl", "bump", "stft"],
)
def test_transforms_export_for_several_leads(cli, fit, window, pipeline):
    run = fit(
        pipeline, heads=["logistic"], flags=[f"--data.window={window}", "--data.leads=[II,V1]"]
    )
    assert_exports(cli, run)
    assert opened(run / "model.onnx")[1]["leads"] == ["II", "V1"]


def test_a_network_exports_its_softmax_and_its_taps(cli, fit):
    run = fit(backbone="cnn1d", heads=["knn"], tap="features")
    assert "Head: knn" in assert_exports(cli, run).out
    assert "Head: softmax" in assert_exports(cli, run, "softmax").out
    assert_refused(cli, run, "Did you mean 'softmax'", flags=["--head", "softmx"])


@pytest.mark.slow
def test_an_lstm_exports(cli, fit):
    flags = ['--model.backbone_options={"steps": 5, "first_units": 6, "second_units": 6}']
    assert_exports(cli, fit(backbone="lstm", flags=flags))


@pytest.mark.slow
def test_every_built_in_head_exports_without_a_network(cli, fit):
    run = fit(heads=HEADS)
    for head in ecgflow.load(run).heads:
        assert_exports(cli, run, head)


class Findings:
    classes = ("ectopic", "wide")
    multilabel = simulated = True

    def __init__(self, subjects_per_class: int, duration_s: int):
        self.cohort = SimulatedCohort(subjects_per_class, duration_s)

    def recordings(self, root):
        labels = {"ARR": ["ectopic", "wide"], "CHF": ["wide"], "NSR": []}
        return [
            replace(r, label=None, labels=labels[r.label]) for r in self.cohort.recordings(root)
        ]


@pytest.mark.slow
def test_a_multilabel_run_gives_each_class_its_own_probability(cli, fit):
    ecgflow.register("dataset", "findings")(Findings)
    flags = ["--data.dataset=findings", '--model.backbone_options={"width": 4, "blocks": 1}']
    run = fit(backbone="resnet1d", heads=HEADS, flags=flags)
    for head in ecgflow.load(run).heads:
        assert_exports(cli, run, head)
    assert opened(run / "model.onnx")[1]["multilabel"] is True


def test_hht_is_refused_only_where_the_head_needs_it(cli, fit):
    heads = ["logistic", {"name": "logistic", "label": "raw", "tap": "signal"}]
    run = fit([{"name": "hht", "rows": 4, "sifts": 1}], heads=heads)
    assert_refused(cli, run, "the pipeline step 'hht'", "sifting")
    assert_exports(cli, run, "raw")


def test_plug_in_heads_are_tried_and_named(cli, fit):
    ecgflow.register("head", "dummy")(lambda: DummyClassifier())
    ecgflow.register("head", "bayes")(lambda: GaussianNB(var_smoothing=30))
    run = fit(backbone="cnn1d", heads=["dummy", "bayes"], tap="signal")
    assert_refused(cli, run, "the head 'dummy'", "--head softmax")
    assert "Head: bayes" in cli("export", run, "--head=bayes").out


class Lambda(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        return self.function(inputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "data-dependent"),
        (
            lambda x: torch.stack(x.unbind()),
            "static shape" if torch.__version__ >= "2.10" else "Constraints violated",
        ),
        # Every probability stays 0 or 1, so only the logits show these two.
        (lambda x: x * (1.01 if torch.compiler.is_exporting() else 1), "differs from the run's"),
        (lambda x: x * (torch.nan if torch.compiler.is_exporting() else 1), "by inf"),
    ],
    ids=["untraceable", "fixed-batch", "different", "nan"],
)
def test_a_backbone_that_fails_or_differs_is_named(cli, fit, layer, reason):
    @ecgflow.register("backbone", "odd")
    def odd(input_shape, num_classes):
        saturate = Lambda(lambda logits: logits + torch.tensor([1000.0, 0, 0]))
        return torch.nn.Sequential(linear(input_shape, num_classes), saturate, Lambda(layer))

    assert_refused(cli, fit(backbone="odd"), "the backbone 'odd'", reason)


@pytest.mark.parametrize("everywhere", [False, True])
def test_rounding_at_a_threshold_is_excused_only_in_few_windows(cli, fit, everywhere):
    def stump():
        return DecisionTreeClassifier(max_depth=1)

    def nudged(windows):
        windows = torch.cat([windows[..., :1] * 0, windows[..., 1:]], -1)
        return windows + 1e-5 * torch.compiler.is_exporting()

    stump.trusted_types = ("sklearn.tree._tree.Tree",)
    ecgflow.register("head", "stump")(stump)
    ecgflow.register("transform", "nudged")(lambda: Lambda(nudged))
    run = RunFolder(fit(["nudged"], heads=["stump"]))
    head = skops.io.load(run.heads / "stump.skops", trusted=list(stump.trusted_types))
    sample = trial_windows(run, run.read_description())[0, 0, 1]
    head.tree_.feature[0], head.tree_.threshold[0] = (0, 0) if everywhere else (1, sample)
    skops.io.dump(head, run.heads / "stump.skops")
    if everywhere:
        assert_refused(cli, run.path, "the model as a whole", "differs from the run's")
    else:
        assert "1 window(s) so near a threshold" in cli("export", run.path).out


def test_only_an_earlier_export_is_replaced(cli, fit):
    run = fit(heads=["logistic"])
    assert cli("export", run).status == 0
    foreign = onnx.load(run / "model.onnx")
    foreign.producer_name = "another program"
    onnx.save(foreign, run / "foreign.onnx")
    for name in ("foreign.onnx", "metrics.json", "heads"):
        assert_refused(cli, run, "not an earlier export", flags=["--out", run / name])


def test_a_missing_extra_gives_the_install_command(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skl2onnx", None)
    assert_refused(cli, tmp_path, "skl2onnx", "pip install 'ecgflow[onnx]'")


@pytest.mark.slow
def test_only_stft_needs_a_torchaudio_that_fits_torch(fit, tmp_path):
    run = fit(["cwt", {"name": "image", "size": 8}], heads=["logistic"])
    (tmp_path / "site").mkdir()
    (tmp_path / "site/torchaudio.py").write_text("raise OSError('undefined symbol: _ZN3c10')")
    program = f"""
from ecgflow.cli.main import main
print(main(["export", {str(run)!r}]), main(["fit", "-c", "oznet-stft"]))
"""
    result = python("-c", program, site=tmp_path / "site")
    assert result.out.endswith("0 2\n"), result.err
    assert "pip install --force-reinstall torch torchaudio" in result.err
