"""BIOPAC's AcqKnowledge files, through bioread."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.io.limits import (
    DamageError,
    blaming,
    check_channels,
    check_claim,
    check_memory,
    require_extra,
)
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source


class BiopacReader(FileReader):
    endings = (".acq",)

    def open(self, path: Path, options: ReadOptions) -> Source:
        require_extra(path, "bioread")
        from bioread.reader import Reader

        # It logs what it cannot read, and goes on.
        logger = logging.getLogger("bioread")
        logger.handlers, logger.propagate = [logging.NullHandler()], False
        with blaming(path, "AcqKnowledge file"), path.open("rb") as file:
            headers = Reader.read_headers(file)
            if headers.datafile is None or not headers.datafile.channels:
                raise DamageError("it does not begin with a header that lists channels")
            check_channels(path, len(listed := headers.datafile.channels))
            size = sum(max(0, each.point_count) * each.dtype.itemsize for each in listed)
            check_claim(path, size, compressed=headers.is_compressed)
            check_memory(path, 6 * size)
            file.seek(0)
            own = Reader.read(file).datafile.channels
            if any(len(each.raw_data) != each.point_count for each in own):
                raise DamageError("it holds fewer samples than its header describes")
            channels = [
                Channel(
                    each.name, each.units.strip() or None, each.samples_per_second, each.point_count
                )
                for each in own
            ]

        def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
            return np.array([own[number].data[start:stop] for number in numbers])

        return Source(path, channels, read, has_other_voltages=True)
