"""A block of convolution, batch norm, max-pooling and ReLU as one step of autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ecgflow.kernels.fourier_conv import FourierConvolution
from ecgflow.kernels.norm_pool import NormPool
from ecgflow.kernels.patch_conv import PatchConvolution
from ecgflow.kernels.simd import LANES
from ecgflow.kernels.winograd_conv import WinogradConvolution
from ecgflow.utils.fast_paths import is_plain_tensor


def conv_block(images: Tensor, conv: nn.Conv2d, norm: nn.BatchNorm2d, pool: int) -> Tensor:
    """`max_pool2d(norm(conv(images)), pool, 2).relu()`, for square kernels at stride 1."""
    if images.shape[1] != conv.in_channels or conv.out_channels % LANES:
        raise ValueError(f"{conv} cannot take a batch of the shape {tuple(images.shape)} here.")
    weights = (conv.weight, conv.bias, norm.weight, norm.bias)
    with torch.autocast("cpu", enabled=False):
        return _Block.apply(images.float(), *weights, int(conv.padding[0]), norm, pool)


def _convolution_for(weight: Tensor, padding: int) -> Callable[[Tensor, Tensor, int], Any]:
    _, channels, side, _ = weight.shape
    if channels % LANES or side != 2 * padding + 1:
        return PatchConvolution
    return WinogradConvolution if side == 3 else FourierConvolution


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        images: Tensor,
        weight: Tensor,
        bias: Tensor,
        scale: Tensor,
        shift: Tensor,
        padding: int,
        norm: Any,
        pool: int,
    ) -> Tensor:
        convolution = _convolution_for(weight, padding)(images.permute(0, 2, 3, 1), weight, padding)
        pooling = NormPool(convolution.output(), scale, pool, norm.training)
        # The convolution's bias is left to the norm, whose mean it only moves.
        if norm.training:
            mean, variance = pooling.mean, pooling.variance
            norm.num_batches_tracked += 1
            norm.running_mean.lerp_(mean + bias, norm.momentum)
            norm.running_var.lerp_(variance * pooling.count / (pooling.count - 1), norm.momentum)
        else:
            mean, variance = norm.running_mean - bias, norm.running_var
        inverse_spread = (variance + norm.eps).rsqrt()
        out = pooling.output(mean, inverse_spread, scale, shift)
        # As a saved tensor's attribute, the parts' memory is freed with the graph's own.
        vars(holder := torch.empty(0))["parts"] = convolution, pooling
        ctx.save_for_backward(images, weight, bias, scale, shift, holder)
        ctx.settings = padding, norm, norm.training, pool, scale * inverse_spread
        return out.permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (*given, holder), (padding, norm, trains, pool, gain) = ctx.saved_tensors, ctx.settings
        # The kernels give no second derivative. A hook on saved tensors may hand back a copy.
        if (
            torch.is_grad_enabled()
            or not hasattr(holder, "parts")
            or not is_plain_tensor(gradients[0])
        ):
            return (
                *_through_torch(given, gradients[0], padding, norm, trains, pool),
                None,
                None,
                None,
            )
        convolution, pooling = holder.parts
        of_maps, of_scale, of_shift = pooling.gradients(
            gradients[0].permute(0, 2, 3, 1).contiguous()
        )
        with torch.autocast("cpu", enabled=False):
            of_images, of_weight = convolution.gradients(of_maps, ctx.needs_input_grad[:2])
        of_images = None if of_images is None else of_images.permute(0, 3, 1, 2)
        of_bias = torch.zeros_like(gain) if trains else of_shift * gain
        return of_images, of_weight, of_bias, of_scale, of_shift, None, None, None


def _through_torch(
    given: list[Tensor], upstream: Tensor, padding: int, norm: Any, trains: bool, pool: int
) -> list[Tensor | None]:
    keeps_graph, (images, weight, bias, scale, shift) = torch.is_grad_enabled(), given
    mean, variance = (None, None) if trains else (norm.running_mean, norm.running_var)
    with torch.enable_grad():
        maps = nn.functional.conv2d(images, weight, bias, padding=padding)
        normed = nn.functional.batch_norm(maps, mean, variance, scale, shift, trains, eps=norm.eps)
        out = nn.functional.max_pool2d(normed, pool, 2).relu()
    wanted = [each for each in given if each.requires_grad]
    found = iter(torch.autograd.grad(out, wanted, upstream, create_graph=keeps_graph))
    return [next(found) if each.requires_grad else None for each in given]
