"""Reads the wanted columns of a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import pyarrow as pa
import pyarrow.parquet as pq

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.debugging import library_error
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource, open_contents, open_seekable
from dpsketch_beam.events.formats.nested_columns import cells_at, paths_in_schema, types_in_schema
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after
from dpsketch_beam.events.splitting import MAX_PARTS

PART_ROWS = 1 << 20

_BATCH_ROWS = 1 << 17
# Arrow builds a key's dictionary anew for each batch, and it is then spelled and joined anew.
_LARGE_DICTIONARY = 1 << 12
_ROWS_TO_A_LARGE_DICTIONARY = 1 << 20
_BUFFER_BYTES = 1 << 20


def check_parquet(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    with _opened(source) as file:
        footer = pq.ParquetFile(file)
        schema = footer.schema_arrow
        types, declared = (
            types_in_schema(schema, wanted),
            {each.path: each for each in footer.schema},
        )
        for slot, path in paths_in_schema(schema, wanted).items():
            if _is_unmarked_uuid(types[slot], declared.get(".".join(path))):
                types[slot] = pa.uuid()
        return types


def split_parquet(source: EventSource, wanted: Wanted, options: ReadOptions) -> list[range]:
    """Split into runs of row groups. A packed file stays whole, or each part would unpack it."""
    with open_contents(source) as contents:
        if contents.is_packed:
            return []
    with _opened(source) as file:
        sizes = _row_group_sizes(pq.ParquetFile(file).metadata)
    count = min(sum(sizes) // PART_ROWS, len(sizes), MAX_PARTS)
    cuts = [len(sizes) * number // count for number in range(count + 1)] if count > 0 else []
    return [range(*bounds) for bounds in pairwise(cuts)]


def read_parquet(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with _opened(source) as file:
        footer = pq.ParquetFile(file)
        paths = paths_in_schema(footer.schema_arrow, wanted)
        names = {slot: ".".join(path) for slot, path in paths.items()}
        declared = {column.path: column for column in footer.schema}
        keys = {path for slot, path in paths.items() if slot.role in ("key", "where")}
        # Arrow cannot read a nested dictionary across row groups.
        flat_keys = [path[0] for path in keys if len(path) == 1 and path[0] in declared]
        parquet = pq.ParquetFile(
            file,
            metadata=footer.metadata,
            read_dictionary=flat_keys,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,  # It would keep every row group that has been read.
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        if not (sizes := _row_group_sizes(footer.metadata)):
            return
        groups = source.part or range(len(sizes))
        earlier, total = sum(sizes[: groups.start]), sum(sizes[groups.start : groups.stop])
        columns, rows = list(dict.fromkeys(names.values())), 0
        is_large = total > _BATCH_ROWS and _has_large_dictionary(parquet, groups, flat_keys)
        batch_rows = _ROWS_TO_A_LARGE_DICTIONARY if is_large else _BATCH_ROWS
        for batch in parquet.iter_batches(batch_rows, groups, columns, use_threads=False):
            cells = {
                slot: _as_declared(column, declared.get(names[slot]))
                for slot, column in cells_at(batch, paths).items()
            }
            place_of = partial(row_after, earlier + rows)
            rows += len(batch)
            yield RawRows(cells, place_of, source.size * rows // max(total, 1))
        if rows != total:
            raise _damaged()


def _as_declared(cells: pa.Array, column: pq.ColumnSchema | None) -> pa.Array:
    if column is None:
        return cells
    if column.physical_type == "INT96":  # Spark and Hive write instants so, with no zone.
        return cells.cast(pa.timestamp("us")).view(pa.timestamp("us", "UTC"))
    if _is_unmarked_uuid(cells.type, column):
        return pa.ExtensionArray.from_storage(pa.uuid(), cells)
    return cells


def _is_unmarked_uuid(kind: pa.DataType, column: pq.ColumnSchema | None) -> bool:
    """Older Arrow reads a UUID column as plain bytes."""
    return column is not None and kind == pa.binary(16) and column.logical_type.type == "UUID"


def _has_large_dictionary(parquet: pq.ParquetFile, groups: range, names: list[str]) -> bool:
    """Judge by the first row. Asking the footer about a damaged column would end the process."""
    first = next(parquet.iter_batches(1, groups[:1], names, use_threads=False), None)
    return first is not None and any(
        pa.types.is_dictionary(column.type) and len(column.dictionary) > _LARGE_DICTIONARY
        for column in first.columns
    )


def _row_group_sizes(footer: pq.FileMetaData) -> list[int]:
    sizes = [footer.row_group(number).num_rows for number in range(footer.num_row_groups)]
    if sum(sizes) != footer.num_rows:
        raise _damaged()
    return sizes


@contextmanager
def _opened(source: EventSource) -> Iterator[pa.NativeFile]:
    with open_seekable(source) as file:
        try:
            yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise _damaged(error) from None


def _damaged(cause: Exception | None = None) -> FormatError:
    return library_error(
        "not Parquet, or truncated, corrupt or encrypted. "
        "Copy or export the file again, or give --input-format.",
        cause,
    )
