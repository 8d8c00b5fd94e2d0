"""Timing several ways to do one job, in turns, so that a busy moment slows them all.

Each runs in a process of its own, because libraries change each other's thread pools, and an
allocator's settings cannot be taken back.
"""

import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

_WARM_UP_ROUNDS = 2
_SHORTEST_TURN_S = 0.3
_QUIET_S = 0.05  # Idle OpenMP threads spin for a while.
_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMBA")


class Turns:
    """A contender's clock. It calls `lap` before each repeat of the job, for ever."""

    def __init__(self, referee: Connection, threads: int) -> None:
        self.threads = threads
        self.setting = ""
        self.result: Any = None  # For the referee to compare with the other contenders'.
        self._referee, self._start, self._laps = referee, 0.0, 0

    def lap(self) -> None:
        elapsed = time.perf_counter() - self._start
        if not self._laps or elapsed >= _SHORTEST_TURN_S:
            self._referee.send(elapsed / self._laps if self._laps else (self.setting, self.result))
            try:
                self._referee.recv()
            except EOFError:  # The race is over.
                sys.exit()
            self._start, self._laps = time.perf_counter(), 0
        self._laps += 1

    def repeat(self, job: Callable[[], Any]) -> None:
        self.result = job()
        while True:
            self.lap()
            job()

    def repeat_fastest(self, jobs: Mapping[str, Callable[[], Any]]) -> None:
        """Each setting is tried in several rounds, and judged by its best."""
        times = {name: float("inf") for name in jobs}
        for _ in range(6):
            for name, job in jobs.items():
                start = time.perf_counter()
                job()
                times[name] = min(times[name], time.perf_counter() - start)
        self.setting = min(times, key=times.__getitem__)
        self.repeat(jobs[self.setting])


@dataclass(frozen=True)
class Contender:
    name: str
    run: Callable[[Turns], None]
    keeps_memory: bool = True  # The allocator as the `ecgflow` command sets it.


@dataclass(frozen=True)
class Race:
    """The first contender is ecgflow."""

    title: str
    unit: str
    count: int  # Of that unit, in one repeat of the job.
    contenders: list[Contender]
    rounds: int
    agree: Callable[[Any, Any], bool] | None = None


def run_race(race: Race, threads: int, rounds: int | None) -> Iterator[str]:
    """The lines of a Markdown table."""
    os.environ.update({f"{name}_NUM_THREADS": str(threads) for name in _THREAD_VARIABLES})
    with ExitStack() as stack:
        lines, settings, results = [], [], []
        for contender in race.contenders:
            lines.append(_started(contender, threads, stack))
            setting, result = _heard(lines[-1], contender)
            settings.append(f" ({setting})" if setting else "")
            results.append(result)
            if race.agree and not race.agree(results[0], result):
                raise SystemExit(f"{race.title}: {contender.name} computes something else.")
        rates = [[] for _ in lines]
        for _ in range(_WARM_UP_ROUNDS + (rounds or race.rounds)):
            for contender, line, own in zip(race.contenders, lines, rates, strict=True):
                time.sleep(_QUIET_S)
                line.send("go")
                own.append(race.count / _heard(line, contender))

    yield f"| {race.title} | {race.unit} a second | Ratio |"
    yield "|---" * 3 + "|"
    ours = rates[0][_WARM_UP_ROUNDS:]
    for contender, setting, own in zip(race.contenders, settings, rates, strict=True):
        own = own[_WARM_UP_ROUNDS:]
        ratios = [a / b for a, b in zip(ours, own, strict=True)]
        ratio = "" if contender is race.contenders[0] else _spread(ratios)
        yield f"| {contender.name}{setting} | {_spread(own)} | {ratio} |"


def _spread(values: list[float]) -> str:
    figures = (statistics.median(values), min(values), max(values))
    return "{} ({} to {})".format(*(f"{float(f'{each:.3g}'):,g}" for each in figures))


def _started(contender: Contender, threads: int, stack: ExitStack) -> Connection:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(contender, theirs, threads))
    process.start()
    theirs.close()
    stack.callback(process.join)
    stack.callback(ours.close)
    return ours


def _heard(line: Connection, contender: Contender) -> Any:
    try:
        return line.recv()
    except EOFError:
        raise SystemExit(f"{contender.name} failed. `make bench` installs the peers.") from None


def _work(contender: Contender, referee: Connection, threads: int) -> None:
    from ecgflow.cli.process import keep_freed_memory

    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Standard output is for the tables.
    if contender.keeps_memory:
        keep_freed_memory()
    contender.run(Turns(referee, threads))
