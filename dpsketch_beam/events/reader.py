"""From files to batches of clean events."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.files import EventSource, sources_in
from dpsketch_beam.events.formats import format_of
from dpsketch_beam.events.ids import read_ids
from dpsketch_beam.events.keys import read_keys
from dpsketch_beam.events.options import EventColumns, ReadOptions
from dpsketch_beam.events.rows import CellError, RawRows
from dpsketch_beam.events.times import TimeReader
from dpsketch_beam.events.values import read_values

_FEWEST_ROWS = 1 << 16
_MOST_ROWS = 1 << 18
_MOST_WAITING_BYTES = 32 << 20


@dataclass
class Tally:
    """Counts for the operator. They are exact, so they must never go into a released result.

    `rows` includes the skipped rows. Each of those is counted once, under the first thing that
    it lacks; a missing feature counts as a missing value.
    """

    rows: int = 0
    missing_ids: int = 0
    missing_times: int = 0
    missing_values: int = 0
    bytes_read: int = 0


def plan_reads(
    paths: Iterable[str], columns: EventColumns, options: ReadOptions
) -> list[EventSource]:
    """Check the format and columns of every file before any long work starts."""
    sources = []
    place: object = None
    try:
        for path in paths:
            place = path
            for source in sources_in(path):
                place = source
                format_of(source, options).check(source, columns.by_role(), options)
                sources.append(source)
    except (DpSketchError, OSError) as error:
        failure = _naming(place, error)
    else:
        return sources
    raise failure


def read_events(
    source: EventSource, columns: EventColumns, options: ReadOptions, tally: Tally
) -> Iterator[pa.RecordBatch]:
    """Batches without nulls, whose columns are named "id", "key", "time", "feature" and "value".

    The type of "id" and "feature" may differ from batch to batch. A key's dictionary may hold
    texts that no row uses.
    """
    try:
        yield from _regrouped(_clean_batches(source, columns.by_role(), options, tally))
    except (DpSketchError, OSError) as error:
        failure = _naming(source, error)
    else:
        return
    raise failure


def _naming(place: object, error: DpSketchError | OSError) -> DpSketchError:
    """A new error, to raise outside the handler: the old one's context may quote a row."""
    if isinstance(error, OSError):
        return DpSketchError(f"cannot read {place}: {error.strerror or 'input error'}.")
    return type(error)(f"{place}: {error}")


def _clean_batches(
    source: EventSource, wanted: dict[str, str], options: ReadOptions, tally: Tally
) -> Iterator[pa.RecordBatch]:
    read_rows = partial(format_of(source, options).read, source, wanted, options)
    readers: dict[str, Callable[[pa.Array], pa.Array]] = {
        "id": partial(read_ids, verbatim=options.verbatim_ids),
        "key": read_keys,
        "time": TimeReader(options, lambda: (rows.cells["time"] for rows in read_rows())).read,
        "feature": partial(read_ids, verbatim=options.verbatim_ids),
        "value": read_values,
    }
    bytes_before = tally.bytes_read
    for rows in read_rows():
        cells = {role: _clean(rows, role, name, readers[role]) for role, name in wanted.items()}
        tally.bytes_read = bytes_before + min(rows.stored_bytes_read, source.size)
        yield _without_missing(pa.RecordBatch.from_pydict(cells), tally)
    tally.bytes_read = bytes_before + source.size


def _clean(rows: RawRows, role: str, name: str, read: Callable[[pa.Array], pa.Array]) -> pa.Array:
    try:
        return read(rows.cells[role])
    except CellError as error:
        raise FormatError(f"{rows.place_of(error.row)}, column {name!r}: {error}") from None
    except pa.ArrowException:  # Its messages quote cells.
        raise FormatError(
            f"column {name!r} is corrupt, or of a type that --{role} cannot use. "
            "Export it again as text or numbers."
        ) from None


def _without_missing(batch: pa.RecordBatch, tally: Tally) -> pa.RecordBatch:
    tally.rows += len(batch)
    for role in batch.schema.names:
        if missing := batch[role].null_count:
            batch = batch.filter(pc.is_valid(batch[role]))
            if role == "id":
                tally.missing_ids += missing
            elif role == "time":
                tally.missing_times += missing
            else:
                tally.missing_values += missing
    return batch


def _regrouped(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join small batches and cut large ones, since each costs its consumer a fixed amount."""
    waiting: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in filter(len, batches):
        if waiting and batch.schema != waiting[0].schema:
            yield from _joined(waiting)
            waiting, rows, size = [], 0, 0
        waiting.append(batch)
        rows, size = rows + len(batch), size + batch.get_total_buffer_size()
        if rows >= _FEWEST_ROWS or size >= _MOST_WAITING_BYTES:
            yield from _joined(waiting)
            waiting, rows, size = [], 0, 0
    if waiting:
        yield from _joined(waiting)


def _joined(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    table = pa.Table.from_batches(batches).combine_chunks()
    return list(table.to_batches(max_chunksize=_MOST_ROWS))
