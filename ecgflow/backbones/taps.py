"""Features from inside a backbone.

A backbone may have `taps`, a mapping from a tap's name to the submodule whose output it is. The
first is its default. Every backbone also has the tap `features`: the input of the last linear
layer that runs. Two taps need no network: `input` is the pipeline's output, and `signal` the raw
window. In a run with context, that follows every tap's values, and the tap `context` has it alone.
"""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from ecgflow.backbones.fusion import logits_of
from ecgflow.errors import EcgflowError, unknown_name

LAST_LINEAR_INPUT = "features"
CONTEXT = "context"
WITHOUT_NETWORK = ("input", "signal", CONTEXT)


class NoNetwork(nn.Module):
    """Stands in for the backbone of a run that has heads alone. It gives no logits."""

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.new_empty(len(inputs), 0)


def tap_names(backbone: nn.Module, has_context: bool = False) -> list[str]:
    given = [tap for tap in WITHOUT_NETWORK if has_context or tap != CONTEXT]
    if isinstance(backbone, NoNetwork):
        return given
    return list(dict.fromkeys([*getattr(backbone, "taps", {}), LAST_LINEAR_INPUT, *given]))


def forward_with_taps(
    backbone: nn.Module,
    inputs: Tensor,
    taps: Iterable[str],
    signal: Tensor | None = None,
    context: Tensor | None = None,
) -> tuple[Tensor, dict[str, Tensor]]:
    """The logits, and a [batch, features] tensor for each tap."""
    named: dict[str, str] = getattr(backbone, "taps", {})
    taps = list(taps)
    given = {"input": inputs, "signal": inputs if signal is None else signal}
    beside = [] if context is None or not context.shape[1] else [context]
    if beside:
        given[CONTEXT] = beside[0][:, :0]
    features = {t: given[t].flatten(1).clone() for t in taps if t in given and t not in named}

    def keep(tap: str, _: nn.Module, arguments: tuple[Tensor, ...], output: Tensor) -> None:
        # A copy, because a later in-place layer may overwrite the tensor.
        features[tap] = (output if tap in named else arguments[0]).flatten(1).clone()

    with ExitStack() as hooks:
        for tap in set(taps) - set(features):
            for module in _modules_of(backbone, tap, named):
                hooks.enter_context(module.register_forward_hook(partial(keep, tap)))
        logits = logits_of(backbone, inputs, context)
    for tap in taps:
        if tap not in features:
            raise EcgflowError(
                f"The tap {tap!r} gave nothing, because the backbone ran no "
                f"{named.get(tap, 'linear layer')}. Give the backbone `taps` that name layers it "
                "runs, or train without heads (--heads '[]')."
            )
    if beside:
        features = {tap: torch.cat([values, *beside], 1) for tap, values in features.items()}
    return logits, features


def _modules_of(backbone: nn.Module, tap: str, named: dict[str, str]) -> list[nn.Module]:
    if tap in named:
        try:
            return [backbone.get_submodule(named[tap])]
        except AttributeError as error:
            raise EcgflowError(f"The tap {tap!r} names no layer: {error}.") from None
    if tap == LAST_LINEAR_INPUT and not isinstance(backbone, NoNetwork):
        return [module for module in backbone.modules() if isinstance(module, nn.Linear)]
    if tap == CONTEXT:
        raise EcgflowError("The tap context needs a run with data.context, such as [hrv].")
    raise unknown_name("tap", tap, tap_names(backbone))
