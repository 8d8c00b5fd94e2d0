"""The settings that a fine-tuned run takes from its parent."""

import logging
from collections.abc import Sequence
from typing import Any

from ecgflow.config.flags import flag_value
from ecgflow.config.sources import find_config, read_config
from ecgflow.errors import EcgflowError
from ecgflow.runs.parent import Parent
from ecgflow.runs.pretrained import BundledRun
from ecgflow.training.fine_tuning import OLD_LR_FACTOR

_log = logging.getLogger(__name__)

Content = dict[str, Any]
_RECIPE: Content = {
    "optimizer": "adamw",
    "lr": 1e-3,
    "weight_decay": 0.01,
    "scheduler": "one-cycle",
}


def with_parent(contents: list[Content], flags: Sequence[str]) -> list[Content]:
    """The configs go above a usual recipe, and below what the parent's weights depend on.

    A config that names a parent and a backbone, as a run's own does, is complete.
    """
    models = [model for content in contents if "parent" in (model := content.get("model") or {})]
    name = flag_value(flags, "model.parent")
    if name is None and models and "backbone" not in models[-1]:
        name = models[-1]["parent"]
    if name in (None, "null", ""):
        return contents
    parent, given = Parent.open(str(name)), _merged(contents)
    if not (flag_value(flags, "data.dataset") or given["data"].get("dataset")):
        raise EcgflowError("Name the data to fine-tune on, as in --data.dataset labels.csv.")
    run = parent.description
    fixed = {
        "data": {key: getattr(run, key) for key in ("fs", "window", "resample", "context")}
        | {"pipeline": run.pipeline},
        "model": parent.network_settings | {"weights": None},
    }
    if len(run.window_settings.named_leads or ()) > 1:
        fixed["data"]["leads"] = run.leads
    replaced = [
        f"{section}.{key}"
        for section, own in fixed.items()
        for key, value in own.items()
        if given[section].get(key, value) != value
    ]
    if replaced:
        _log.info("The settings of %s replace the config's %s", name, ", ".join(replaced))
    task = flag_value(flags, "data.task") or given["data"].get("task")
    return [_usual(parent, keeps_task=task in (None, run.task.kind)), *contents, fixed]


def _usual(parent: Parent, keeps_task: bool) -> Content:
    run = parent.description
    data: Content = {"leads": run.leads or "each", "test_leads": run.test_leads, "pad": run.pad}
    data |= {"batch_size": min(run.batch_size, 64)}  # A small cohort needs the steps.
    if keeps_task:
        # Only what was changed, since the new data may give a heat map in place of stretches.
        usual, own = vars(type(run.task)(run.classes)), vars(run.task)
        options = {key: own[key] for key in run.task.options if own[key] != usual[key]}
        data |= {"task": run.task.kind, "task_options": options or None}
    folder = parent.folder
    config = read_config(
        find_config(folder.config_name)[0] if isinstance(folder, BundledRun) else folder.config
    )
    noise = (config.get("model") or {}).get("context_noise", 0.0)
    return {
        "data": data,
        "model": _RECIPE | {"context_noise": noise, "old_lr_factor": OLD_LR_FACTOR},
    }


def _merged(contents: list[Content]) -> dict[str, Content]:
    return {
        section: {k: v for content in contents for k, v in (content.get(section) or {}).items()}
        for section in ("data", "model")
    }
