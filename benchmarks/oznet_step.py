"""Time OzNet's training step, tuned beside plain. Exits 1 if float32 misses the target ratio."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable

import torch

import ecgflow
from ecgflow.cli.process import keep_freed_memory

TARGET = 2.0
BASELINE, TUNED = "plain, float32", "tuned, float32"


def training_step(batch: int, size: int, *, tuned: bool, bf16: bool) -> Callable[[], None]:
    torch.manual_seed(0)
    shape = (3, size, size)
    network = ecgflow.create("backbone", "oznet", input_shape=shape, num_classes=3, tuned=tuned)
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-4, momentum=0.95)
    images, targets = torch.randn(batch, *shape), torch.randint(3, (batch,))

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled=bf16):
            loss = torch.nn.functional.cross_entropy(network(images), targets)
        loss.backward()
        optimizer.step()

    return step


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--size", type=int, default=227)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--default-allocator",
        action="store_true",
        help="leave glibc as a Python script finds it, not as the ecgflow command sets it",
    )
    arguments = parser.parse_args()
    if not arguments.default_allocator:
        keep_freed_memory()

    shape = (arguments.batch, arguments.size)
    steps = {
        BASELINE: training_step(*shape, tuned=False, bf16=False),
        TUNED: training_step(*shape, tuned=True, bf16=False),
    }
    if torch.ops.mkldnn._is_mkldnn_bf16_supported():
        steps["tuned, bf16"] = training_step(*shape, tuned=True, bf16=True)

    # The forms take turns, so that a busy moment slows them all. The first two rounds warm up.
    rates: dict[str, list[float]] = {name: [] for name in steps}
    for round_number in range(-2, arguments.repeats):
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            if round_number >= 0:
                rates[name].append(arguments.batch / (time.perf_counter() - start))

    medians = {name: statistics.median(values) for name, values in rates.items()}
    print(f"batch {shape[0]}, {shape[1]} pixels, {torch.get_num_threads()} threads")
    for name, values in rates.items():
        print(
            f"{name:15} {medians[name]:6.1f} images/s ({min(values):.1f} to {max(values):.1f})  "
            f"{medians[name] / medians[BASELINE]:.2f} x plain"
        )
    return int(medians[TUNED] < TARGET * medians[BASELINE])


if __name__ == "__main__":
    sys.exit(main())
