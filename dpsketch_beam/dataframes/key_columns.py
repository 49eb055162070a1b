"""Turns a table's keys into values that a plan can hold, and back into their own type."""

import contextlib
import dataclasses
import uuid
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.tables.pandas_periods import frequency_of, is_period
from dpsketch_beam.tables.python_cells import text_cells
from dpsketch_beam.tables.text_cells import is_boolean


def without_view(kind: pa.DataType) -> pa.DataType:
    """Arrow can neither sort its view types nor take from them."""
    return {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(kind), kind)


@dataclasses.dataclass(frozen=True)
class KeyColumn:
    name: str
    type: pa.DataType
    """This is the type of its values, without any dictionary."""
    is_categorical: bool

    @classmethod
    def of(cls, name: str, column: pa.ChunkedArray) -> "KeyColumn":
        is_categorical = pa.types.is_dictionary(column.type)
        kind = column.type.value_type if is_categorical else column.type
        if pa.types.is_nested(getattr(kind, "storage_type", kind)) or pa.types.is_interval(kind):
            raise DpSketchError(
                f"the key column {name!r} holds lists, structs or intervals. Convert it to text."
            )
        return cls(name, kind, is_categorical)

    def plain(self, column: Any) -> Any:
        """Give times as the integers that hold them, so that no zone's rules are looked up."""
        if self._plain_type == self.type:
            return column
        if pa.types.is_dictionary(column.type):
            column = column.cast(self.type)
        column = column.cast(self._stored_type)
        if is_boolean(self.type):  # In a boolean of eight bits, every value but 0 is true.
            column = column.cast(pa.bool_())
        return column.cast(self._plain_type)

    def listed(self, values: Sequence[Any]) -> list[Any]:
        """Convert a caller's keys to what `Grouping` would read from this column."""
        with contextlib.suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
            typed = self._typed(values)
            if pa.types.is_decimal(self.type):
                return [text or None for text in read_keys(typed).to_pylist()]
            return list(self.plain(typed).to_pylist())
        raise DpSketchError(
            f"keys lists a value that the column {self.name!r} cannot hold. Give them in its "
            f"type, which is {'Period' if is_period(self.type) else self.type}."
        )

    def restored(self, keys: Sequence[Any]) -> Any:
        """Make a column of released keys, in which None is null."""
        kind = self._stored_type
        if pa.types.is_null(kind):
            return pa.array(keys)
        if pa.types.is_decimal(kind):
            return pa.array(keys, pa.string()).cast(kind)
        if pa.types.is_floating(kind):
            numbers = pa.array([key and float(key) for key in keys], pa.float64())
            return numbers.cast(self._plain_type)
        if pa.types.is_boolean(kind):
            return pa.array(keys, pa.int8()).cast(kind)
        return pa.array(keys, self._plain_type).cast(kind)

    def finished(self, values: Any) -> Any:
        """Give the column's own type to what `restored` made, once the rows are in order.

        Categories are only those that were released: the input's would show the withheld ones.
        """
        if isinstance(self.type, pa.BaseExtensionType):
            return self.type.wrap_array(values)
        if self.type == pa.float16():
            return values.cast(self.type)
        if self.is_categorical:
            return values.dictionary_encode()
        is_view = self._stored_type != self.type  # Arrow 18 crashes on views that a cast made.
        return pa.array(values.to_pylist(), self.type) if is_view else values

    @property
    def _stored_type(self) -> pa.DataType:
        return without_view(getattr(self.type, "storage_type", self.type))

    @property
    def _plain_type(self) -> pa.DataType:
        kind = self._stored_type
        if pa.types.is_temporal(kind):
            return pa.int32() if kind.bit_width == 32 else pa.int64()
        return pa.float32() if kind == pa.float16() else kind  # Arrow cannot encode float16.

    def _typed(self, values: Sequence[Any]) -> Any:
        """Raises ValueError, or an error of Arrow's, unless each is kept exactly."""
        kind = self._stored_type
        if is_period(self.type):
            return pa.array([_period_number(each, self.type) for each in values], kind)
        if kind in (pa.string(), pa.large_string()):
            return text_cells(values).cast(kind)
        if pa.types.is_integer(kind) and all(type(each) is int for each in values):
            return pa.array(values, kind)
        values = [each.bytes if isinstance(each, uuid.UUID) else each for each in values]
        given = pa.array(values, from_pandas=True)
        if pa.types.is_null(kind):  # A column of nothing but nulls says nothing of its type.
            return given
        if pa.types.is_null(given.type) or given.type == pa.string():
            return given.cast(kind)
        is_alike = pa.types.is_temporal(given.type) == pa.types.is_temporal(kind)
        has_zone = [getattr(each, "tz", None) is not None for each in (given.type, kind)]
        typed = given.cast(kind)
        is_exact = pa.types.is_floating(kind) or typed.cast(given.type).equals(given)
        if not (is_alike and is_exact and has_zone[0] == has_zone[1]):
            raise ValueError
        return typed


def _period_number(value: Any, kind: pa.DataType) -> int | None:
    """Find the number that stores a listed Period, which may be given as pandas prints it."""
    if value is None or type(value) is int:
        return value
    try:
        import pandas
    except ImportError:
        raise ValueError from None
    if pandas.isna(value):
        return None
    period = pandas.Period(value, frequency_of(kind))
    if str(period) != str(value):  # A day must not be taken for its month.
        raise ValueError
    return int(period.ordinal)
