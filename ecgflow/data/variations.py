"""Altered copies of the recordings, kept in the cache. Only the network's training sees them."""

import hashlib
import json
import logging
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ecgflow.data.store import Store, locked, prepare_store
from ecgflow.datasets.dataset import Recording
from ecgflow.datasets.variations.making import Copy, Maker, require_fitting_labels
from ecgflow.datasets.variations.plan import Variation
from ecgflow.errors import EcgflowError, warn
from ecgflow.io.leads import lead_groups
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.preprocessing.context.aligned import FS
from ecgflow.preprocessing.detection.finding import detector_version
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.base import Task
from ecgflow.utils.files import atomic, cache_root, remove_scratch, write_json

_log = logging.getLogger(__name__)

_FORMAT = 5  # Raise it when the copies' values change.


def varied_stores(
    plans: Sequence[Variation],
    recordings: Sequence[Recording],
    store: Store,
    task: Task,
    settings: WindowSettings,
    root: Path,
    seed: int,
) -> list[tuple[Store, dict[str, str]]]:
    """For each plan its windows, and the name of the recording that each copy was made from."""
    task.for_classes("data.variations")
    if not settings.resample:
        raise EcgflowError("data.variations needs data.resample.")
    for plan in plans:
        require_fitting_labels(plan, task.classes, recordings[0].beats is not None)
    each = (
        varied(recordings, store.fingerprints, plan, task.classes, settings, root, seed)
        for plan in plans
    )
    return [
        (prepare_store(list(copies), settings), {copy.name: of for copy, of in copies.items()})
        for copies in each
        if copies
    ]


def varied(
    recordings: Sequence[Recording],
    fingerprints: dict[str, str],
    plan: Variation,
    classes: Sequence[str],
    settings: WindowSettings,
    root: Path,
    seed: int,
) -> dict[Recording, str]:
    """Each copy, and the name of the recording that it was made from."""
    sources = [vars(each) | {"path": fingerprints[each.name]} for each in recordings]
    noise = [Path(name).expanduser() for name in plan.noise_sources or ()]
    stamps = [path.stat().st_mtime_ns for path in noise if path.is_file()]
    detector = detector_version(settings.detector)
    described = [_FORMAT, sources, asdict(plan), classes, settings.leads, detector, stamps, seed]
    key = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:32]
    folder = cache_root() / "variations" / key
    folder.parent.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        if not folder.exists():
            remove_scratch(folder.parent, folder.name)
            maker = Maker(plan, classes, root, settings.detector)
            index: list[dict[str, Any]] = []
            _log.info("Making variations of %d records", len(recordings))
            with atomic(folder) as scratch:
                scratch.mkdir()
                for entry, copy in _copies(recordings, plan, maker, settings, seed):
                    np.save(scratch / f"{len(index)}.npy", copy.signal.T.astype(np.float32))
                    index.append(entry | {"labels": copy.labels})
                write_json(scratch / "index.json", {"copies": index})
    index = json.loads((folder / "index.json").read_bytes())["copies"]
    if not index:
        warn(f"The variation {asdict(plan)} gives no copy of any recording.")
    return {_recording(folder, number, entry): entry["of"] for number, entry in enumerate(index)}


def _copies(
    recordings: Sequence[Recording],
    plan: Variation,
    maker: Maker,
    settings: WindowSettings,
    seed: int,
) -> Iterator[tuple[dict[str, Any], Copy]]:
    readers, own = Readers(), zlib.crc32(json.dumps(asdict(plan)).encode())
    for each in tqdm(recordings, "Making variations", unit="record", leave=False, disable=None):
        # By name, so that a recording's copies do not depend on which others there are.
        rng = np.random.default_rng([seed, own, zlib.crc32(each.name.encode())])
        if not (count := int(plan.count + rng.random())):
            continue
        stream = readers.open(
            each.path, ReadOptions(**each.read_options), settings.named_leads or each.leads
        )
        stream = stream.held_if_short() if count > 1 else stream
        last_s = min(each.end_s or np.inf, stream.samples / stream.fs)
        groups = lead_groups(stream.leads, settings.leads)
        for _ in range(count * (last_s - each.start_s >= plan.shortest_source_s)):
            leads = stream.only(list(dict.fromkeys(groups[rng.integers(len(groups))])))
            if (copy := maker(each, leads, rng)) and any(copy.labels.values()):
                yield {"of": each.name, "subject": each.subject, "leads": leads.leads}, copy


def _recording(folder: Path, number: int, entry: dict[str, Any]) -> Recording:
    labels = entry["labels"]
    return Recording(
        path=folder / f"{number}.npy",
        name=f"{entry['of']}~{number}",
        subject=entry["subject"],
        read_options={"fs": FS, "units": "mV", "lead_names": entry["leads"]},
        **labels | ({"beats": dict(labels["beats"])} if "beats" in labels else {}),
    )
