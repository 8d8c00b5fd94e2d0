"""LightningCLI over our one model and one DataModule."""

import argparse
import copy
import inspect
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any, Literal, NoReturn, get_args

import yaml
from jsonargparse import ArgumentError
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.cli import ArgsType, LightningArgumentParser, LightningCLI
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ecgflow.backbones.taps import tap_names
from ecgflow.config.flags import separate_item_flags, separate_trainer_flags
from ecgflow.config.key_names import unknown_key
from ecgflow.config.lightning_names import require_our_lightning
from ecgflow.config.parent import with_parent
from ecgflow.config.replaced_parts import without_stale_options
from ecgflow.config.sources import find_config, read_config, read_value
from ecgflow.config.task_settings import can_be_explained, heads_for, monitor_for
from ecgflow.config.trust import require_no_foreign_code
from ecgflow.config.type_errors import in_plain_words
from ecgflow.config.yaml_limits import check_texts
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError, require_positive
from ecgflow.explain.settings import ExplainSettings
from ecgflow.heads.head import Head, resolve_heads
from ecgflow.runs.pretrained import portable_name
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.callbacks.sklearn_heads import SklearnHeads
from ecgflow.training.module import ECGModule
from ecgflow.training.trainers import as_list, with_environment
from ecgflow.training.weights import IMAGENET

Layer = str | dict[str, Any]  # A config by its name, or its content.

_SECTIONS = {
    "data": ECGDataModule,
    "model": ECGModule,
    "explain": ExplainSettings,
    "trainer": Trainer,
}
_Monitor = Literal[
    "val_balanced_accuracy",
    "val_accuracy",
    "val_macro_f1",
    "val_loss",
    "val_mae",
    "val_rmse",
    "val_r2",
    "val_dice",
]
DEVICE_KEYS = ("trainer.accelerator", "trainer.devices", "trainer.num_nodes", "trainer.strategy")
_TRAINER_DEFAULTS = {
    "devices": 1,
    "max_epochs": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}


@dataclass
class Experiment:
    """What a config describes, checked and instantiated. No data has been touched yet."""

    name: str
    settings: dict[str, Any]
    model: ECGModule
    data: ECGDataModule
    heads: list[Head]
    explain: ExplainSettings
    trainer: Trainer
    trainer_arguments: dict[str, Any]

    @property
    def seed(self) -> int:
        return self.settings["seed_everything"]

    @property
    def monitor(self) -> str:
        return self.settings["monitor"]

    @property
    def patience(self) -> int | None:
        return self.settings["patience"]

    @property
    def calibrate(self) -> bool:
        return self.settings["calibrate"]

    @property
    def report(self) -> bool:
        return self.settings["report"]

    def sklearn_heads(self, folder: Path | None) -> SklearnHeads:
        entries = [head.to_entry() for head in self.heads]
        return SklearnHeads(
            entries, folder, calibrate=self.calibrate, seed=self.seed, keep_existing=True
        )

    def add_to_trainer(self, callbacks: Any, logger: Any) -> None:
        """Objects, beside those that the config names. False switches logging off."""
        for key, given, kind in (("callbacks", callbacks, Callback), ("logger", logger, Logger)):
            if strays := [each for each in as_list(given) if not isinstance(each, kind)]:
                raise EcgflowError(
                    f"{key} takes instances of pytorch_lightning's {kind.__name__}, but has "
                    f"{strays[0]!r}. Those of lightning.pytorch are other classes."
                )
            if own := as_list(given):
                self.trainer_arguments[key] = [*as_list(self.trainer_arguments[key]), *own]
        if logger is False:
            self.trainer_arguments["logger"] = False

    def resolved_yaml(self) -> str:
        """The config with every default written out, those of registered components too."""
        settings = copy.deepcopy(self.settings)
        settings["data"]["dataset"] = self.data.dataset_component.name
        settings["data"]["dataset_options"] = self.data.dataset_component.options
        settings["data"]["pipeline"] = self.data.pipeline.description
        if backbone := self.model.backbone_component:
            settings["model"]["backbone_options"] = backbone.options
        if settings["model"]["loss"]:
            settings["model"]["loss_options"] = self.model.loss_component.options
        settings["heads"] = [head.to_entry() for head in self.heads]
        settings["explain"] = self.explain.to_entry()
        # Last, and without what is unset, so that it survives Lightning dropping an argument.
        trainer = settings.pop("trainer")
        settings["trainer"] = {
            key: value
            for key, value in trainer.items()
            if value is not None or key in _TRAINER_DEFAULTS
        }
        return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)


@quiet_lightning()
def parse_experiment(configs: Sequence[Layer], flags: Sequence[str] = ()) -> Experiment:
    """Later configs override earlier ones, and flags override them all."""
    contents = [content_of(config) for config in configs]
    check_keys(contents, flags)
    cli = _parsed(without_stale_options(with_parent(contents, flags), flags), flags)
    model, data, explain = cli.model, cli.datamodule, cli.config_init["explain"]
    data.task.require_trainable()
    model.build(data.inputs, data.input_shape)
    entries = heads_for(data.task, cli.config["heads"] or [], _are_heads_meant(contents, flags))
    heads = resolve_heads(entries, tap_names(model.backbone)[0], data.task)
    given = set(_given_keys(contents, flags))
    if explain.component and not can_be_explained(data.task, explain.component.name, given):
        explain.component = None
    settings = yaml.safe_load(cli.parser.dump(cli.config, skip_unset=False))
    settings["monitor"] = monitor_for(data.task, settings["monitor"])
    name = find_config(configs[0])[1] if configs and isinstance(configs[0], str) else "run"
    if parent := settings["model"]["parent"]:
        name = f"{Path(parent).name}-tuned" if name == "run" else name
        settings["model"]["parent"] = portable_name(parent)
    if settings["data"]["root"]:  # So that the saved config works from any folder.
        settings["data"]["root"] = str(data.root.absolute())
    if (weights := settings["model"]["weights"]) and weights != IMAGENET:
        settings["model"]["weights"] = str(Path(weights).expanduser().absolute())
    return Experiment(
        name=name,
        settings=settings,
        model=model,
        data=data,
        heads=heads,
        explain=explain,
        trainer=cli.trainer,
        trainer_arguments=dict(vars(cli.config_init["trainer"])),
    )


def _are_heads_meant(contents: list[dict[str, Any]], flags: Sequence[str]) -> bool:
    """Whether they were named for this task: by a flag, or in a config that names the task too."""
    last: dict[str, Any] = next(
        (content for content in reversed(contents) if "heads" in content), {}
    )
    is_flagged = any(flag.partition("=")[0] in ("--heads", "--heads+") for flag in flags)
    return is_flagged or bool((last.get("data") or {}).get("task"))


@quiet_lightning()
def parse_trainer(configs: Sequence[Layer], flags: Sequence[str]) -> Trainer:
    """The section `trainer` alone, of a config that need not describe a whole run."""
    return _parsed_trainer(configs, flags).trainer


@quiet_lightning()
def parse_trainer_arguments(flags: Sequence[str]) -> dict[str, Any]:
    return dict(vars(_parsed_trainer([], flags).config_init["trainer"]))


def _parsed_trainer(configs: Sequence[Layer], flags: Sequence[str]) -> "_Cli":
    contents = [{k: v for k, v in content_of(each).items() if k == "trainer"} for each in configs]
    return _parsed(contents, separate_trainer_flags(flags)[1])


def _parsed(contents: list[dict[str, Any]], flags: Sequence[str]) -> "_Cli":
    check_keys(contents, flags)
    require_our_lightning(contents, flags)
    try:
        return _Cli([content for content in contents if content], flags)
    except EcgflowError:
        raise
    except (ArgumentError, MisconfigurationException, ValueError) as error:
        raise EcgflowError(in_plain_words(str(error))) from error


def default_settings() -> dict[str, Any]:
    return {"calibrate": False} | {
        section: {name: each.default for name, each in inspect.signature(owner).parameters.items()}
        for section, owner in _SECTIONS.items()
    }


def check_keys(configs: Sequence[Layer], flags: Sequence[str]) -> None:
    known = [
        *("seed_everything", "heads", "monitor", "patience", "calibrate", "report"),
        *(
            f"{s}.{name}"
            for s, owner in _SECTIONS.items()
            for name in inspect.signature(owner).parameters
        ),
    ]
    contents = [content_of(config) for config in configs]
    check_texts([contents, [w.partition("=")[2] if w.startswith("--") else w for w in flags]])
    for key in _given_keys(contents, flags):
        if key in ("base", "grid"):
            raise EcgflowError(f"A config with `{key}` describes many runs. Use `ecgflow sweep`.")
        if not any(key == name or key.startswith(f"{name}.") for name in known):
            raise unknown_key(key, [*_SECTIONS], known)


def wants_report(configs: Sequence[Layer], flags: Sequence[str]) -> bool:
    """The key `report` alone, of a config that need not describe a whole run."""
    given = [content["report"] for content in map(content_of, configs) if "report" in content]
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--report", nargs="?", type=read_value, default=[True, *given][-1])
    return bool(parser.parse_known_args(flags)[0].report)


def content_of(config: Layer) -> dict[str, Any]:
    if not isinstance(config, str):
        return config
    path = find_config(config)[0]
    require_no_foreign_code(path, content := read_config(path))
    return content


def _given_keys(configs: list[dict[str, Any]], flags: Sequence[str]) -> Iterator[str]:
    for config in configs:
        for key, value in config.items():
            if key not in _SECTIONS:
                yield str(key)
            elif isinstance(value, dict):
                yield from (f"{key}.{inner}" for inner in value)
            else:
                raise EcgflowError(f"{key} must hold indented keys, but is {value!r}.")
    for flag in flags:
        key = flag.partition("=")[0].removeprefix("--").removesuffix("+")
        if flag.startswith("--") and key not in (*_SECTIONS, "help"):
            yield key


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ArgumentError(None, message) from ex


class _Cli(LightningCLI):
    def __init__(self, configs: list[dict[str, Any]], flags: Sequence[str]) -> None:
        self._configs = configs
        self._flags, self._item_flags = separate_item_flags(flags)
        super().__init__(
            ECGModule,
            ECGDataModule,
            run=False,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_class=_Parser,
            parser_kwargs={"prog": "ecgflow fit", "allow_abbrev": False, "print_config": None},
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--heads",
            type=list[str | dict[str, Any]] | None,
            help="scikit-learn heads to fit on the trained backbone's features.",
        )
        parser.add_argument(
            "--monitor",
            type=_Monitor | None,
            help="What picks the best epoch. By default val_balanced_accuracy, val_r2 or val_dice.",
        )
        parser.add_argument(
            "--patience",
            type=int | None,
            help="Stop after this many validations without a better score.",
        )
        parser.add_argument(
            "--calibrate",
            type=bool,
            default=False,
            help="Fit each head's temperature on the validation split.",
        )
        parser.add_class_arguments(ExplainSettings, "explain")
        parser.add_argument("--report", type=bool, default=True, help="Write report.html.")

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        # Read by us, for byte-order marks and repeated keys, and handed on as text.
        texts = [f"--config={json.dumps(config, default=str)}" for config in self._configs]
        self.config = parser.parse_args([*texts, *self._flags])
        for flag in self._item_flags:
            self.config[flag.key] = flag.applied_to(self.config[flag.key])
        self._check_values()

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        # This Trainer checks the settings and starts the ranks. It would change what it is given.
        strategy = copy.deepcopy(self.config_init["trainer"]["strategy"])
        plugins = with_environment(vars(self.config_init["trainer"]))
        return super().instantiate_trainer(
            **kwargs, callbacks=None, strategy=strategy, plugins=plugins
        )

    def _check_values(self) -> None:
        """jsonargparse lets null pass for any key, and a seed that is no number cannot be kept."""
        seed = self.config["seed_everything"]
        if type(seed) is not int or not 0 <= seed < 2**32:
            raise EcgflowError(f"seed_everything must be from 0 to 4294967295, but is {seed}.")
        require_positive(patience=self.config["patience"])
        required = ["calibrate", "report"] + [
            f"{section}.{name}"
            for section, owner in _SECTIONS.items()
            for name, parameter in inspect.signature(owner).parameters.items()
            if NoneType not in get_args(parameter.annotation)
        ]
        for key in required:
            if self.config[key] is None:
                raise EcgflowError(f"{key} has no value. Give one, or remove the key.")
