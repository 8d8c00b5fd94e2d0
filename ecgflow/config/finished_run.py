"""The parts of a config that apply to a finished run: other data to test on, or other heads."""

import logging
from collections.abc import Sequence
from typing import Any

from pytorch_lightning import Trainer

from ecgflow.config.experiment import DEVICE_KEYS, Layer, parse_trainer_arguments
from ecgflow.config.flags import separate_item_flags
from ecgflow.config.sources import find_config, read_config, read_value
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError, abridged, unknown_name
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.trainers import testing_trainer
from ecgflow.utils.components import checked_options

_log = logging.getLogger(__name__)

# Which recordings and windows. Rate, length and pipeline are the run's.
_SOURCE_KEYS = (
    *("dataset", "dataset_options", "root", "leads", "split", "seed", "spacing"),
    *("signals_per_class", "windows_per_class", "windows_per_signal"),
)


def other_data(config: Layer | None, flags: Sequence[str]) -> dict[str, Any]:
    """The keys of `data` that choose what to test on."""
    given: dict[str, Any] = {}
    if config:
        name = config if isinstance(config, str) else "The config"
        content = read_config(find_config(config)[0]) if isinstance(config, str) else config
        section = content.get("data")
        if not isinstance(section, dict) or not section:
            raise EcgflowError(f"{name} must have a `data` section that names what to test on.")
        given = checked_options(ECGDataModule, section, f"{name}, data")
        if unused := [key for key in given if key not in _SOURCE_KEYS]:
            _log.info("The run's own settings replace data.%s", abridged(unused, len(unused)))
    for key, text in _pairs(flags):
        name, _, option = key.removeprefix("data.").partition(".")
        if not key.startswith("data.") or name not in _SOURCE_KEYS:
            raise unknown_name("flag", f"--{key}", [f"--data.{name}" for name in _SOURCE_KEYS])
        if name == "split" and text != "official":
            raise EcgflowError("A test splits nothing. Its --data.split can only be official.")
        value = read_value(text)
        given[name] = {**(given.get(name) or {}), option: value} if option else value
    source = {key: value for key, value in given.items() if key in _SOURCE_KEYS}
    return checked_options(ECGDataModule, source, "data")


@quiet_lightning()
def trainer_for_a_test(flags: Sequence[str]) -> Trainer:
    for key, _ in _pairs(flags):
        if key not in DEVICE_KEYS:
            raise unknown_name("flag", f"--{key}", [f"--{name}" for name in DEVICE_KEYS])
    return testing_trainer(parse_trainer_arguments(flags))


def other_heads(current: list[Any], config: str | None, flags: Sequence[str]) -> list[Any]:
    """The run's heads, or a config's, as `--heads` and `--heads.LABEL.OPTION` change them."""
    heads: Any = read_config(find_config(config)[0]).get("heads") if config else current
    plain, item_flags = separate_item_flags(flags)
    for key, text in _pairs(plain):
        if key != "heads":
            raise unknown_name("flag", f"--{key}", ["--heads", "--heads.LABEL.OPTION"])
        heads = read_value(text if text.startswith(("[", "{")) else f"[{text}]")
    heads = heads if isinstance(heads, list) else [heads] if heads else []
    for flag in item_flags:
        if flag.key != "heads":
            raise EcgflowError(f"A refit changes only the heads, not {flag.key}.")
        heads = flag.applied_to(heads)
    return heads


def _pairs(flags: Sequence[str]) -> list[tuple[str, str]]:
    pairs, words = [], iter(flags)
    for word in words:
        flag, equals, attached = word.partition("=")
        value = attached if equals else next(words, None)
        if not flag.startswith("--") or value is None:
            raise EcgflowError(f"Unexpected argument {word!r}. Write a flag as --KEY VALUE.")
        pairs.append((flag.removeprefix("--"), value))
    return pairs
