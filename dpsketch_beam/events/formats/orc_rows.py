"""Reads the wanted columns of an ORC file in a child process, since one byte can crash Arrow."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.debugging import library_error
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource, open_seekable
from dpsketch_beam.events.formats import orc_times
from dpsketch_beam.events.formats.isolation import run_isolated
from dpsketch_beam.events.formats.nested_columns import (
    FieldPath,
    cells_at,
    field_at,
    paths_in_schema,
    types_in_schema,
)
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after

# Arrow reads a whole stripe at once, and a few bytes can stand for very many rows.
MAX_STRIPE_ROWS = 50_000_000

_BATCH_ROWS = 1 << 17
_SPARK_MARK = b"org.apache.spark.version"
# Spark stores a time with no zone as microseconds, and says so in the field's metadata.
_SPARK_WALL_CLOCK = (b"spark.sql.catalyst.type", b"timestamp_ntz")
_DAMAGED = (
    "not ORC, or truncated, corrupt or encrypted. "
    "Copy or export the file again, or give --input-format."
)


def check_orc(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    ((types, row_count),) = run_isolated(
        _types_and_rows_per_stripe, source, wanted, on_crash=_DAMAGED
    )
    if row_count > MAX_STRIPE_ROWS:
        raise FormatError(
            f"its stripes hold more than the limit of {MAX_STRIPE_ROWS:,} rows on average. "
            "Write it with smaller stripes."
        )
    return types


def read_orc(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    return run_isolated(_stretches, source, wanted, on_crash=_DAMAGED)


def _types_and_rows_per_stripe(
    source: EventSource, wanted: Wanted
) -> Iterator[tuple[Declared, float]]:
    with _opened(source) as (orc, _):
        yield types_in_schema(orc.schema, wanted), orc.nrows / max(orc.nstripes, 1)


def _stretches(source: EventSource, wanted: Wanted) -> Iterator[RawRows]:
    with _opened(source) as (orc, file):
        paths, rows = paths_in_schema(orc.schema, wanted), 0
        for number in range(orc.nstripes):
            stripe = _stripe_cells(orc, file, number, paths)
            for start in range(0, len(stripe[Slot("id")]), _BATCH_ROWS):
                cells = {slot: column.slice(start, _BATCH_ROWS) for slot, column in stripe.items()}
                place_of = partial(row_after, rows)
                rows += len(cells[Slot("id")])
                done = source.size * rows // max(orc.nrows, 1)
                yield RawRows(cells, place_of, done).compacted()
        if rows != orc.nrows:
            raise FormatError(_DAMAGED)


def _stripe_cells(
    orc: Any, file: pa.NativeFile, number: int, paths: dict[Slot, FieldPath]
) -> dict[Slot, pa.Array]:
    """Spark's timestamps are instants, though it stores them in the type for wall clocks."""
    fields = {slot: field_at(orc.schema, path) for slot, path in paths.items()}
    times = [slot for slot, field in fields.items() if pa.types.is_timestamp(field.type)]
    instants = [slot for slot in times if _SPARK_MARK in orc.metadata and not fields[slot].type.tz]
    zone = orc_times.writer_zone(file, number) if instants else "UTC"
    try:
        cells = cells_at(orc.read_stripe(number, _columns(orc, paths.values())), paths)
        slow = [slot for slot in times if orc_times.is_past_nanoseconds(file, paths[slot])]
        slow += [slot for slot in instants if zone != "UTC" and slot not in slow]
    except pa.ArrowInvalid:  # A time may lie outside Arrow's range. Other faults recur below.
        others = {slot: path for slot, path in paths.items() if slot not in times}
        cells, slow = {}, times
        for slot, path in others.items():
            column = [".".join(path)] if path[1:] else _columns(orc, [path])
            cells |= cells_at(orc.read_stripe(number, column), {slot: path})
    for slot in slow:
        own_zone = zone if slot in instants else "UTC"
        cells[slot] = orc_times.read_timestamps(file, number, paths[slot], own_zone)
    for slot, field in fields.items():
        if slot in instants or getattr(field.type, "tz", None):
            cells[slot] = cells[slot].view(pa.timestamp(cells[slot].type.unit, "UTC"))
        elif field.type == pa.int64() and _SPARK_WALL_CLOCK in (field.metadata or {}).items():
            cells[slot] = cells[slot].view(pa.timestamp("us"))
    if len(set(map(len, cells.values()))) > 1:
        raise FormatError(_DAMAGED)
    return cells


def _columns(orc: Any, paths: Iterable[FieldPath]) -> list[int]:
    """Outer columns are given by number, since Arrow takes a dot in a name for nesting."""
    return sorted({orc.schema.get_field_index(path[0]) for path in paths})


@contextmanager
def _opened(source: EventSource) -> Iterator[tuple[Any, pa.NativeFile]]:
    from pyarrow.orc import ORCFile

    with open_seekable(source) as file:
        try:
            yield ORCFile(file), file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise library_error(_DAMAGED, error) from None
