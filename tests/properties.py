"""What the property tests share."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

# The same examples at every run. Each example overwrites the files of the one before.
SEEDED = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
_PIECES = [
    *",;\t|\n\r\"' .-+:#=/\\([0e\0\xb5\ufeff\x1a\u0663\xb2",
    *("1e999", "nan", "9" * 30, "1,234", "0:00", "25:61:61.5", "2024-13-45T10:00", "..", "~x"),
    *("time", "mV", "II", "fs=", "0 Hz", "sep=", "path", "label", "subject", "#N/A", "\n\n\n"),
]
_JUNK = st.sampled_from(_PIECES).map(str.encode) | st.binary(max_size=3)


@st.composite
def _changed(draw, samples):
    content = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 5))):
        start = draw(st.integers(0, len(content)))
        removed = draw(st.sampled_from([0, 0, 1, 5, 40, 999]))
        content = content[:start] + draw(_JUNK) + content[start + removed :]
    return content


def damaged(samples):
    """Good files with a few changes, and bytes that never were one."""
    return _changed(samples) | _changed(samples) | st.lists(_JUNK, max_size=60).map(b"".join)
