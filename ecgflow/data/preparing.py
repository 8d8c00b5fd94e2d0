"""Cutting recordings into a store's windows, without holding any of them whole."""

import hashlib
import itertools
import json
import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.data.copies import find_copies, marks_of
from ecgflow.data.labelling import UNLABELLED, Labelling
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError
from ecgflow.io.leads import lead_groups
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.detection.finding import Found, find_beats
from ecgflow.preprocessing.windows import RESAMPLING_MARGIN_S, WindowSettings
from ecgflow.utils.progress import progress

SAMPLE = np.dtype("<f4")
_HELD_BYTES = 1 << 22  # Of each signal. The rest waits on disk for its turn.


def write_windows(
    file: IO[bytes],
    scratch: Path,
    recordings: Sequence[Recording],
    readers: Readers,
    settings: WindowSettings,
) -> tuple[NDArray[np.int64], dict[str, Any]]:
    """Each window's start, and the store's index."""
    signals: list[dict[str, Any]] = []
    main_leads: dict[str, str] = {}
    without_a_window: Counter[str] = Counter()
    starts, short_records, fingerprints, marks, rates = [], [], {}, {}, {}
    for recording, stream in _opened(recordings, readers, settings):
        name, rates[recording.name] = recording.name, stream.fs
        main = lead_groups(stream.leads, "pairs" if settings.leads == "pairs" else "main")[0]
        main_leads[name] = "+".join(stream.only(main).leads)
        fingerprints[name], own_marks = _identify(recording, stream)
        if stream.samples < round((recording.end_s or 0) * stream.fs):
            short_records.append(name)
        found = _beats_of(recording, stream, settings)
        parts = (
            _write_signals(
                file, scratch, Labelling(recording, leads, settings, found), without_a_window
            )
            for leads in _cut_together(stream, settings)
        )
        for signal, positions in itertools.chain.from_iterable(parts):
            signals.append(signal)
            starts += positions
            if signal["windows"]:  # Flat lines are all alike, and no copies.
                marks[name] = own_marks
    if not marks:
        raise EcgflowError(
            f"No record holds a readable window of {settings.length} samples at {settings.fs:g} Hz "
            f"({settings.length / settings.fs:g} s). Shorten data.window, or check the records and "
            "their units." + " Each needs enough beats for data.context." * bool(settings.context)
        )
    return np.concatenate(starts), {
        "shape": settings.shape,
        "context_width": settings.context_width,
        "fingerprints": fingerprints,
        "copies": find_copies(marks, fingerprints),
        "rates": rates,
        "main_leads": main_leads,
        "short_records": short_records,
        "without_a_window": without_a_window.total(),
        "signals": signals,
    }


def _opened(
    recordings: Sequence[Recording], readers: Readers, settings: WindowSettings
) -> Iterator[tuple[Recording, Stream]]:
    """Neighbours that are stretches of one file share its stream."""
    counted = progress(recordings, "Preparing windows", "record")
    files = itertools.groupby(counted, lambda r: (r.path, r.read_options, r.leads))
    for (path, options, own_leads), same in files:
        stretches, leads = list(same), settings.named_leads or own_leads
        end_s = max(each.end_s or math.inf for each in stretches) + RESAMPLING_MARGIN_S
        stream = readers.open(
            path, ReadOptions(**options), leads, end_s if end_s < math.inf else None
        )
        stream.check_units()
        stream = stream.held_if_short() if settings.context else stream
        yield from ((recording, stream) for recording in stretches)


def _beats_of(recording: Recording, stream: Stream, settings: WindowSettings) -> Found | None:
    """The given ones. Or those that all pairs of leads share, as they will in a prediction."""
    if recording.beats is not None:
        return Found.given(np.fromiter(recording.beats, np.int64))
    if settings.context and settings.leads == "pairs":
        return find_beats(stream, settings.detector, recording.start_s, recording.end_s)
    return None


def _cut_together(stream: Stream, settings: WindowSettings) -> list[Stream]:
    """A signal's context comes from its own leads alone, as it will in a prediction."""
    if settings.leads == "each" and not settings.context:
        return [stream]
    return [stream.only(rows) for rows in lead_groups(stream.leads, settings.leads)]


def _write_signals(
    file: IO[bytes],
    scratch: Path,
    labelling: Labelling,
    without_a_window: Counter[str],
) -> Iterator[tuple[dict[str, Any], list[NDArray[np.int64]]]]:
    """For each signal its row of the index, and the places of its readable windows."""
    recording, stream, settings = labelling.recording, labelling.stream, labelling.settings
    if settings.leads == "each":
        groups = {lead: slice(row, row + 1) for row, lead in enumerate(stream.leads)}
    else:
        groups = {"+".join(stream.leads): slice(None)}
    places: dict[tuple[str, str], list[NDArray[np.int64]]] = defaultdict(list)
    unreadable: Counter[tuple[str, str]] = Counter()
    with ExitStack() as spools:
        values: dict[tuple[str, str], IO[bytes]] = defaultdict(
            lambda: spools.enter_context(SpooledTemporaryFile(_HELD_BYTES, dir=str(scratch)))
        )
        for windows, (lead, rows) in ((w, g) for w in labelling.windows() for g in groups.items()):
            at = windows.starts if windows.beats is None else windows.beats
            labels = labelling.labels(windows, stream.leads[rows])
            flat = windows.signals[:, rows].reshape(len(at), -1)
            for label in set(labels.tolist()) - {UNLABELLED}:
                kept = (labels == label) & windows.readable[:, rows].all(axis=1)
                stored = np.hstack([flat[kept], windows.context[kept]], dtype=SAMPLE)
                values[lead, label].write(stored.tobytes())
                places[lead, label].append(at[kept])
                unreadable[lead, label] += int((labels == label).sum() - kept.sum())
        without_a_window[recording.name] = labelling.without_a_window
        found = [labelling.whole] if labelling.whole else sorted({key[1] for key in places})
        for key in itertools.product(groups, found):
            if not labelling.whole and key not in places:
                continue
            values[key].seek(0)
            shutil.copyfileobj(values[key], file)
            signal = {
                "record": recording.name,
                "subject": recording.subject,
                "label": key[1],
                "lead": key[0],
                "windows": sum(map(len, places[key])),
                "unreadable": unreadable[key],
            }
            yield signal, places[key]


def file_fingerprint(recording: Recording, readers: Readers) -> str:
    """That which it would have with all of its file's leads and time."""
    stream = readers.open(recording.path, ReadOptions(**recording.read_options))
    return _identify(replace(recording, start_s=0.0, end_s=None), stream)[0]


def _identify(recording: Recording, stream: Stream) -> tuple[str, NDArray[np.uint64]]:
    """A fingerprint and marks. Of the samples, so that an excerpt and its whole record agree."""
    digest = hashlib.sha256(json.dumps([stream.fs, stream.leads]).encode())
    end = None if recording.end_s is None else math.ceil(recording.end_s * stream.fs)
    marks = [np.empty(0, np.uint64)]
    for _, piece in stream.pieces(int(recording.start_s * stream.fs), end):
        digest.update(np.nan_to_num(piece).T.astype(SAMPLE).tobytes())
        marks.append(marks_of(piece))
    return digest.hexdigest()[:16], np.concatenate(marks)
