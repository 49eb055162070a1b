"""From files to batches of clean events."""

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.cleaning import Cleaner, Tally
from dpsketch_beam.events.columns import EventColumns
from dpsketch_beam.events.files import EventSource, sources_in
from dpsketch_beam.events.formats import format_of
from dpsketch_beam.events.options import ReadOptions

_FEWEST_ROWS = 1 << 16
_MOST_ROWS = 1 << 18
_MOST_WAITING_BYTES = 32 << 20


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
                format_of(source, options).check(source, columns.wanted(), options)
                sources.append(source)
    except (DpSketchError, OSError) as error:
        failure = _naming(place, error)
    else:
        return sources
    raise failure


def read_events(
    source: EventSource, columns: EventColumns, options: ReadOptions, tally: Tally
) -> Iterator[pa.RecordBatch]:
    """Batches without nulls, with each key under its own name, beside `ID_COLUMN` and its kin.

    The type of ids and features may differ from batch to batch. A key's dictionary may hold
    texts that no row uses.
    """
    try:
        yield from _regrouped(_clean_batches(source, columns, options, tally))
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
    source: EventSource, columns: EventColumns, options: ReadOptions, tally: Tally
) -> Iterator[pa.RecordBatch]:
    read_rows = partial(format_of(source, options).read, source, columns.wanted(), options)
    cleaner = Cleaner(columns, options, read_rows)
    bytes_before = tally.bytes_read
    for rows in read_rows():
        tally.bytes_read = bytes_before + min(rows.stored_bytes_read, source.size)
        yield cleaner.clean(rows, tally)
    tally.bytes_read = bytes_before + source.size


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
