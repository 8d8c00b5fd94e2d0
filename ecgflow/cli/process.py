"""Settings of the whole process, which a program may make and a library may not."""

import atexit
import ctypes
import gc
import logging
import os
import platform
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

from ecgflow.errors import EcgflowWarning

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_UNWINDING_S = 10


def keep_freed_memory() -> None:
    """Stop glibc from returning large buffers, whose pages each training step would fault in."""
    set_by_user = {"MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"} & set(os.environ)
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc" and not set_by_user:
        for setting in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(setting, 2**31 - 1)


@contextmanager
def first_imports() -> Iterator[None]:
    """They make a million objects that last, which the garbage collector would keep visiting."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def exit_at_once(status: int) -> NoReturn:
    """Taking torch's modules apart would be a tenth of a short command's time."""
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        status = 141
    except OSError as error:
        report_error(error)
        status = 2
    sys.stderr.flush()
    os._exit(status)


@contextmanager
def honest_exit_status() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does. At Ctrl-C, Lightning would say that the command failed."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, before)
            restore.enter_context(_deadline_after_a_signal())
        try:
            yield
        except SystemExit as stop:
            cause = stop.__context__
            raise (cause if isinstance(cause, KeyboardInterrupt) else stop) from None


@contextmanager
def _deadline_after_a_signal() -> Iterator[None]:
    """Python's handlers wait for a call to return, which an SVM or a collective may not do soon."""
    (heard, told), unwound = socket.socketpair(), threading.Event()

    def watch() -> None:
        while number := heard.recv(1):
            if number[0] in (signal.SIGINT, signal.SIGTERM) and not unwound.wait(_UNWINDING_S):
                os._exit(128 + number[0])

    told.setblocking(False)
    before = signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    if hasattr(os, "register_at_fork"):  # A signal to a child is not for this process.
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    with heard, told:
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            unwound.set()
            told.shutdown(socket.SHUT_WR)
            watcher.join()


def report_error(error: Exception | str) -> None:
    print(f"error: {error}", file=sys.stderr)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Progress and warnings on standard error, each warning once and without a source line."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    logger, handler = logging.getLogger("ecgflow"), logging.StreamHandler(sys.stderr)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("always", EcgflowWarning)
            # Between our dependencies: nothing that a user of the command could act on.
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        logger.removeHandler(handler)
