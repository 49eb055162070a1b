"""Reads JSON Lines: by Arrow where a chunk is regular, and line by line where it is not."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from numpy.typing import NDArray

from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.files import Contents, EventSource, open_contents
from dpsketch_beam.events.formats.json_records import (
    ABSENT,
    DecimalText,
    check_nesting,
    field_of,
    parse_records,
)
from dpsketch_beam.events.formats.nested_columns import MAX_NESTING
from dpsketch_beam.events.lines import Chunk, read_chunks
from dpsketch_beam.events.names import are_surely_names, could_be_name, missing_column
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import (
    LineError,
    RawRows,
    empty_file_error,
    line_among,
    unchecked_text,
)

_SAMPLE_RECORDS = 100


def check_jsonl(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with open_contents(source) as contents:
        if not check_fields(read_chunks(contents, options.encoding), wanted):
            raise empty_file_error()


def read_jsonl(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with open_contents(source) as contents:
        yield from rows_of(read_chunks(contents, options.encoding), wanted, contents)


def check_fields(chunks: Iterable[Chunk], wanted: Wanted) -> bool:
    """Read on until each field is seen, since one may be rare. Return whether there are rows."""
    unseen = dict(wanted)
    sample: list[dict[str, Any]] = []
    for chunk in chunks:
        sample = sample or [record for _, record in islice(_records(chunk), _SAMPLE_RECORDS)]
        unseen = {slot: name for slot, name in unseen.items() if not _has_field(chunk, name)}
        if not unseen:
            return True
    if not sample:
        return False
    slot, name = next(iter(unseen.items()))
    raise missing_column(slot, name, _names_safe_to_show(sample, wanted))


def rows_of(chunks: Iterable[Chunk], wanted: Wanted, contents: Contents) -> Iterator[RawRows]:
    """A cell means what its text would mean in CSV, whatever its JSON type."""
    for chunk in chunks:
        lines: Sequence[int] = range(chunk.first_line, chunk.first_line + chunk.line_count)
        if (cells := _read_regular(chunk, wanted)) is None:
            lines, cells = _read_irregular(chunk, wanted)
        yield RawRows(cells, partial(line_among, lines), contents.stored_bytes_read)


def _records(chunk: Chunk) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in chunk.numbered_lines():
        if text.strip():
            yield from ((line, record) for record in parse_records(line, text))


def _never_mentions(chunk: Chunk, name: str) -> bool:
    leaf = name.rpartition(".")[2].strip().lower()
    return leaf.isascii() and leaf.isidentifier() and leaf.encode() not in chunk.data.lower()


def _has_field(chunk: Chunk, name: str) -> bool:
    if _never_mentions(chunk, name):
        return False
    return any(field_of(record, name) is not ABSENT for _, record in _records(chunk))


def _names_safe_to_show(sample: list[dict[str, Any]], wanted: Wanted) -> list[str]:
    """Objects may be keyed by id, so only outer names that most records share are shown."""
    shared = [
        name
        for name in sample[0]
        if could_be_name(name) and 2 * sum(name in record for record in sample) > len(sample)
    ]
    if min(len(shared), len(sample)) < 2 and not are_surely_names(shared, wanted.values()):
        return []
    return [f"{name}.*" if isinstance(sample[0][name], dict) else name for name in shared]


def _read_irregular(chunk: Chunk, wanted: Wanted) -> tuple[list[int], dict[Slot, pa.Array]]:
    lines = []
    cells: dict[Slot, list[bytes | None]] = {slot: [] for slot in wanted}
    for line, record in _records(chunk):
        lines.append(line)
        for slot, name in wanted.items():
            cells[slot].append(_cell_text(field_of(record, name), line, name, slot))
    return lines, {slot: unchecked_text(cells[slot]) for slot in cells}


def _cell_text(cell: object, line: int, name: str, slot: Slot) -> bytes | None:
    if isinstance(cell, str):
        return cell.encode(errors="surrogatepass")
    if cell is None or cell is ABSENT:
        return None
    if type(cell) is int or (type(cell) is bool and slot.role in ("key", "where")):
        return str(cell).lower().encode()
    kind = {bool: "true or false", list: "a list", dict: "an object"}[type(cell)]
    raise LineError(
        line,
        f"{name!r} holds {kind}. Give --{slot.role} a field that holds text or a number; "
        "a dotted path such as user.id reaches into an object.",
    )


def _read_regular(chunk: Chunk, wanted: Wanted) -> dict[Slot, pa.Array] | None:
    """Read the cells by Arrow, or return None if it might differ from `_read_irregular`."""
    bounds = _bounds_of_object_lines(chunk)
    if bounds is None:
        return None

    def record_at(row: int) -> dict[str, Any]:
        return parse_records(chunk.first_line + row, chunk.data[bounds[row] : bounds[row + 1]])[0]

    sample = [record_at(row) for row in range(min(chunk.line_count, _SAMPLE_RECORDS))]
    paths = {slot: _path_of(name, chunk) for slot, name in wanted.items()}
    guesses = {(paths[slot], _likely_type(slot, name, sample)) for slot, name in wanted.items()}
    types = dict(guesses)
    if len(types) < len(guesses):
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(chunk.data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk.data) + 1),
            pyarrow.json.ParseOptions(
                explicit_schema=pa.schema(_fields(types)), unexpected_field_behavior="ignore"
            ),
        )
        records = table.to_struct_array().combine_chunks()
        cells = {slot: pc.struct_field(records, list(path)) for slot, path in paths.items()}
    except pa.ArrowException:
        return None
    if len(records) != chunk.line_count:
        return None
    if any(_may_be_rounded(cells[slot]) for slot in cells if slot.role == "time"):
        return None
    for slot, name in wanted.items():
        is_wholly_absent = cells[slot].null_count == chunk.line_count
        if is_wholly_absent and _is_unescaped_ascii(chunk) and _never_mentions(chunk, name):
            continue
        # What Arrow did not find may be there under another spelling.
        for row in pc.indices_nonzero(cells[slot].is_null()).to_pylist():
            if field_of(record_at(row), name) not in (None, ABSENT):
                return None
    return cells


def _is_unescaped_ascii(chunk: Chunk) -> bool:
    return chunk.data.isascii() and rb"\u" not in chunk.data


def _may_be_rounded(column: pa.Array) -> bool:
    is_float = pa.types.is_floating(column.type)
    return bool(is_float and pc.greater_equal(pc.abs(column), 2.0**53).true_count)


def _bounds_of_object_lines(chunk: Chunk) -> NDArray[np.intp] | None:
    """Find the lines' bounds, or return None unless each starts and ends with a brace."""
    data = np.frombuffer(chunk.data, np.uint8)
    bounds = np.concatenate([[0], np.flatnonzero(data == ord("\n")) + 1])
    if (data[bounds[:-1]] != ord("{")).any() or (data[bounds[1:] - 2] != ord("}")).any():
        return None
    openings = np.flatnonzero((data == ord("{")) | (data == ord("[")))
    for row in np.flatnonzero(np.diff(np.searchsorted(openings, bounds)) > MAX_NESTING).tolist():
        check_nesting(chunk.first_line + row, chunk.data[bounds[row] : bounds[row + 1]])
    return bounds


def _path_of(name: str, chunk: Chunk) -> tuple[str, ...]:
    is_flat = "." not in name or f'"{name}"'.encode(errors="replace") in chunk.data
    return (name,) if is_flat else tuple(name.split("."))


def _likely_type(slot: Slot, name: str, sample: list[dict[str, Any]]) -> pa.DataType:
    """Guess a type. This decides only the speed, since Arrow refuses a cell of any other."""
    cells = [field_of(record, name) for record in sample]
    if slot.role in ("time", "value") and any(isinstance(cell, DecimalText) for cell in cells):
        return pa.float64()
    return pa.int64() if any(type(cell) is int for cell in cells) else pa.string()


def _fields(types: dict[tuple[str, ...], pa.DataType]) -> list[pa.Field]:
    """Build the nested fields that have these types at these paths."""
    fields = []
    for name in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: leaf for path, leaf in types.items() if path[0] == name}
        fields.append(pa.field(name, inner[()] if () in inner else pa.struct(_fields(inner))))
    return fields
