"""Reading the wanted columns of a Parquet file."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.files import EventSource, open_contents
from dpsketch_beam.events.names import find_name, missing_column
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows

_BATCH_ROWS = 1 << 17
_BUFFER_BYTES = 1 << 20

_Path = tuple[str, ...]


def check_parquet(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with _seekable(source) as file:
        _find_paths(pq.ParquetFile(file).schema_arrow, wanted)


def read_parquet(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with _seekable(source) as file:
        footer = pq.ParquetFile(file)
        paths = _find_paths(footer.schema_arrow, wanted)
        physical_types = {column.path: column.physical_type for column in footer.schema}
        keys = {path for slot, path in paths.items() if slot.role in ("key", "where")}
        # Arrow cannot read a nested dictionary across row groups.
        flat_keys = [path[0] for path in keys if len(path) == 1 and path[0] in physical_types]
        # Older releases of Arrow read these as plain bytes.
        uuids = {column.path for column in footer.schema if column.logical_type.type == "UUID"}
        parquet = pq.ParquetFile(
            file,
            metadata=footer.metadata,
            read_dictionary=flat_keys,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,  # It would keep every row group that has been read.
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        columns = list(dict.fromkeys(".".join(path) for path in paths.values()))
        # Spark and Hive write instants as INT96, which has no way to say that it is UTC.
        int96 = [slot for slot in paths if physical_types.get(".".join(paths[slot])) == "INT96"]
        rows, total_rows = 0, footer.metadata.num_rows
        for batch in parquet.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
            cells = {slot: _column_at(batch, path) for slot, path in paths.items()}
            for slot, path in paths.items():
                if ".".join(path) in uuids and cells[slot].type == pa.binary(16):
                    cells[slot] = pa.ExtensionArray.from_storage(pa.uuid(), cells[slot])
            for slot in int96:
                cells[slot] = cells[slot].view(pa.timestamp("us", "UTC"))
            place_of = partial(_place_after, rows)
            rows += len(batch)
            yield RawRows(cells, place_of, source.size * rows // max(total_rows, 1))
        if rows != total_rows:
            raise _damaged()


@contextmanager
def _seekable(source: EventSource) -> Iterator[pa.NativeFile]:
    """Parquet is read from its end, so a packed file is first copied to a nameless one."""
    with open_contents(source) as contents, ExitStack() as stack:
        if contents.is_packed:
            copy = stack.enter_context(tempfile.TemporaryFile())
            while block := contents.read(_BUFFER_BYTES):
                copy.write(block)
            file = pa.PythonFile(copy, mode="r")
        else:
            file = stack.enter_context(pa.OSFile(source.path))
        try:
            yield file
        except (pa.ArrowException, OSError, UnicodeError):
            raise _damaged() from None


def _damaged() -> FormatError:
    return FormatError(
        "not Parquet, or truncated, corrupt or encrypted. "
        "Copy or export the file again, or give --input-format."
    )


def _find_paths(schema: pa.Schema, wanted: Wanted) -> dict[Slot, _Path]:
    paths = [path for field in schema for path in _leaf_paths(field)]
    names = [".".join(path) for path in paths]
    found = {}
    for slot, name in wanted.items():
        position = find_name(name, names)
        if position is None:
            raise missing_column(slot, name, names)
        found[slot] = paths[position]
    return found


def _leaf_paths(field: pa.Field) -> list[_Path]:
    if not pa.types.is_struct(field.type):
        return [(field.name,)]
    return [(field.name, *path) for inner in field.type for path in _leaf_paths(inner)]


def _column_at(batch: pa.RecordBatch, path: _Path) -> pa.Array:
    if batch.schema.get_field_index(path[0]) < 0:
        raise _damaged()
    column = batch.column(path[0])
    return pc.struct_field(column, list(path[1:])) if path[1:] else column


def _place_after(earlier_rows: int, row: int) -> str:
    return f"row {earlier_rows + row + 1}"
