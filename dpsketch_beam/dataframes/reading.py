"""Checks the columns of a user's table and readies them for a plan, before anything is spent."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.dataframes.key_columns import KeyColumn, without_view
from dpsketch_beam.dataframes.kinds import FrameKind
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.times import TimeReader, joined_times
from dpsketch_beam.events.values import read_values
from dpsketch_beam.hashing.columns import id_columns
from dpsketch_beam.release.groups import given_keys, listed_keys
from dpsketch_beam.tables.filters import Filter, apply_filters, parse_filters
from dpsketch_beam.tables.grouping import Columns, column_names, id_names
from dpsketch_beam.tables.python_cells import id_cells, text_cells
from dpsketch_beam.tables.text_cells import CellError

_TIME, _WEIGHT = "time", "weight"


@dataclasses.dataclass(frozen=True)
class FrameEvents:
    """`table` has names of its own, since one of the user's columns may serve twice."""

    table: pa.Table
    columns: Columns
    keys: tuple[KeyColumn, ...]
    filtered: int

    @classmethod
    def of(
        cls,
        kind: FrameKind,
        id: str | Iterable[str],
        key: str | Iterable[str] | None,
        time: str | Iterable[str] | None,
        weight: str | None,
        where: str | Iterable[str] | None,
        timezone: str,
    ) -> "FrameEvents":
        key_names, times, filters = column_names(key), column_names(time), parse_filters(where)
        ids = id_names(id)
        names = [
            *ids,
            *key_names,
            *times,
            *column_names(weight),
            *(each.column for each in filters),
        ]
        _check_present(names, kind.names())
        for name in filter(kind.is_mixed, key_names):
            raise DpSketchError(
                f"the key column {name!r} holds values of several types, so one row could change "
                'how every key is shown. Give it one type, as with astype("string").'
            )
        given = kind.columns(list(dict.fromkeys(names)))
        given = {name: _decoded(column) for name, column in given.items()}
        rows = len(given[ids[0]])
        keys = tuple(KeyColumn.of(name, _typed(given[name][:0])) for name in key_names)
        given = _filtered({name: _unviewed(each) for name, each in given.items()}, filters)

        cells = {f"id {name}": _ids(given[name]) for name in ids}
        id_parts = tuple(cells)
        if times:
            cells[_TIME] = _times({name: _typed(given[name]) for name in times}, timezone)
        if weight is not None:
            cells[_WEIGHT] = _weights(_typed(given[weight]), weight)
        by_key = {f"key {each.name}": each.plain(_typed(given[each.name])) for each in keys}
        others = (_WEIGHT,) * (weight is not None)
        columns = Columns.named(id_parts, tuple(by_key), _TIME if times else None, others)
        table = pa.table(cells | by_key)
        return cls(table, columns, keys, rows - table.num_rows)

    @property
    def key_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.keys)

    @property
    def weight(self) -> str | None:
        return next(iter(self.columns.others), None)

    def listed(self, keys: Any, rollup: bool) -> tuple[Any, ...] | None:
        """Read the option `keys`, whose values are in the types of their columns."""
        if keys is None:
            return None
        _refuse_columns(keys)
        names = self.key_names
        given = given_keys(keys, names)
        cells = zip(*given, strict=True) if len(names) > 1 else [given]
        plain = [column.listed(each) for column, each in zip(self.keys, cells, strict=False)]
        keys = list(zip(*plain, strict=True)) if len(names) > 1 else plain[0]
        return listed_keys(keys, names, rollup)


def _check_present(names: Iterable[str], present: Sequence[Any]) -> None:
    for name in names:
        if name not in present:
            shown = ", ".join(map(str, present))
            raise DpSketchError(f"there is no column {name!r}. The columns are: {shown}.")
        if present.count(name) > 1:
            raise DpSketchError(f"several columns are named {name!r}. Rename all but one.")


def _refuse_columns(keys: Any) -> None:
    """`frame["store"].unique()` is the easiest list to hand, and it is not public."""
    inner = keys.values() if isinstance(keys, Mapping) else keys if type(keys) is list else ()
    for each in (keys, *inner):
        if hasattr(each, "__array__") and not isinstance(each, np.generic):
            raise DpSketchError(
                "keys must be public, and an array or a column may come from the rows, as "
                "unique() does. That would show which keys exist. Leave keys out, and small "
                "groups are withheld; or give a list that was made without the rows."
            )


def _filtered(given: dict[str, Any], filters: Sequence[Filter]) -> dict[str, Any]:
    """Filters come first, so that a row which is left out cannot stop the count."""
    if not filters:
        return given
    tested = {each.column: _typed(given[each.column]) for each in filters}
    places = np.arange(len(given[filters[0].column]))
    table = pa.table([*tested.values(), places], [*tested, "="])  # No filter can name this.
    kept = apply_filters(table, filters)["="].to_numpy()
    return {name: _taken(column, kept) for name, column in given.items()}


def _decoded(column: Any) -> Any:
    """Arrow can neither take from a run-end-encoded column nor make a dictionary of it."""
    is_encoded = not isinstance(column, list) and pa.types.is_run_end_encoded(column.type)
    return pc.run_end_decode(column) if is_encoded else column


def _unviewed(column: Any) -> Any:
    is_view = not isinstance(column, list) and without_view(column.type) != column.type
    return column.cast(without_view(column.type)) if is_view else column


def _taken(column: Any, places: Any) -> Any:
    if isinstance(column, list):
        return [column[place] for place in places.tolist()]
    return column.take(places)


def _typed(column: Any) -> pa.ChunkedArray:
    """Values of mixed types are each read as the text that a file would hold."""
    column = text_cells(column) if isinstance(column, list) else column
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _ids(column: Any) -> Any:
    if isinstance(column, list):
        return id_cells(column)
    if not pa.types.is_floating(column.type) and not pa.types.is_dictionary(column.type):
        first = column.slice(0, 1).drop_null()
        next(id_columns(first), None)  # It refuses a type that holds no ids.
    return column


def _times(parts: Mapping[str, pa.ChunkedArray], timezone: str) -> pa.ChunkedArray:
    try:
        joined = [joined_times(*batch.columns) for batch in pa.table(dict(parts)).to_batches()]
        # No option gives the order of day and month, and one person's row must not settle it.
        reader = TimeReader(ReadOptions(timezone), all_cells=None)
        return pa.chunked_array(map(reader.read, joined), pa.timestamp("us", "UTC"))
    except (CellError, pa.ArrowException):  # Their messages quote cells, or name flags.
        name = " with ".join(map(repr, parts))
    raise DpSketchError(
        f"the column {name} holds a time that cannot be read, or a date such as 31/01/2013, "
        "which starts with the number of its day or month. Convert it to timestamps first, giving "
        "its format."
    )


def _weights(column: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    try:
        return pa.chunked_array(map(read_values, column.chunks), pa.float64())
    except CellError as error:
        raise DpSketchError(f"the weight column {name!r}: {error}") from None
