"""Converts each kind of table to Arrow and back. It imports no library that the caller has not."""

import contextlib
import dataclasses
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.time_text import TIME_RANGE
from dpsketch_beam.periods import instants_from_wall
from dpsketch_beam.storage.result_columns import WINDOW
from dpsketch_beam.tables.pandas_periods import EXTENSION_NAME, as_periods, with_period_type


class FrameKind(Protocol):
    def names(self) -> Sequence[Any]: ...

    def columns(self, names: Sequence[str]) -> dict[str, Any]:
        """Give each as an Arrow column, or as a list if its values have no one type."""

    def is_mixed(self, name: str) -> bool:
        """Tell whether the column is read as text only because of what its rows hold."""

    def of_arrow(self, table: pa.Table) -> Any: ...


def kind_of(frame: Any) -> FrameKind:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return _Arrow(frame)
    if pandas and isinstance(frame, pandas.DataFrame):
        return _Pandas(frame, pandas)
    if polars and isinstance(frame, polars.DataFrame | polars.LazyFrame):
        return _Polars(frame, polars)
    name = type(frame).__name__
    mend = "Pass the whole table, and name its groups with key=." if "GroupBy" in name else ""
    raise DpSketchError(
        f"count_distinct takes a pandas or Polars DataFrame or an Arrow table, not a {name}. "
        + (mend or "Convert it to one.")
    )


@dataclasses.dataclass(frozen=True)
class _Arrow:
    frame: Any

    def names(self) -> Sequence[Any]:
        return list(self.frame.schema.names)

    def columns(self, names: Sequence[str]) -> dict[str, Any]:
        schema = self.frame.schema
        return {name: with_period_type(self.frame[name], schema.field(name)) for name in names}

    def is_mixed(self, name: str) -> bool:
        return False

    def of_arrow(self, table: pa.Table) -> Any:
        table = _with_printable_windows(table)
        if isinstance(self.frame, pa.Table):
            return table
        return pa.record_batch([each.combine_chunks() for each in table.columns], table.schema)


@dataclasses.dataclass(frozen=True)
class _Pandas:
    frame: Any
    pandas: Any

    def names(self) -> Sequence[Any]:
        return list(self.frame.columns)

    def columns(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: self._column(self.frame[name]) for name in names}

    def is_mixed(self, name: str) -> bool:
        series = self.frame[name]
        if series.dtype != object:
            return False
        if self.pandas.api.types.infer_dtype(series) == "integer":
            return isinstance(self._column(series), list)  # One past 64 bits would make all text.
        return not self._is_uniform(series)

    def of_arrow(self, table: pa.Table) -> Any:
        table = _with_printable_windows(table)
        own = {name: dtype for name, dtype in self.frame.dtypes.items() if name not in WINDOW}
        series = {name: self._series(table[name], own.get(name)) for name in table.schema.names}
        return self.pandas.DataFrame(series)

    def _column(self, series: Any) -> Any:
        if series.dtype == object and not self._is_uniform(series):
            return self._values(series)
        with contextlib.suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
            values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
            return pa.array(values, from_pandas=True)
        return self._values(series)

    def _is_uniform(self, series: Any) -> bool:
        """Arrow reads Python objects as the type of the first: a datetime as a date, say."""
        if self.pandas.api.types.infer_dtype(series) in ("string", "integer", "bytes"):
            return True
        kinds = {(type(each), not getattr(each, "tzinfo", None)) for each in series.dropna()}
        return len(kinds) <= 1

    def _values(self, series: Any) -> list[Any]:
        return list(series.astype(object).where(series.notna(), None))

    def _series(self, column: Any, dtype: Any) -> Any:
        """`dtype` is that of the input's column of the same name, if there is one."""
        if isinstance(dtype, np.dtype) and dtype.kind == "O":
            # Arrow took the type, the zone and the decimal places from rows that may be withheld.
            if getattr(column.type, "tz", None):
                return column.cast(pa.timestamp(column.type.unit, "UTC")).to_pandas().astype(object)
            cells = column.to_pylist()
            if pa.types.is_decimal(column.type):
                cells = list(map(_shortest, cells))
            return self.pandas.Series(cells, dtype=object)
        if column.type != self._arrow_type(dtype):
            return column.to_pandas(integer_object_nulls=True)
        if isinstance(dtype, np.dtype):  # NumPy would turn integers with a null into floats.
            arrays = self.pandas.arrays
            kind = arrays.BooleanArray if dtype.kind == "b" else arrays.IntegerArray
            if not column.null_count:
                return column.to_pandas()
            filled = column.fill_null(pa.scalar(0).cast(column.type)).to_numpy()
            return self.pandas.Series(kind(filled, column.is_null().to_numpy()))
        return self.pandas.Series(dtype.__from_arrow__(column))

    def _arrow_type(self, dtype: Any) -> Any:
        """Give the Arrow type of a dtype that Arrow would not restore by itself, or else None."""
        if isinstance(dtype, np.dtype):
            return pa.from_numpy_dtype(dtype) if dtype.kind in "iub" else None
        if not hasattr(dtype, "__from_arrow__"):
            return None
        return pa.array(self.pandas.array([], dtype)).type


@dataclasses.dataclass(frozen=True)
class _Polars:
    frame: Any
    polars: Any

    def names(self) -> Sequence[Any]:
        return list(self.frame.collect_schema().names())

    def columns(self, names: Sequence[str]) -> dict[str, Any]:
        frame = self.frame
        if isinstance(frame, self.polars.LazyFrame):
            frame = frame.select([self.polars.selectors.by_name(names)]).collect()
        return {name: self._column(frame.get_column(name)) for name in names}

    def is_mixed(self, name: str) -> bool:
        return False

    def of_arrow(self, table: pa.Table) -> Any:
        polars, own = self.polars, self.frame.collect_schema()
        result = polars.from_arrow(_with_printable_windows(table))
        for field in table.schema:
            if pa.types.is_dictionary(field.type) and own.get(field.name) == polars.Enum:
                shown = polars.Enum(table[field.name].combine_chunks().dictionary.to_pylist())
                result = result.with_columns(result[field.name].cast(polars.String).cast(shown))
        return result.lazy() if isinstance(self.frame, polars.LazyFrame) else result

    def _column(self, series: Any) -> Any:
        # Arrow has no 128-bit integers, and would get the addresses of Python objects.
        if str(series.dtype) in ("Object", "Int128", "UInt128"):
            return series.to_list()
        column, dtype = series.to_arrow(), series.dtype
        is_period = hasattr(dtype, "ext_name") and dtype.ext_name() == EXTENSION_NAME
        if is_period and column.type == pa.int64():
            return as_periods(column, dtype.ext_metadata().encode())
        return column


def _with_printable_windows(table: pa.Table) -> pa.Table:
    """Cut windows to the years 1 to 9999, since Python cannot print or convert a time beyond."""
    for name in filter(table.schema.names.__contains__, WINDOW):
        kind, limits = table[name].type, np.array([TIME_RANGE[0], TIME_RANGE[-1]])
        if getattr(kind, "tz", None):
            in_zone = np.clip(instants_from_wall(limits, kind.tz), *limits)
            edges = np.clip(table[name].cast(pa.int64()).to_numpy(), *in_zone)
            table = table.set_column(
                table.schema.get_field_index(name), name, pa.array(edges, kind)
            )
    return table


def _shortest(number: Decimal | None) -> Decimal | None:
    if number is None:
        return None
    whole, _, fraction = format(number, "f").partition(".")
    return Decimal(f"{whole}.{fraction.rstrip('0')}")
