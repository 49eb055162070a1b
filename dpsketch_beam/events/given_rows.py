"""Cleans Arrow batches and Python rows as the rows of a file are cleaned.

Each value is read as it would be in a Parquet column of its own type, whatever the other rows hold.
"""

import collections
import contextlib
import dataclasses
import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn
from uuid import UUID

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.cleaning import Cleaner
from dpsketch_beam.events.columns import EventColumns, Slot
from dpsketch_beam.events.counts import ReadCounts
from dpsketch_beam.events.declared import id_forms_of, with_declared
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.formats.json_records import ABSENT, field_of, parse_record
from dpsketch_beam.events.formats.nested_columns import cells_at, paths_in_schema, types_in_schema
from dpsketch_beam.events.names import MissingColumnError, find_name
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.properties import may_hold_properties
from dpsketch_beam.events.rows import RawRows, unchecked_text
from dpsketch_beam.tables.python_cells import is_missing
from dpsketch_beam.tables.text_cells import UnreadableTextError

_MOST_ROWS = 1 << 18
_NOTHING = type(None)
_INSTANT = pa.timestamp("us", "UTC")


class GivenRows:
    """Gives batches like those of `read_events`. Every row must have every wanted column."""

    def __init__(self, columns: EventColumns, options: ReadOptions) -> None:
        self._columns, self._options, self._wanted = columns, options, columns.wanted()
        self._names = tuple(dict.fromkeys(self._wanted.values()))
        self._schema: pa.Schema | None = None
        self.counts = ReadCounts()
        self.id_forms: set[int] = set()
        """The schemas so far have given ids these forms."""

    def of_arrow(self, given: pa.RecordBatch | pa.Table) -> Iterator[pa.RecordBatch]:
        if self._schema is None or not given.schema.equals(self._schema, check_metadata=True):
            self._take_schema(given.schema)
        for batch in pa.table(given).to_batches(_MOST_ROWS):
            yield self._cleaner.clean(RawRows(cells_at(batch, self._paths), _some_row, 0))

    def values_of(self, row: Any) -> list[Any]:
        """Picks what `of_values` needs from a dict, a named tuple, a dataclass or a `beam.Row`."""
        if (fields := row if type(row) is dict else _fields_of(row)) is None:
            raise DpSketchError(
                f"expected rows with named fields, or Arrow batches, not {type(row).__name__}."
            )
        try:
            return [fields[name] for name in self._names]
        except KeyError:
            values = [_find(fields, name) for name in self._names]
        for name in (at for at, value in zip(self._names, values, strict=True) if value is ABSENT):
            raise MissingColumnError(
                f"a row has no field {name!r}. Check the name. Where a value is missing, give the "
                "field as None."
            )
        return values

    def of_values(self, rows: Sequence[list[Any]]) -> Iterator[pa.RecordBatch]:
        cleaner = Cleaner(self._columns, self._options, {}, _no_other_dates, self.counts)
        for alike in _by_types(rows):
            arrays = {at: _array(at, cells) for at, cells in zip(self._names, alike, strict=True)}
            cells = {slot: arrays[name] for slot, name in self._wanted.items()}
            yield cleaner.clean(RawRows(cells, _some_row, 0))

    def _take_schema(self, schema: pa.Schema) -> None:
        found = {slot: _column_for(schema, slot, name) for slot, name in self._wanted.items()}
        outer = {slot: name for slot, name in found.items() if name != self._wanted[slot]}
        types = {at: kind for at, kind in types_in_schema(schema, found).items() if at not in outer}
        source = with_declared(EventSource("", 0), types, self._wanted, self._options)
        self.id_forms |= id_forms_of([source])
        self._cleaner = Cleaner(self._columns, self._options, outer, _no_other_dates, self.counts)
        self._schema, self._paths = schema, paths_in_schema(schema, found)


def check_fields(names: Sequence[str], columns: EventColumns) -> None:
    """Refuses rows whose declared fields cannot hold one of the columns."""
    for name in columns.wanted().values():
        if all(find_name(start, names) is None for start in _starts(name)):
            raise MissingColumnError(
                f"there is no field {name!r}. The fields are: {', '.join(names)}."
            )


def _starts(name: str) -> Iterator[str]:
    """Gives a dotted name, and then ever shorter starts of it."""
    while name:
        yield name
        name = name.rpartition(".")[0]


def _column_for(schema: pa.Schema, slot: Slot, name: str) -> str:
    """Names the column itself, or else the one that holds it as a property."""
    for start in _starts(name) if schema.names else ():
        with contextlib.suppress(MissingColumnError):
            kind = types_in_schema(schema, {slot: start})[slot]
            if start == name or may_hold_properties(kind):
                return start
    raise MissingColumnError(
        f"a batch has no column {name!r}. Its columns are: {', '.join(schema.names)}."
    )


def _fields_of(row: Any) -> Mapping[str, Any] | None:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    return row.as_dict() if hasattr(row, "as_dict") else None


def _find(fields: Mapping[str, Any], name: str) -> object:
    """A property that a field lacks is missing. Only a field that the row lacks is `ABSENT`."""
    names = [each for each in fields if isinstance(each, str)]
    for start in _starts(name):
        if (place := find_name(start, names)) is not None:
            value = fields[names[place]]
            return value if start == name else _property(value, name[len(start) + 1 :])
    return ABSENT


def _property(holder: Any, name: str) -> object:
    if is_missing(holder) or (isinstance(holder, str) and not holder.strip()):
        return None
    if isinstance(holder, str):
        value = field_of(parse_record(0, holder.encode(errors="surrogatepass")), name)
        value = str(value) if isinstance(value, str) else value
    elif (fields := _fields_of(holder)) is not None:
        value = _find(fields, name)
    else:
        raise FormatError(f"a {type(holder).__name__} has no property {name!r}. Check the name.")
    return None if value is ABSENT else value


def _by_types(rows: Sequence[list[Any]]) -> Iterable[list[Sequence[Any]]]:
    """Splits the rows so that each column's values have one kind, and gives their columns."""
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
    mixed = [at for at, cells in enumerate(columns) if len(_kinds(cells)) > 1]
    if not mixed:
        return [columns] if rows else []
    alike = collections.defaultdict(list)
    for row in rows:
        alike[tuple(_kind(row[at]) for at in mixed)].append(row)
    return (list(zip(*each, strict=True)) for each in alike.values())


def _kinds(cells: Sequence[Any]) -> set[Any]:
    kinds: set[Any] = set(map(type, cells))
    if any(issubclass(each, datetime.datetime) for each in kinds):
        kinds = set(map(_kind, cells))
    return kinds - {_NOTHING}


def _kind(value: Any) -> Any:
    """A time that has no zone is in the report's, so it shares no column with one that has."""
    if isinstance(value, datetime.datetime):
        return _NOTHING if is_missing(value) else (datetime.datetime, value.tzinfo is None)
    return type(value)


def _array(name: str, cells: Sequence[Any]) -> pa.Array:
    first = next((each for each in cells if not is_missing(each)), None)
    if first is None:
        return pa.nulls(len(cells), pa.string())
    if isinstance(first, datetime.datetime):
        moments = [None if is_missing(each) else each for each in cells]
        return pa.array(moments, _INSTANT if first.tzinfo else pa.timestamp("us"))
    if hasattr(first, "to_utc_datetime"):  # Beam's Timestamp has this method.
        return pa.array([None if each is None else each.micros for each in cells], _INSTANT)
    if isinstance(first, UUID):
        return pa.array([each and each.bytes for each in cells], pa.binary(16)).cast(pa.uuid())
    with contextlib.suppress(OverflowError, UnicodeError, pa.ArrowException, TypeError):
        return pa.array(cells, from_pandas=True)
    if isinstance(first, str | int | Decimal):  # Arrow's own types cannot hold one of these.
        return unchecked_text([None if is_missing(each) else _text(each) for each in cells])
    raise FormatError(f"the field {name!r} holds a {type(first).__name__}. Convert it to text.")


def _text(value: str | int | Decimal) -> bytes:
    text = format(value, "f") if isinstance(value, Decimal) else str(value)
    return text.encode(errors="surrogatepass")


def _some_row(_: int) -> str:
    return "a row"


def _no_other_dates() -> NoReturn:
    """In a file, other rows tell the order of day and month. Here none may."""
    raise UnreadableTextError("a date has its year last, as 03/04/2026 does. Give --date-order.")
