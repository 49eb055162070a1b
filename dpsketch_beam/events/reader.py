"""Plans the reading of event files, and reads each planned source as batches of clean events."""

import dataclasses
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events import column_search
from dpsketch_beam.events.cleaning import Cleaner
from dpsketch_beam.events.columns import EventColumns, Wanted
from dpsketch_beam.events.counts import ReadCounts
from dpsketch_beam.events.declared import id_forms_of
from dpsketch_beam.events.files import EventSource, sources_in
from dpsketch_beam.events.finding import is_delta_table
from dpsketch_beam.events.formats.delta_rows import delta_source
from dpsketch_beam.events.formats.detection import format_of
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import EmptyFileError
from dpsketch_beam.events.versions import check_unchanged
from dpsketch_beam.storage import places
from dpsketch_beam.storage.object_stores import StoreError
from dpsketch_beam.storage.provenance import check_id_forms

_FEWEST_ROWS = 1 << 16
_MOST_ROWS = 1 << 18
_MOST_WAITING_BYTES = 32 << 20
# Checking a file in a bucket is mostly waiting.
_REMOTE_CHECKS_AT_ONCE = 8


def plan_reads(
    paths: Iterable[str], columns: EventColumns, options: ReadOptions, *, check_columns: bool = True
) -> list[EventSource]:
    """Check every file's format and columns before any long work starts, and split large files.

    Empty files are skipped, but `EmptyFileError` is raised if there are no others. A key or filter
    column must be in some file. To look for it among the files of several calls, turn
    `check_columns` off, and pass all their sources to the function of that name.
    """
    paths = list(paths)
    with ThreadPoolExecutor(_REMOTE_CHECKS_AT_ONCE) as pool:
        each_of = pool.map if any(map(places.is_remote, paths)) else map
        planned = each_of(partial(_plan_file, wanted=columns.wanted(), options=options), paths)
        sources = [source for of_file in planned for source in of_file]
    if sources and all(source.is_empty for source in sources):
        others = ", as are all the others" * (len(sources) > 1)
        raise EmptyFileError(f"{sources[0]}: the file is empty{others}. Export the events again.")
    if check_columns:
        column_search.check_columns(sources)
    check_id_forms(id_forms_of(sources))
    return sources


def read_events(
    source: EventSource, columns: EventColumns, options: ReadOptions, tally: ReadCounts
) -> Iterator[pa.RecordBatch]:
    """Read batches without nulls. Keys keep their names, beside `ID_COLUMN` and the like.

    The type of ids and features may differ from batch to batch. A key's dictionary may hold
    texts that no row uses. `FileChangedError` may follow the last batch, so keep nothing from a
    source until it has been read to its end.
    """
    check_unchanged(source.path, source.file_version)
    failure = None
    try:
        yield from _regrouped(_clean_batches(source, columns, options, tally))
    except (DpSketchError, OSError) as error:
        failure = _naming(source, error)
    # A file that was replaced midway often looks corrupt, so the change is reported first.
    check_unchanged(source.path, source.file_version)
    if failure is not None:
        raise failure


def _plan_file(path: str, wanted: Wanted, options: ReadOptions) -> list[EventSource]:
    planned: list[EventSource] = []
    place: object = path
    version = None
    try:
        version = None if is_delta_table(path) else places.version(path)
        for source in [delta_source(path)] if version is None else sources_in(path):
            place = source
            planned += _plan_parts(source, wanted, options)
    except (DpSketchError, OSError) as error:
        failure = _naming(place, error)
    else:
        return [dataclasses.replace(source, file_version=version) for source in planned]
    check_unchanged(path, version)
    raise failure


def _plan_parts(source: EventSource, wanted: Wanted, options: ReadOptions) -> list[EventSource]:
    if source.is_empty:
        return [source]
    try:
        form = format_of(source, options)
        source = column_search.with_columns_found(source, form, wanted, options)
    except EmptyFileError:
        return [dataclasses.replace(source, is_empty=True)]
    parts = form.split(source, column_search.columns_in_file(source, form, wanted), options)
    if len(parts) < 2:
        return [source]
    total = sum(map(len, parts))
    return [
        dataclasses.replace(source, part=part, size=source.size * len(part) // total)
        for part in parts
    ]


def _naming(place: object, error: DpSketchError | OSError) -> DpSketchError:
    """Make a new error, to raise outside the handler: the old one's context may quote a row."""
    if isinstance(error, OSError):
        return DpSketchError(f"cannot read {place}: {error.strerror or 'input error'}.")
    kind = FormatError if isinstance(error, FormatError) else DpSketchError
    return kind(str(error) if isinstance(error, StoreError) else f"{place}: {error}")


def _clean_batches(
    source: EventSource, columns: EventColumns, options: ReadOptions, counts: ReadCounts
) -> Iterator[pa.RecordBatch]:
    bytes_before = counts.bytes_read
    if source.is_empty:
        counts.empty_files += 1
    else:
        form = format_of(source, options)
        read = partial(
            column_search.read_cells, form=form, wanted=columns.wanted(), options=options
        )
        whole_file = partial(read, source.from_start())
        cleaner = Cleaner(columns, options, dict(source.outer_columns), whole_file, counts)
        for rows in read(source):
            counts.bytes_read = bytes_before + min(rows.stored_bytes_read, source.size)
            yield cleaner.clean(rows)
        is_first_part = source.part is None or source.part.start == 0
        counts.files_lacking_columns += is_first_part and bool(source.columns_lacked)
        counts.parts_lacking_properties += cleaner.lacks_a_property
    counts.bytes_read = bytes_before + source.size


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
