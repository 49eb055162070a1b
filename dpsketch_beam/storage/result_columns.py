"""Result rows held as columns, and their forms as JSON Lines, as dicts and as an Arrow table.

Rows repeat most of their fields, so each distinct value is converted once. For 500,000 rows, one
call of `json.dumps` for each row takes about ten times as long as joining its members' texts.
"""

import itertools
import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Row = dict[str, Any]
WINDOW = ("window_start", "window_end")
RESULT_FIELDS = ("key", *WINDOW, "estimate", "low", "high")
"""Every row has these, even where they are null. Any other null field is left out of its row."""
BY = "by"
"""This column holds JSON text, which a row shows as an object."""
as_json = json.JSONEncoder(allow_nan=False).encode

_ROWS_AT_ONCE = 2**12
_MANY_VALUES = 2**12
_FLOAT_FIELDS = ("estimate", "low", "high", "epsilon", "delta")


class CodedColumn(NamedTuple):
    """Row i has the value `values[codes[i]]`. None is null."""

    values: Sequence[Any]
    codes: NDArray[np.integer[Any]]

    @classmethod
    def of(cls, cells: Iterable[Hashable]) -> "CodedColumn":
        places: dict[Hashable, int] = {}
        codes = [places.setdefault(cell, len(places)) for cell in cells]
        return cls(list(places), np.array(codes, np.intp))

    @classmethod
    def of_array(cls, cells: NDArray[Any]) -> "CodedColumn":
        values, codes = np.unique(cells.ravel(), return_inverse=True)
        return cls(values.tolist(), codes)

    @classmethod
    def repeating(cls, value: object, rows: int) -> "CodedColumn":
        return cls([value], np.zeros(rows, np.intp))

    def mapped(self, convert: Callable[[Any], Any]) -> "CodedColumn":
        return CodedColumn(list(map(convert, self.values)), self.codes)

    def cells(self) -> list[Any]:
        return list(map(self.values.__getitem__, self.codes.tolist()))


CodedColumns = Mapping[str, CodedColumn]


def json_chunks(columns: CodedColumns) -> Iterator[bytes]:
    """Yields the rows as JSON Lines, some thousands at a time."""
    rows, runs = _size(columns), [CodedColumn([b"{"], np.zeros(0, np.intp))]
    for place, (name, column) in enumerate(columns.items()):
        _append(runs, _members(name, column, is_first=not place))
    _append(runs, runs[0]._replace(values=[b"}\n"]))
    texts = [np.array(run.values, object) for run in runs]
    for start in range(0, rows, _ROWS_AT_ONCE):
        pieces = np.empty((min(_ROWS_AT_ONCE, rows - start), len(runs)), object)
        for place, (run, text) in enumerate(zip(runs, texts, strict=True)):
            pieces[:, place] = text[run.codes[start:][:_ROWS_AT_ONCE]] if len(text) > 1 else text
        yield b"".join(pieces.ravel().tolist())


def as_dicts(columns: CodedColumns) -> list[Row]:
    cells = [
        (column.mapped(lambda text: text and json.loads(text)) if name == BY else column).cells()
        for name, column in columns.items()
    ]
    return [
        {n: v for n, v in zip(columns, row, strict=True) if v is not None or n in RESULT_FIELDS}
        for row in zip(*cells, strict=True)
    ]


def columns_of_dicts(rows: Sequence[Row], fields: Sequence[str]) -> CodedColumns:
    columns, codes = {}, np.arange(len(rows))
    for name in fields:
        column = CodedColumn([row.get(name) for row in rows], codes)
        if name == BY:
            column = column.mapped(lambda by: None if by is None else as_json(by))
        columns[name] = column
    return columns


def as_table(columns: CodedColumns) -> Any:
    """Makes an Arrow table with the rows' JSON values. Its text is dictionary-encoded."""
    import pyarrow as pa  # Commands that print their rows start sooner without it.

    arrays = {}
    for name, (values, codes) in columns.items():
        kind = pa.float64() if name in _FLOAT_FIELDS else None
        distinct = pa.array(values, kind)
        if pa.types.is_null(distinct.type):
            distinct = distinct.cast(pa.string())
        if distinct.type == pa.string():
            distinct = distinct.dictionary_encode()
        arrays[name] = distinct.take(codes)
    return pa.table(arrays)


def columns_of_table(table: Any) -> CodedColumns:
    """Reads a table from `as_table`, or several of those joined. Its text may be plain."""
    import pyarrow as pa

    columns = {}
    for name in dict.fromkeys([*RESULT_FIELDS, *table.column_names]):
        column = table[name]
        if pa.types.is_null(column.type):
            columns[name] = CodedColumn.repeating(None, len(table))
            continue
        encoded = column.dictionary_encode().combine_chunks()
        values = [*encoded.dictionary.to_pylist(), *[None] * bool(encoded.null_count)]
        codes = encoded.indices.cast(pa.int32()).fill_null(len(encoded.dictionary))
        columns[name] = CodedColumn(values, codes.to_numpy())
    return columns


def table_json_chunks(table: Any) -> Iterator[bytes]:
    """Yields an Arrow table of result rows as JSON Lines, some thousands of rows at a time."""
    return json_chunks(columns_of_table(table))


def joined_tables(tables: Iterable[Any]) -> Any:
    """Joins tables of result rows. A column is null in the rows of a table that lacks it."""
    import pyarrow as pa

    none = as_table({name: CodedColumn.of([]) for name in RESULT_FIELDS})
    return pa.concat_tables(itertools.chain([none], tables), promote_options="permissive")


def _size(columns: CodedColumns) -> int:
    return len(next(iter(columns.values())).codes)


def _members(name: str, column: CodedColumn, is_first: bool) -> CodedColumn:
    """Writes each value as a member of a JSON object, with the comma before it."""
    start = ", " * (not is_first) + as_json(name) + ": "
    null = (start + "null").encode() if name in RESULT_FIELDS else b""
    if len(column.values) >= _MANY_VALUES and set(map(type, column.values)) <= {float, type(None)}:
        return column._replace(values=_float_members(column.values, start.encode(), null))
    text_of = str if name == BY else _json_text
    return column.mapped(lambda value: null if value is None else (start + text_of(value)).encode())


def _float_members(values: Sequence[float | None], start: bytes, null: bytes) -> list[bytes]:
    """One call spells all the numbers. Only its exponents differ from those of `json`."""
    import msgspec

    texts = msgspec.json.encode(values)[1:-1].replace(b",", b"\n" + start)
    members, sizes = (start + texts).split(b"\n"), np.abs(np.array(values, float))
    for at in np.flatnonzero(~((sizes >= 1e-4) & (sizes < 1e15))).tolist():
        members[at] = null if values[at] is None else start + _json_text(values[at]).encode()
    return members


def _json_text(value: object) -> str:
    """The encoder takes a slow path for a lone number."""
    return repr(value) if type(value) is float and value - value == 0 else as_json(value)


def _append(runs: list[CodedColumn], column: CodedColumn) -> None:
    """Joins a column to the one before it, if that costs less than to do so in each row."""
    last = runs[-1]
    if len(last.values) == len(column.values) == 1 or last.codes is column.codes:
        runs[-1] = last._replace(values=list(map(bytes.__add__, last.values, column.values)))
    else:
        runs.append(column)
