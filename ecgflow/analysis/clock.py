"""Clock times, for a recording that states its start."""

from datetime import date, datetime, time

import numpy as np
from numpy.typing import ArrayLike, NDArray

Start = datetime | time | None


def clock_times(start: Start, seconds: ArrayLike) -> NDArray[np.object_]:
    """ISO 8601 with milliseconds, without a date where the file has none. None without a start.

    The recorder's clock runs on, whatever daylight saving does.
    """
    steps = np.rint(np.asarray(seconds, float) * 1000).astype("timedelta64[ms]")
    if start is None or not len(steps):
        return np.full(len(steps), None)
    moment = start if isinstance(start, datetime) else datetime.combine(date(2000, 1, 1), start)
    texts = np.datetime_as_string(np.datetime64(moment.replace(tzinfo=None), "ms") + steps)
    zone = moment.isoformat(timespec="seconds")[19:]
    first = 0 if isinstance(start, datetime) else len("2000-01-01T")
    return np.array([text[first:] + zone for text in texts.tolist()], object)


def since_midnight(start: Start) -> float:
    """In seconds. Without a start, a recording's hours count from its own beginning."""
    if start is None:
        return 0.0
    return 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6
