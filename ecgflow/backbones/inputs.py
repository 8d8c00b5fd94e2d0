"""Refusing an input or an option that a backbone cannot work with."""

from ecgflow.errors import EcgflowError


def require_images(name: str, input_shape: tuple[int, ...], smallest: int) -> None:
    if len(input_shape) == 3 and min(input_shape[1:]) >= smallest:
        return
    fix = "Put `cwt` and `image` in data.pipeline, or use cnn1d or lstm on the signal."
    if len(input_shape) == 3:
        fix = "End data.pipeline with an `image` of that size."
    raise EcgflowError(
        f"{name} takes images (channels, height, width) of at least {smallest} x {smallest}, but "
        f"its input has the shape {tuple(input_shape)}. {fix}"
    )


def require_signals(name: str, input_shape: tuple[int, ...], shortest: int) -> None:
    if len(input_shape) != 2:
        raise EcgflowError(
            f"{name} takes signals (leads, time), but its input has the shape "
            f"{tuple(input_shape)}. Remove cwt, stft, hht and image from data.pipeline, or use a "
            "backbone for images."
        )
    if input_shape[1] < shortest:
        raise EcgflowError(
            f"{name} needs {shortest} samples or more, not {input_shape[1]}. Raise data.window."
        )


def require_rate(name: str, dropout: float) -> None:
    if not 0 <= dropout < 1:
        raise EcgflowError(f"{name}'s dropout must be from 0 to below 1, but is {dropout}.")
