"""The options of a backbone or a loss that a later config or a flag has replaced."""

import inspect
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from ecgflow import registry
from ecgflow.config.flags import flag_value
from ecgflow.errors import EcgflowError

_log = logging.getLogger(__name__)


def without_stale_options(
    contents: list[dict[str, Any]], flags: Sequence[str]
) -> list[dict[str, Any]]:
    """They stay only if the new part takes every one of them."""
    models = [dict(content.get("model") or {}) for content in contents]
    for kind in ("backbone", "loss"):
        key, named = f"{kind}_options", [model[kind] for model in models if kind in model]
        final = flag_value(flags, f"model.{kind}") or (named or [None])[-1]
        for model in models:
            is_stale = model.get(kind, final) != final and isinstance(model.get(key), dict)
            if is_stale and not _takes(kind, str(final), model[key]):
                _log.info("The %s of %s are not used for %s", key, model[kind], final)
                del model[key]
    pairs = zip(contents, models, strict=True)
    return [content | {"model": model} if model else content for content, model in pairs]


def _takes(kind: str, name: str, options: Mapping[str, Any]) -> bool:
    try:
        factory = registry.find(kind, name)
        registry.check_option_names(factory, options, name)
    except EcgflowError:  # An unknown name is reported when it is used.
        return False
    # timm's take any keyword, and fail later.
    named = inspect.signature(factory).parameters
    return not name.startswith(registry.TIMM) or set(options) <= set(named)
