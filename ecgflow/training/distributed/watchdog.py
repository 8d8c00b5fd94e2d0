"""Ending every rank when one fails, even a rank that is busy or waits in a collective."""

import os
import sys
import threading
from contextlib import suppress
from typing import Any

import torch
from torch import distributed

_FAILED = 1
# Enough for the news of another rank's death to overtake the broken connection that it causes.
_NEWS_S = 1.0
_ROUND_S = 10.0


class Watchdog:
    """A ring, in which each rank waits for one message from the rank before it.

    The message is an exit status and the rank that it comes from. A killed rank sends none, but
    its connection closes. Launchers watch only the ranks of their own node.
    """

    def __init__(self, group: Any) -> None:
        self._group = group
        self._rank, count = distributed.get_rank(group), distributed.get_world_size(group)
        self._before, self._after = (self._rank - 1) % count, (self._rank + 1) % count
        self._speaking = threading.Lock()  # Taken once, by whichever thread ends this rank.
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def leave(self, status: int) -> None:
        """With 0, every rank must be leaving. Any other status ends those that are not."""
        if status == _FAILED:
            self._watcher.join(_NEWS_S)
        self._speaking.acquire()
        self._pass_on(status, self._rank)
        self._watcher.join(_ROUND_S)

    def _watch(self) -> None:
        message = torch.tensor([_FAILED, self._before])
        with suppress(RuntimeError):
            distributed.recv(message, self._before, self._group)
        status, origin = message.tolist()
        if status and self._speaking.acquire(blocking=False):
            try:
                self._pass_on(status, origin)
                if self._rank == (1 if origin == 0 else 0) and status == _FAILED:
                    print(f"error: Rank {origin} failed, which ends the job.", file=sys.stderr)
                    sys.stderr.flush()
            finally:
                os._exit(status)

    def _pass_on(self, status: int, origin: int) -> None:
        with suppress(RuntimeError):
            distributed.send(torch.tensor([status, origin]), self._after, self._group)
