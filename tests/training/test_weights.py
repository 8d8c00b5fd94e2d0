"""ImageNet weights, mostly random tensors in the published layouts, from files and loopback."""

import hashlib
import types
from dataclasses import replace
from http.server import BaseHTTPRequestHandler

import pytest
import safetensors.torch
import timm
import torch
import torchvision
from helpers import TINY, fitted_tensors, python, serving, simulated_paths

import ecgflow
from ecgflow.backbones.torchvision_models import SqueezeNet
from ecgflow.training.weights import load_weights

FIT = ["fit", "-c", "demo.yaml", *TINY, "--data.pipeline=[cwt, image]", "--out=run"]
IMAGES = torch.rand(2, 3, 64, 64)
IMAGENET_NORMAL = torchvision.transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


class Hub(BaseHTTPRequestHandler):
    """Serves `server.content` under any name, with the headers that Hugging Face sends."""

    def do_HEAD(self):
        self.server.asked.append(self.path)
        self.send_response(200)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.send_header("ETag", '"abc"')
        self.send_header("X-Repo-Commit", "0" * 40)
        self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    with serving(Hub) as server:
        server.asked = []
        for variable in ("ECGFLOW_WEIGHTS_URL", "HF_ENDPOINT"):
            monkeypatch.setenv(variable, server.url)
        for variable in ("TORCH_HOME", "HF_HOME"):
            monkeypatch.setenv(variable, str(tmp_path / variable))
        monkeypatch.setenv("ECGFLOW_OFFLINE", "0")
        monkeypatch.setenv("HF_HUB_OFFLINE", "0")
        yield server


def loaded(name, source):
    backbone = ecgflow.create("backbone", name, input_shape=(3, 64, 64), num_classes=3).eval()
    load_weights(backbone, name, str(source))
    return backbone


@pytest.mark.parametrize(
    ("name", "reference"),
    [("alexnet", "alexnet"), ("squeezenet", "squeezenet1_1"), ("vgg16-custom", "vgg16")],
)
def test_a_local_file_gives_torchvisions_features_on_normalised_input(name, reference, tmp_path):
    published = torchvision.models.get_model(reference).eval()
    state = published.state_dict()
    if reference == "vgg16":  # Half a gigabyte that is not used.
        state = {key: value for key, value in state.items() if key.startswith("features")}
    # The published files predate torch's zip format.
    torch.save(state, tmp_path / "weights.pth", _use_new_zipfile_serialization=False)
    backbone, seen = loaded(name, tmp_path / "weights.pth"), []
    backbone.net.features.register_forward_hook(lambda *call: seen.append(call[2]))
    backbone(IMAGES)
    expected = published.features(IMAGENET_NORMAL(IMAGES))
    torch.testing.assert_close(seen[0], expected, atol=1e-4, rtol=1e-3)
    if name == "alexnet":
        assert torch.equal(backbone.net.classifier[4].weight, published.classifier[4].weight)


def test_timm_weights_come_with_their_own_normalisation(tmp_path):
    published = timm.create_model("test_resnet").eval()
    safetensors.torch.save_file(published.state_dict(), tmp_path / "model.safetensors")
    backbone = loaded("timm/test_resnet", tmp_path / "model.safetensors")
    published.reset_classifier(0)
    assert published.pretrained_cfg["mean"] == (0.5, 0.5, 0.5)
    expected = published((IMAGES - 0.5) / 0.5)
    torch.testing.assert_close(backbone.net(backbone.normalised(IMAGES)), expected)


def test_a_run_keeps_frozen_weights_and_opens_without_their_file(cli, tmp_path):
    state = torchvision.models.squeezenet1_1().state_dict()
    torch.save(state, tmp_path / "weights.pth")
    flags = ["--model.backbone=squeezenet", "--model.weights=weights.pth", "--model.frozen=true"]
    result = cli(*FIT, *flags)
    assert result.status == 0, result.err
    kept = fitted_tensors(tmp_path / "run")
    assert torch.equal(kept["backbone.net.features.0.weight"], state["features.0.weight"])
    assert kept["backbone.mean"].flatten().tolist() == pytest.approx(IMAGENET_NORMAL.mean)
    (tmp_path / "weights.pth").unlink()
    assert cli("test", "run").out in result.out.replace("\n\nRun folder", "\nRun folder")
    assert cli("predict", "run", simulated_paths()["simulated/arr01"]).status == 0


def test_torchvision_weights_are_fetched_once_and_checked(hub, tmp_path, monkeypatch):
    state = torchvision.models.squeezenet1_1().state_dict()
    torch.save(state, tmp_path / "served")
    hub.content = (tmp_path / "served").read_bytes()
    with pytest.raises(ecgflow.EcgflowError, match="another SHA-256"):
        loaded("squeezenet", "imagenet")
    assert hub.asked == ["/squeezenet1_1-b8a52dc0.pth"]
    assert not list(tmp_path.glob("TORCH_HOME/**/*.pth"))

    url = f"{hub.url}/net-{hashlib.sha256(hub.content).hexdigest()[:8]}.pth"
    published = types.SimpleNamespace(url=url, transforms=SqueezeNet.published.transforms)
    monkeypatch.setattr(SqueezeNet, "published", published)
    for offline in ("0", "1"):
        monkeypatch.setenv("ECGFLOW_OFFLINE", offline)
        weight = loaded("squeezenet", "imagenet").net.features[0].weight
        assert torch.equal(weight, state["features.0.weight"])
    assert len(hub.asked) == 2


@pytest.mark.slow
def test_timm_weights_are_fetched_from_the_hub(hub, tmp_path):
    state = timm.create_model("test_resnet").state_dict()
    hub.content = safetensors.torch.save(state)
    flags = ["--model.backbone=timm/test_resnet", "--model.weights=imagenet", "--model.frozen=true"]
    # A new process, because the hub's library reads its address when it is imported.
    result = python("-m", "ecgflow", *FIT, *flags)
    assert result.status == 0, result.err
    assert any(path.endswith("/resolve/main/model.safetensors") for path in hub.asked)
    kept = fitted_tensors(tmp_path / "run")["backbone.net.conv1.0.weight"]
    assert torch.equal(kept, state["conv1.0.weight"])


def test_timm_weights_that_have_only_a_url_are_fetched(hub, tmp_path, monkeypatch):
    state, real = timm.create_model("test_resnet").state_dict(), timm.models.get_pretrained_cfg
    torch.save(state, tmp_path / "served")
    hub.content, address = (tmp_path / "served").read_bytes(), f"{hub.url}/v1/test-300e.pth.tar"
    monkeypatch.setattr(
        timm.models,
        "get_pretrained_cfg",
        lambda name: replace(real(name), hf_hub_id=None, url=address),
    )
    weight = loaded("timm/test_resnet", "imagenet").net.conv1[0].weight
    assert torch.equal(weight, state["conv1.0.weight"])
    assert hub.asked == ["/test-300e.pth.tar"]


AGAINST_TIMM = """
import sys, timm, torch, ecgflow
from ecgflow.training.weights import load_weights

images = torch.rand(2, 3, 224, 224)
for name in ("resnet18.a1_in1k", "resnet50.a1_in1k"):
    ours = ecgflow.create("backbone", f"timm/{name}", input_shape=(3, 224, 224), num_classes=3)
    try:
        load_weights(ours, f"timm/{name}", "imagenet")
    except ecgflow.EcgflowError as error:
        sys.exit(str(error))
    theirs = timm.create_model(name, pretrained=True).eval()
    config = timm.data.resolve_model_data_config(theirs)
    ours.output = theirs.fc
    normalise = timm.data.create_transform(**config).transforms[-1]
    torch.testing.assert_close(ours.eval()(images), theirs(normalise(images)), atol=1e-3, rtol=0)
"""


@pytest.mark.slow
def test_the_published_resnets_give_timms_own_logits(real_hub):
    result = python("-c", AGAINST_TIMM, **real_hub)
    if "on the Hugging Face hub failed" in result.err:
        pytest.skip("the Hugging Face hub cannot be reached")
    assert result.status == 0, result.err


class Loud:
    def __reduce__(self):
        return print, ("unpickled",)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["squeezenet", "imagenet"], "--model.weights FILE, or train from scratch"),
        (["timm/test_resnet", "imagenet"], "--model.weights FILE, or train from scratch"),
        (["squeezenet", "absent.pth"], "There is no file absent.pth"),
        (["squeezenet", "other.pth"], "does not hold this backbone's weights"),
        (["timm/test_resnet", "other.pth"], "does not hold the weights"),
        (["squeezenet", "object.pth"], "not a state dict of tensors"),
        (["timm/test_resnet", "object.pth"], "not a state dict of tensors"),
        (["oznet", "imagenet"], "No ImageNet weights are published"),
        (["squeezenet", "imagenet", "--data.pipeline=[cwt, image, center]"], "such as `center`"),
        (["squeezenet", "imagenet", "--data.leads=[II, V1]"], "take 3 channels"),
    ],
)
def test_weights_that_cannot_be_had_stop_the_run(cli, tmp_path, flags, message):
    torch.save({"features.0.weight": torch.ones(3)}, tmp_path / "other.pth")
    torch.save({"features.0.weight": Loud()}, tmp_path / "object.pth")
    result = cli(*FIT, "--model.backbone", flags[0], "--model.weights", *flags[1:])
    assert result.status == 2
    assert message in result.err
    assert "unpickled" not in result.err
    assert not (tmp_path / "run").exists()
