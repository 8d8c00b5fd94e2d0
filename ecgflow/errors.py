"""What ecgflow raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class EcgflowError(ValueError):
    """A problem that the user can fix. The message names the cause."""


class ReportedError(EcgflowError):
    """One that the first rank of a job reports, so that the others need not."""


class EcgflowWarning(UserWarning):
    """Something that the user should know before trusting a result."""


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, EcgflowWarning, stacklevel=3)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` would take all threads'."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


def cause_of(error: Exception, what: object) -> str:
    """For a failure that costs only one file. A plug-in or a library may fail in any way."""
    is_plain = isinstance(error, EcgflowError | OSError)
    return str(error) if is_plain else f"{what}: {type(error).__name__}: {error}"


def unknown_name(what: str, name: object, known: Iterable[str]) -> EcgflowError:
    """The error for a name that is not among `known`, with the nearest spellings."""
    choices = {choice.lower(): choice for choice in known}
    message = f"Unknown {what} {name!r}."
    if close := difflib.get_close_matches(str(name).lower(), choices):
        message += f" Did you mean {' or '.join(repr(choices[match]) for match in close)}?"
    if not close or len(choices) <= 8:
        message += f" Available: {', '.join(choices.values()) or 'none'}."
    return EcgflowError(message)


def require_positive(**values: float | None) -> None:
    """Refuse a setting that is zero, negative or not finite. None means unset, and passes."""
    for name, value in values.items():
        if value is not None and not 0 < value < float("inf"):
            raise EcgflowError(f"{name} must be a positive number, but is {value}.")


def require_at_most(limits: Mapping[str, int], **values: float) -> None:
    for name, value in values.items():
        if value > limits[name] and value != float("inf"):
            raise EcgflowError(f"{name} is {value:,}, and its limit is {limits[name]:,}.")


def lacks_memory(error: BaseException) -> bool:
    """torch reports it as any other RuntimeError."""
    signs = ("can't allocate memory", "out of memory", "size calculation overflowed", "bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


def require_share(key: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise EcgflowError(f"{key} must be from 0 to 1, but is {value}.")


def require_known_format(path: object, found: int, newest: int) -> None:
    if found > newest:
        raise EcgflowError(
            f"{path} has format {found}, and this ecgflow reads up to {newest}. Upgrade ecgflow."
        )


def abridged(names: Iterable[str], most: int = 5) -> str:
    """A list short enough for a message."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
