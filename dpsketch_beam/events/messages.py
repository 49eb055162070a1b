"""Turns JSON messages into an Arrow batch. How a message is read never depends on the others."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.formats.json_records import ABSENT, field_of, parse_record
from dpsketch_beam.events.ids import read_ids
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import unchecked_text
from dpsketch_beam.events.times import TimeReader
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.tables.text_cells import CellError, first_true, tidy

# An event from the future would stay in state until its window closed, perhaps for years.
MOST_MICROS_AHEAD = 300 * 10**6

# A number with a point stays text, as in files: no id may pass through a float.
_DECODER = msgspec.json.Decoder(dict[str, Any], float_hook=str)
_NOT_DECODED = (ValueError, TypeError, RecursionError, msgspec.MsgspecError)
_YEAR_LAST = r"^\d\d?[-/.]\d\d?[-/.]"
# A schema registry's frame is a zero byte and the schema's id. No JSON text starts with a zero.
_FRAME_MARK, _FRAME_BYTES = b"\0", 5
_ReadColumn = Callable[[pa.Array], pa.Array]


class Parsed(NamedTuple):
    batch: pa.RecordBatch
    problems: dict[int, str]
    """This says why each other message was left out, by its index. The text shows no id."""


@dataclasses.dataclass(frozen=True)
class MessageFormat:
    """Names the fields to read, which are understood as those of a JSON Lines file are."""

    id: str | Sequence[str]
    time: str
    key: str | Sequence[str] | None = None
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        names = [*(_listed(self.id) or [None]), self.time, *_listed(self.key)]
        if len({name for name in names if isinstance(name, str) and name.strip()}) < len(names):
            raise DpSketchError(f"id, time and key must each name its own field, not {names!r}.")

    def parse(self, messages: Sequence[bytes | None], written_by: int) -> Parsed:
        """The batch has a column for each field, under its name: text, or timestamps for the time.

        `written_by` is a moment, in microseconds since 1970, by which all had been written.
        """
        problems: dict[int, str] = {}
        records = _records(messages, problems)
        readers: dict[str, _ReadColumn] = {
            **dict.fromkeys(
                _listed(self.id), partial(read_ids, verbatim=self.options.verbatim_ids)
            ),
            **dict.fromkeys(_listed(self.key), _read_keys),
            self.time: self._read_times,
        }
        columns = {}
        for name, read in readers.items():
            texts = _texts(_cells(records, name), takes_booleans=name in _listed(self.key))
            columns[name] = _read_each(texts, read, name, problems)
            _note(
                problems, columns[name].is_null(), f"{name!r} is missing, or not text or a number"
            )
        micros = columns[self.time].cast(pa.int64())
        _note(problems, pc.less(micros, 0), f"{self.time!r} is before 1970")
        is_ahead = pc.greater(micros, written_by + MOST_MICROS_AHEAD)
        _note(problems, is_ahead, f"{self.time!r} is in the future")
        batch = pa.RecordBatch.from_pydict(columns)
        if problems:
            batch = batch.filter(pa.array([row not in problems for row in range(len(messages))]))
        return Parsed(batch, problems)

    def _read_times(self, texts: pa.Array) -> pa.Array:
        # In a file, other rows tell whether the day or the month comes first. Here none may.
        is_open = pc.match_substring_regex(tidy(texts), _YEAR_LAST)
        if is_open.true_count:
            raise CellError(first_true(is_open), "a date must start with its year.")
        return TimeReader(self.options, tuple).read(texts)


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]


def _records(messages: Sequence[Any], problems: dict[int, str]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    with contextlib.suppress(*_NOT_DECODED):
        records.extend(map(_DECODER.decode, messages))
    # Frames are looked for only from the first failure on, so bare JSON pays nothing for them.
    first = len(records)
    bodies = [each[_FRAME_BYTES:] if _is_framed(each) else each for each in messages[first:]]
    unread = iter(bodies)
    while len(records) < len(messages):
        try:
            records.extend(map(_DECODER.decode, unread))
        except _NOT_DECODED:
            # The files' parser is slower, and allows more, such as NaN.
            try:
                records.append(parse_record(0, bodies[len(records) - first] or b""))
            except DpSketchError:
                problems[len(records)] = _why_unread(messages[len(records)])
                records.append({})
    return records


def _is_framed(message: bytes | None) -> bool:
    return message is not None and message[:1] == _FRAME_MARK and len(message) >= _FRAME_BYTES


def _why_unread(message: bytes | None) -> str:
    if message is None:
        return "a tombstone, which marks a record's key as deleted and holds no event"
    if _is_framed(message):
        return "a schema registry's frame around no JSON object; Avro and Protobuf are not read"
    return "not a JSON object"


def _cells(records: list[dict[str, Any]], name: str) -> list[Any]:
    try:
        return [record[name] for record in records]
    except KeyError:
        return [record[name] if name in record else _find(record, name) for record in records]


def _find(record: dict[str, Any], name: str) -> object:
    try:
        return field_of(record, name)
    except DpSketchError:  # Two fields differ only in their case.
        return ABSENT


def _texts(cells: list[Any], takes_booleans: bool) -> pa.Array:
    """Gives each cell as text, or null if it is neither text nor a number."""
    kinds = set(map(type, cells))
    try:
        if kinds <= {str, type(None)}:
            return pa.array(cells, pa.string())
        if kinds <= {int, type(None)}:
            return pa.array(cells, pa.int64()).cast(pa.string())
    except (UnicodeError, OverflowError):
        pass

    def text_of(cell: object) -> bytes | None:
        if isinstance(cell, str):
            return cell.encode(errors="surrogatepass")
        is_number = type(cell) is int or (takes_booleans and type(cell) is bool)
        return str(cell).lower().encode() if is_number else None

    return unchecked_text([text_of(cell) for cell in cells])


def _read_keys(texts: pa.Array) -> pa.Array:
    """A missing key is a problem here, or a misspelt field's name would go unnoticed."""
    keys = read_keys(texts).dictionary_decode()
    return pc.if_else(pc.equal(keys, ""), pa.scalar(None, pa.string()), keys)


def _read_each(texts: pa.Array, read: _ReadColumn, name: str, problems: dict[int, str]) -> pa.Array:
    """Gives null for each cell that cannot be read, and notes why in `problems`."""
    try:
        return read(texts)
    except CellError:
        pass
    cells = texts.view(pa.binary())
    unreadable = dict(_unreadable(cells.drop_null().unique(), read))
    is_bad = pc.is_in(cells, pa.array(unreadable, pa.binary()))
    for row in pc.indices_nonzero(is_bad).to_pylist():
        problems.setdefault(row, f"{name!r}: {unreadable[cells[row].as_py()]}")
    # The column is rebuilt, so that the bad bytes are not left in the buffer behind a null.
    return read(unchecked_text(pc.if_else(is_bad, None, cells).to_pylist()))


def _unreadable(cells: pa.Array, read: _ReadColumn) -> Iterator[tuple[bytes, str]]:
    """A reader stops at one bad cell, so halves are tried until each is alone."""
    try:
        read(cells.view(pa.string()))
    except CellError as error:
        problem = re.split(r"\.(?: |$)", str(error))[0]  # The mend that follows is for files.
    else:
        return
    if len(cells) == 1:
        yield cells[0].as_py(), problem
        return
    half = len(cells) // 2
    yield from _unreadable(cells[:half], read)
    yield from _unreadable(cells[half:], read)


def _note(problems: dict[int, str], rows: pa.Array, problem: str) -> None:
    for row in pc.indices_nonzero(rows).to_pylist():
        problems.setdefault(row, problem)
