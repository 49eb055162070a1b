"""Results held as columns, so that nothing after this loops over the rows in Python."""

import json
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.dashboard.results import (
    KEY_FIELDS,
    POSITION_FIELDS,
    Labels,
    Position,
    Result,
    RowFigures,
    ShownKey,
    parse_key,
    parse_labels,
    parse_position,
)

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
_Value = TypeVar("_Value", bound=Hashable)
_LARGEST_CODE = 2**62


@dataclass(frozen=True)
class Coded(Generic[_Value]):
    """A column that holds each distinct value once. Row i has the value `values[codes[i]]`."""

    values: list[_Value]
    codes: Integers

    @classmethod
    def of(cls, column: Iterable[_Value]) -> "Coded[_Value]":
        seen: dict[_Value, int] = {}
        codes = np.fromiter((seen.setdefault(each, len(seen)) for each in column), np.int64)
        return cls(list(seen), codes)

    def take(self, rows: Integers) -> "Coded[_Value]":
        """Keep these rows, and only the values that they have."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.values)) > 0
        values = [self.values[code] for code in np.flatnonzero(is_used).tolist()]
        return Coded(values, (np.cumsum(is_used) - 1)[codes])

    def numbered(self, number: Callable[[_Value], int]) -> Integers:
        """Give each row the number of its value."""
        return np.fromiter(map(number, self.values), np.int64)[self.codes]


@dataclass(frozen=True)
class ResultColumns:
    keys: Coded[ShownKey]
    positions: Coded[Position]
    labels: Coded[Labels]
    files: Integers
    """The files that the rows came from are numbered from 0."""
    figures: dict[str, Floats]
    """NaN stands for None, and a figure that no row has is left out."""

    def take(self, rows: Integers) -> "ResultColumns":
        coded = self.keys.take(rows), self.positions.take(rows), self.labels.take(rows)
        figures = _present({name: column[rows] for name, column in self.figures.items()})
        return ResultColumns(*coded, self.files[rows], figures)


def columns_of_files(files: Sequence[Sequence[Result]]) -> ResultColumns:
    results = [result for file in files for result in file]
    figures = np.array([each.figures for each in results], float).reshape(
        -1, len(RowFigures._fields)
    )
    return ResultColumns(
        Coded.of(each.key for each in results),
        Coded.of(each.position for each in results),
        Coded.of(each.labels for each in results),
        np.repeat(np.arange(len(files)), [len(file) for file in files]),
        _present(dict(zip(RowFigures._fields, figures.T, strict=True))),
    )


def columns_of_table(table: pa.Table) -> ResultColumns:
    """The table has a column for each field that some row has, with `by` as JSON text."""
    figures = {
        name: table[name].cast(pa.float64()).to_numpy()
        for name in RowFigures._fields
        if name in table.column_names
    }
    return ResultColumns(
        _parsed(table, KEY_FIELDS, _key_of),
        _parsed(table, POSITION_FIELDS, parse_position),
        _parsed(table, Labels._fields, parse_labels),
        np.zeros(len(table), np.int64),
        _present(
            {name: np.where(np.isfinite(each), each, np.nan) for name, each in figures.items()}
        ),
    )


def _key_of(row: dict[str, Any]) -> ShownKey:
    return parse_key(row.get("key"), json.loads(row.get("by") or "null"))


def _present(figures: dict[str, Floats]) -> dict[str, Floats]:
    return {name: column for name, column in figures.items() if not np.isnan(column).all()}


def _parsed(
    table: pa.Table, fields: Sequence[str], parse: Callable[[dict[str, Any]], _Value]
) -> Coded[_Value]:
    """Parse each distinct combination of these fields once."""
    names = [name for name in fields if name in table.column_names]
    encoded = {name: _encoded(table[name]) for name in names if table[name].null_count < len(table)}
    combined, size = np.zeros(len(table), np.int64), 1
    for column in encoded.values():
        if (choices := len(column.dictionary) + bool(column.null_count)) == 1:
            continue
        if size * choices > _LARGEST_CODE:
            combined, size = _renumbered(combined)
        combined *= choices
        combined += column.indices.cast(pa.int32()).fill_null(choices - 1).to_numpy()
        size *= choices
    combined, size = _renumbered(combined)
    examples = np.empty(size, np.int64)
    examples[combined] = np.arange(len(table))
    values = [each.take(examples).dictionary_decode().to_pylist() for each in encoded.values()]
    rows = zip(*values, strict=True) if values else [()] * size
    distinct = Coded.of(parse(dict(zip(encoded, row, strict=True))) for row in rows)
    return Coded(distinct.values, distinct.codes[combined])


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    if pa.types.is_dictionary(column.type):
        # The chunks' dictionaries together may outgrow a narrow index.
        return column.cast(pa.dictionary(pa.int32(), column.type.value_type)).combine_chunks()
    return column.dictionary_encode().combine_chunks()


def _renumbered(codes: Integers) -> tuple[Integers, int]:
    """Number the distinct codes from 0, and count them."""
    encoded = pc.dictionary_encode(pa.array(codes))
    return encoded.indices.to_numpy().astype(np.int64), len(encoded.dictionary)
