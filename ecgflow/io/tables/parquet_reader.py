"""Parquet, through pyarrow. Its rows become text, so that it means what the same CSV file would."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import blaming, check_channels, check_unpacked, require_extra
from ecgflow.io.source import FileReader, ReadOptions, Source
from ecgflow.io.tables.reader import table_source

_VALUES_AT_ONCE = 1 << 17
_STATED = re.compile(r"fs|sampl(e|ing)[ _]?(rate|freq\w*)([ _]?hz)?|units?|lead", re.IGNORECASE)
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class ParquetReader(FileReader):
    endings = (".parquet", ".pq")

    def open(self, path: Path, options: ReadOptions) -> Source:
        require_extra(path, "pyarrow")
        return table_source(path, _lines(path), replace(options, decimal="."))


def _lines(path: Path) -> Iterator[list[str]]:
    import pyarrow as pa
    from pyarrow import csv, parquet

    with blaming(path, "Parquet file"), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow
        check_channels(path, len(schema))
        check_unpacked(path, 2 * file.metadata.num_rows * len(schema))
        kinds = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_decimal,
            pa.types.is_temporal,
        )
        kept = [field for field in schema if any(is_kind(field.type) for is_kind in kinds)]
        # Text only matters where it names each row's lead, or is its time.
        kept += [
            f
            for f in schema
            if f not in kept
            and re.match("(?i)lead|ch|time|variable", f.name)
            and not pa.types.is_nested(f.type)
        ]
        if (
            any(pa.types.is_nested(field.type) for field in schema)
            and len(kept) < len(schema)
            and file.metadata.num_rows < 100
        ):
            raise EcgflowError(
                f"{path} has lists in its cells. Save it with a row for each sample."
            )
        if not kept or not file.metadata.num_rows:
            raise EcgflowError(f"{path} has no column of numbers that could be a signal.")
        header = ",".join(
            '"{}"'.format(_name(field, n).replace('"', "")) for n, field in enumerate(kept)
        )
        yield [*_preamble(schema.metadata or {}), header]
        names = [field.name for field in kept]
        for batch in file.iter_batches(max(1, _VALUES_AT_ONCE // len(kept)), columns=names):
            text = io.BytesIO()
            table = pa.table([_plain(batch[name]) for name in names], names)
            csv.write_csv(table, text, csv.WriteOptions(include_header=False))
            yield text.getvalue().decode(errors="replace").splitlines()


def _name(field: Any, number: int) -> str:
    import pyarrow as pa

    name = " ".join(field.name.split())
    if name.startswith("__index_level_"):
        name = "index" if pa.types.is_integer(field.type) else "time"
    if pa.types.is_duration(field.type):
        return "time (s)"
    name = f"signal{number + 1}" if name.isdigit() else name
    unit = (field.metadata or {}).get(b"unit") or (field.metadata or {}).get(b"units")
    return f"{name} ({unit.decode()})" if unit and "(" not in name else name


def _plain(column: Any) -> Any:
    """A missing number is NaN, since a line with nothing on it would be no sample."""
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_duration(column.type):
        return compute.divide(
            column.cast("int64").cast("float64", safe=False), _PER_SECOND[column.type.unit]
        )
    if column.null_count and (
        pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    ):
        return column.cast("float64", safe=False).fill_null(float("nan"))
    return column.cast("string") if pa.types.is_dictionary(column.type) else column


def _preamble(metadata: dict[bytes, bytes]) -> list[str]:
    """The rate, the unit and the lead, also from where pandas keeps a table's `attrs`."""
    stated = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in metadata.items()
    }
    with suppress(ValueError, TypeError):
        stated |= json.loads(stated.get("PANDAS_ATTRS", "{}"))
    return [
        f"{key}: {' '.join(str(value).split())}"
        for key, value in stated.items()
        if _STATED.fullmatch(key)
    ]
