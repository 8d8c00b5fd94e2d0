"""Long lists of what is wrong with a user's files."""

import hashlib
from collections.abc import Sequence

from ecgflow.utils.files import cache_root, write_text

_SHOWN = 20


def first_of(problems: Sequence[str]) -> str:
    """The first few, a line each. All of them go into a file, which the last line names."""
    if len(problems) <= _SHOWN:
        return "\n".join(problems)
    text = "\n".join([*problems, ""]).encode(errors="backslashreplace")
    file = cache_root() / "problems" / f"{hashlib.sha256(text).hexdigest()[:12]}.txt"
    try:
        write_text(file, text.decode())
    except OSError:
        return "\n".join(problems)
    rest = f"  and {len(problems) - _SHOWN:,} more. All are written to {file}"
    return "\n".join([*problems[:_SHOWN], rest])
