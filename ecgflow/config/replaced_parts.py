"""The options of a backbone, a loss or an explainer that a later config or a flag has replaced."""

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
    for section, kind in (("model", "backbone"), ("model", "loss"), ("explain", "explainer")):
        parts = [dict(content.get(section) or {}) for content in contents]
        key, named = f"{kind}_options", [part[kind] for part in parts if kind in part]
        final = flag_value(flags, f"{section}.{kind}") or (named or [None])[-1]
        owner = final
        for part in parts:
            owner = part.get(kind, owner)
            if owner == final or not isinstance(options := part.get(key), dict):
                continue
            # Options that neither part takes are a mistake, which is reported later.
            are_owners = kind in part or _takes(kind, str(owner), options)
            if are_owners and not _takes(kind, str(final), options):
                if final not in (None, "null", "none"):
                    _log.info("The %s of %s are not used for %s", key, owner, final)
                del part[key]
        pairs = zip(contents, parts, strict=True)
        contents = [each | {section: part} if each.get(section) else each for each, part in pairs]
    return contents


def _takes(kind: str, name: str, options: Mapping[str, Any]) -> bool:
    try:
        factory = registry.find(kind, name)
        registry.check_option_names(factory, options, name)
    except EcgflowError:  # An unknown name is reported when it is used.
        return False
    # timm's take any keyword, and fail later.
    named = inspect.signature(factory).parameters
    return not name.startswith(registry.TIMM) or set(options) <= set(named)
