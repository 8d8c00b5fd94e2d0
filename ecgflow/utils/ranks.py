"""The processes that share one job, and how they take turns."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from torch import distributed, nn

from ecgflow.errors import EcgflowError

T = TypeVar("T")


class Ranks:
    """Every rank calls the same methods in the same order. Without a group there is one rank.

    An error inside the `work` of any rank is raised on all ranks, so that they stay in step.

    Args:
        group: From `patient_group`, without a time-out, because the first rank may work for hours.
    """

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.count = 1 if group is None else distributed.get_world_size(group)
        self._shared_error: Exception | None = None

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def on_first(self, work: Callable[[], T]) -> T:
        """The first rank works while the others wait. All get its result."""
        if self.count == 1:
            return work()
        result, error = _attempt(work) if self.is_first else (None, None)
        message: list[Any] = [result, _portable(error)]
        distributed.broadcast_object_list(message, 0, self._group)
        self._raise(error or message[1])
        return message[0]

    def on_each(self, work: Callable[[], T]) -> list[T]:
        """All work, and all get every result."""
        if self.count == 1:
            return [work()]
        result, error = _attempt(work)
        messages: list[Any] = [None] * self.count
        distributed.all_gather_object(messages, (result, _portable(error)), self._group)
        for rank, (_, failure) in enumerate(messages):
            if failure and rank == 0:
                self._raise(error if self.is_first else failure)
            elif failure:
                self._raise(EcgflowError(f"On rank {rank}: {failure}"))
        return [result for result, _ in messages]

    def own(self, work: Callable[[], T]) -> T:
        """All work, and each keeps its result."""
        kept: list[T] = []
        self.on_each(lambda: kept.append(work()))
        return kept[0]

    def to_first(self, value: T) -> list[T]:
        """Each rank's value on the first, and none on the others."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count if self.is_first else []
        distributed.gather_object(value, values or None, 0, self._group)
        return values

    def share(self, module: nn.Module, buffers_only: bool = False) -> None:
        """Give every rank the first's state."""
        if self.count > 1:
            skipped = dict(module.named_parameters()) if buffers_only else {}
            state = self.on_first(
                lambda: {k: v.cpu() for k, v in module.state_dict().items() if k not in skipped}
            )
            module.load_state_dict(state, strict=False)

    def all_know(self, error: BaseException) -> bool:
        """Whether the ranks are still in step after this error."""
        return self.count == 1 or error is self._shared_error

    def _raise(self, error: Exception | None) -> None:
        if error:
            self._shared_error = error
            raise error


ALONE = Ranks()


def patient_group() -> Any:
    """Every rank must call this at the same point."""
    with gloo_on_standard_error():
        return distributed.new_group(backend="gloo", timeout=timedelta(days=3650))


@contextmanager
def gloo_on_standard_error() -> Iterator[None]:
    """In torch 2.9, it announces each connection on standard output, which is for results."""
    own = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(own, 1)
        os.close(own)


def _attempt(work: Callable[[], T]) -> tuple[T | None, Exception | None]:
    try:
        return work(), None
    except Exception as error:
        return None, error


def _portable(error: Exception | None) -> Exception | None:
    """Not every exception survives pickling."""
    if error is None or isinstance(error, EcgflowError):
        return error
    return EcgflowError(f"{type(error).__name__}: {error}")
