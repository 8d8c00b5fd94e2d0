"""Where OzNet's training step spends its time, and what share of the cores' peak it reaches.

python benchmarks/step_profile.py

The peak is the rate of a loop of multiply-adds that never leaves the registers. Only the
convolutions' multiply-adds are counted against it.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import ecgflow
from ecgflow.cli.process import keep_freed_memory
from ecgflow.kernels.running import compiled, in_threads
from ecgflow.kernels.simd import LANES, load, start, store

BATCH, SIDE, ROUNDS = 16, 227, 15
_LOOPS, _SUMS = 50_000_000, 12  # Enough sums that none waits for its last result.


@compiled
def _spin(share: int, first: int, end: int, room: np.ndarray) -> None:
    room[:] = 0
    at = start(room)
    a, b, c, d = load(at), load(at + 1), load(at + 2), load(at + 3)
    e, f, g, h = load(at + 4), load(at + 5), load(at + 6), load(at + 7)
    i, j, k, m = load(at + 8), load(at + 9), load(at + 10), load(at + 11)
    x = load(at + 12)
    for _ in range(first, end):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
        i, j, k, m = i * x + x, j * x + x, k * x + x, m * x + x
    store(at, a + b + c + d + e + f + g + h + i + j + k + m)


def seconds_of(job: Callable[[], object]) -> float:
    begun = time.perf_counter()
    job()
    return time.perf_counter() - begun


def multiply_adds(conv: torch.nn.Conv2d, size: int, number: int) -> tuple[int, int]:
    """Of a batch's three passes, by the definition of a convolution and as they are computed."""
    filters, channels, side, _ = conv.weight.shape
    pairs, out = filters * channels, size + 2 * conv.padding[0] - side + 1
    passes = 2 if number == 1 else 3  # The images need no gradient.
    direct = passes * BATCH * out**2 * side**2 * pairs
    if number == 2:
        return direct, direct // 4
    if number in (3, 4):
        waves = 2 * ((size + side // 2) // 2 + 1)
        of_weights, of_maps = (waves * length * (length + waves) for length in (side, size))
        products = passes * pairs * (2 * BATCH * waves**2 + of_weights)
        return direct, products + 2 * BATCH * (channels + filters) * of_maps
    return direct, direct


def both_ways(part: torch.nn.Module, inputs: torch.Tensor, upstream: torch.Tensor) -> None:
    part.zero_grad()
    inputs.grad = None
    part(inputs).backward(upstream)


def main() -> None:
    keep_freed_memory()
    network = ecgflow.create("backbone", "oznet", input_shape=(3, SIDE, SIDE), num_classes=3)
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-4, momentum=0.95)
    images = maps = torch.randn(BATCH, 3, SIDE, SIDE)
    jobs, counts = {}, {}
    for number, block in enumerate(network.blocks, 1):
        out = block(maps).detach().requires_grad_()
        jobs[f"Block {number}"] = partial(both_ways, block, maps, torch.randn_like(out))
        counts[f"Block {number}"] = np.array(multiply_adds(block.conv, maps.shape[-1], number))
        maps = out

    def step() -> None:
        both_ways(network, images, torch.randn(BATCH, 3) / BATCH)
        optimizer.step()

    jobs["The whole step"], counts["The whole step"] = step, sum(counts.values())
    jobs["peak"] = partial(in_threads, _spin, _LOOPS, scratch=2 * LANES)
    rounds = [[seconds_of(job) for job in jobs.values()] for _ in range(2 + ROUNDS)]
    times = dict(zip(jobs, np.median(rounds[2:], axis=0), strict=True))
    peak = _LOOPS * _SUMS * LANES / times["peak"]
    print(f"The peak is {2 * peak / 1e9:.0f} GFLOP/s.\n")
    print("| Part | Time | Share of the peak | Counted as direct convolutions |\n|---|---|---|---|")
    for name, own in counts.items():
        direct, computed = own / times[name] / peak
        print(f"| {name} | {times[name] * 1000:.0f} ms | {computed:.0%} | {direct:.0%} |")


if __name__ == "__main__":
    main()
