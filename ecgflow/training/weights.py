"""Putting ImageNet weights into a backbone, from a hub or from a file."""

import hashlib
import itertools
import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ecgflow.backbones.transfer import ImageNetBackbone, new_layers
from ecgflow.datasets.http import DownloadError, Server, require_online
from ecgflow.errors import EcgflowError, abridged
from ecgflow.registry import TIMM
from ecgflow.utils.files import atomic

_log = logging.getLogger(__name__)

IMAGENET = "imagenet"
_FROM_SCRATCH = "--model.weights null --model.frozen false"


def load_weights(backbone: nn.Module, name: str, source: str) -> None:
    """`source` is `imagenet`, or the path of the published file."""
    if not isinstance(backbone, ImageNetBackbone):
        raise EcgflowError(
            f"No ImageNet weights are published for {name}. Train it from scratch with "
            f"{_FROM_SCRATCH}."
        )
    if len(backbone.mean) != 3:
        raise EcgflowError(
            f"ImageNet weights take 3 channels, but data.pipeline gives {len(backbone.mean)}. Use "
            f"one lead and the colormap jet or gray, or train from scratch with {_FROM_SCRATCH}."
        )
    file = None if source == IMAGENET else Path(source).expanduser()
    if file and not file.is_file():
        raise EcgflowError(f"There is no file {file}. model.weights is imagenet, a file or null.")
    load = _load_timm if name.startswith(TIMM) else _load_torchvision
    try:
        file = load(backbone, file)
    except DownloadError as error:
        raise EcgflowError(
            f"The ImageNet weights of {name} cannot be had: {error}.\n"
            "Download that file elsewhere and give it with --model.weights FILE, or train from "
            f"scratch with {_FROM_SCRATCH}."
        ) from error
    _log.info("%s starts from %s", name, file)


def require_unscaled_images(steps: list[str]) -> None:
    before = list(itertools.takewhile(lambda step: step != "image", steps))
    rest = steps[len(before) :]
    if not rest or {"center", "zscore", "extreme-value"} & set(rest):
        raise EcgflowError(
            "ImageNet weights bring their own normalisation, for images from 0 to 1. End "
            "data.pipeline with `image`, and remove any scaling such as `center` after it. "
            f"With default options, that is --data.pipeline '[{', '.join([*before, 'image'])}]'."
        )


def _load_torchvision(backbone: Any, file: Path | None) -> Path:
    file = file or _fetch(backbone.published.url, has_checksum=True)
    stored, state = _read_tensors(file), backbone.net.state_dict(keep_vars=True)
    new = {id(tensor) for layer in new_layers(backbone) for tensor in layer.parameters()}
    needed = [key for key, tensor in state.items() if id(tensor) not in new]
    if unfit := [k for k in needed if getattr(stored.get(k), "shape", None) != state[k].shape]:
        raise EcgflowError(
            f"{file} does not hold this backbone's weights: {abridged(unfit, 3)} are missing or of "
            f"another shape. The published file is {backbone.published.url}."
        )
    backbone.net.load_state_dict({key: stored[key] for key in needed}, strict=False)
    preset = backbone.published.transforms()
    backbone.normalise_with(preset.mean, preset.std)
    return file


def _read_tensors(file: Path) -> dict[str, Tensor]:
    try:
        if file.suffix == ".safetensors":
            from safetensors.torch import load_file

            return load_file(file)
        return dict(torch.load(file, map_location="cpu", weights_only=True))
    except Exception as error:  # A damaged file fails in many ways.
        raise EcgflowError(f"{file} is damaged, or is not a state dict of tensors.") from error


def _fetch(url: str, has_checksum: bool = False) -> Path:
    """Into torch's own cache, so that torchvision, timm and ecgflow share one copy."""
    folder, _, name = url.rpartition("/")
    file = Path(torch.hub.get_dir(), "checkpoints", name)
    if file.is_file():
        return file
    require_online(url)
    mirror = os.environ.get("ECGFLOW_WEIGHTS_URL", "").rstrip("/")
    with (
        Server(mirror or folder) as server,
        atomic(file) as scratch,
        scratch.open("w+b") as target,
        tqdm(desc=name, unit="B", unit_scale=True, leave=False, disable=None) as progress,
    ):
        server.on_bytes = progress.update
        try:
            server.fetch(name, target)
        except DownloadError as error:
            raise DownloadError(f"{error}. They are published as {url}") from error
        target.seek(0)
        # A name of torchvision's ends with the start of the file's SHA-256.
        digest = hashlib.file_digest(target, "sha256").hexdigest()
        if has_checksum and not digest.startswith(file.stem.rpartition("-")[2]):
            raise DownloadError(f"what arrived has another SHA-256 than {url}")
    return file


def _load_timm(backbone: Any, file: Path | None) -> Path:
    import timm

    published = backbone.published
    if file is None:
        if not (published and (published.hf_hub_id or published.url)):
            raise EcgflowError(
                f"timm publishes no weights for {backbone.model}. Give --model.weights FILE, or "
                f"train from scratch with {_FROM_SCRATCH}."
            )
        if published.hf_hub_id:
            file = _fetch_from_hub(published.hf_hub_id, published.hf_hub_filename)
        else:
            file = _fetch(published.url)
    if file.suffix != ".npz":
        _read_tensors(file)  # Older releases of timm would unpickle whatever the file holds.
    # timm's own loader renames old keys, and resizes position embeddings. It keeps its classifier
    # here, because without one it would let any other missing weight pass too.
    arguments = {key: value for key, value in backbone.arguments.items() if key != "num_classes"}
    source = {"file": str(file), "custom_load": file.suffix == ".npz"}
    try:
        loaded = timm.create_model(
            backbone.model, pretrained=True, pretrained_cfg_overlay=source, **arguments
        )
        state = loaded.state_dict()
        backbone.net.load_state_dict({key: state[key] for key in backbone.net.state_dict()})
    except Exception as error:  # A damaged or foreign file fails in many ways.
        raise EcgflowError(
            f"{file} does not hold the weights of timm's {backbone.model} ({type(error).__name__})."
        ) from error
    config: Any = loaded.pretrained_cfg
    backbone.normalise_with(config["mean"], config["std"])
    return file


def _fetch_from_hub(repository: str, name: str | None) -> Path:
    import huggingface_hub

    name = name or "model.safetensors"
    if isinstance(cached := huggingface_hub.try_to_load_from_cache(repository, name), str):
        return Path(cached)
    what = f"{name} of {repository} on the Hugging Face hub"
    require_online(what)
    try:
        return Path(huggingface_hub.hf_hub_download(repository, name))
    except Exception as error:  # The hub's errors share no base class.
        raise DownloadError(f"fetching {what} failed ({type(error).__name__})") from error
