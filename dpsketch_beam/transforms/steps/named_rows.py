"""Rows with named fields, pooled into Arrow tables: `beam.Row`, named tuples and dicts."""

import collections
import contextlib
import dataclasses
import datetime
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window, parse_instant
from dpsketch_beam.release.layout import timezone_of
from dpsketch_beam.tables.grouping import Columns, Grouping, Rows
from dpsketch_beam.tables.python_cells import id_cells, is_missing, passing, text_cells
from dpsketch_beam.tables.tally import Tally
from dpsketch_beam.tables.windowing import LATEST_MICROS
from dpsketch_beam.transforms.steps.pooling import POOLED_ELEMENTS, Consumer, Pooling
from dpsketch_beam.transforms.steps.windows import check_stamped, stamped_bounds

# No field has such a name, so one field can be both a key and the id or the time.
_TIME, _KEY = "\0time", "\0key "


def field_types(pcoll: Any) -> dict[str, Any] | None:
    """Gives the type of each field of a PCollection's schema, or None if it has no schema."""
    kind = pcoll.element_type
    if not isinstance(kind, RowTypeConstraint):
        kind = RowTypeConstraint.from_user_type(kind)
    return None if kind is None else dict(kind._fields)


def no_field_error(name: str, present: Iterable[str]) -> DpSketchError:
    return DpSketchError(f"there is no field {name!r}. The fields are: {', '.join(present)}.")


class PoolNamedRows(Pooling):
    """Pools rows. With `by_timestamp`, Beam's timestamps choose windows as a time field would."""

    def __init__(
        self, grouping: Grouping, new_consumer: Callable[[], Consumer], by_timestamp: bool
    ) -> None:
        self._fields, self._by_timestamp = grouping.columns, by_timestamp
        fields, has_time = self._fields, by_timestamp or self._fields.time is not None
        keys = tuple(_KEY + name for name in fields.keys)
        columns = Columns(
            fields.id, keys, _TIME if has_time else None, fields.others, id_parts=fields.id_parts
        )
        super().__init__(dataclasses.replace(grouping, columns=columns), new_consumer)
        self._names, self._has_time = fields.names, has_time
        self._reads_timestamp = fields.time is None and (has_time or bool(grouping.listing.span))

    def process(
        self,
        row: Any,
        window: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Any:
        values = _values(row, self._names)
        if self._reads_timestamp:
            check_stamped(time.micros)
            values.append(time.micros)
        self._pool[None if self._has_time else window].append(values)
        self._size += 1
        return self._drain() if self._size >= POOLED_ELEMENTS else ()

    def _empty_pool(self) -> None:
        self._pool: dict[Any, list[list[Any]]] = collections.defaultdict(list)
        self._size = 0

    def _pooled_rows(self, tally: Tally) -> list[tuple[Rows | None, int]]:
        return [
            (self._rows(rows, None if window is None else stamped_bounds(window), tally), 0)
            for window, rows in self._pool.items()
        ]

    def _rows(self, rows: list[list[Any]], window: Window | None, tally: Tally) -> Rows | None:
        fields, span, given = self._fields, self._grouping.listing.span, len(rows)
        for condition in fields.where:
            place = self._names.index(condition.column)
            passes = passing(condition, [row[place] for row in rows])
            rows = [row for row, is_kept in zip(rows, passes, strict=True) if is_kept]
        tally.dropped_by_where += given - len(rows)
        if span and not self._has_time:
            inside = [row for row in rows if span.start <= row[-1] < span.end]
            tally.dropped_unlisted += len(rows) - len(inside)
            rows = inside
        if not rows:
            return None
        cells = dict(zip((*self._names, _TIME), zip(*rows, strict=True), strict=False))
        table = {name: _number_cells(cells[name], name) for name in fields.others}
        table |= {name: id_cells(cells[name]) for name in fields.ids}
        table |= {_KEY + name: text_cells(cells[name]) for name in fields.keys}
        if self._by_timestamp:
            table[_TIME] = pa.array(cells[_TIME], pa.timestamp("us"))
        elif fields.time is not None:
            zone = timezone_of(self._grouping.layout)
            micros = [_micros(each, fields.time, zone) for each in cells[fields.time]]
            table[_TIME] = pa.array(micros, pa.timestamp("us"))
        return self._grouping.rows(pa.table(table), tally, window)


def _values(row: Any, names: Sequence[str]) -> list[Any]:
    if isinstance(row, beam.Row):
        row = row.as_dict()
    elif isinstance(row, tuple) and hasattr(row, "_fields"):
        row = dict(zip(row._fields, row, strict=True))
    elif dataclasses.is_dataclass(row):
        row = {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    elif not isinstance(row, Mapping):
        raise DpSketchError(
            f"expected beam.Row, named tuples or dicts, not {type(row).__name__}. For pairs use "
            "PerKey, and for Arrow use FromBatches."
        )
    try:
        return [row[name] for name in names]
    except KeyError as error:  # A misspelled name would otherwise give a count of zero.
        raise DpSketchError(
            f"a row has no field {error.args[0]!r}. Check the name. Where a value is missing, give "
            "the field as None."
        ) from None


def _micros(time: Any, name: str, timezone: str) -> int | None:
    """As in a batch, a date is its first moment in the windows' zone, and so in its own day."""
    if not time if isinstance(time, str) else is_missing(time):
        return None
    if isinstance(time, Timestamp):
        return int(time.micros)
    if isinstance(time, str | datetime.date):
        with contextlib.suppress(DpSketchError):  # Its message quotes the text.
            return parse_instant(time, timezone if _is_date(time) else "UTC")
    elif _is_number(time) and abs(time) < LATEST_MICROS // 10**6:
        is_whole = isinstance(time, numbers.Integral)
        return int(time) * 10**6 if is_whole else int(np.floor(float(time) * 1e6))
    raise DpSketchError(
        f"the field {name!r} holds a time that cannot be read. Give a datetime, a date, a Beam "
        "Timestamp, ISO 8601 text or seconds since 1970."
    )


def _is_date(time: str | datetime.date) -> bool:
    """Tells whether a time is a date with no time of day."""
    return len(str(time).strip()) <= len("2026-01-31")


def _number_cells(values: Sequence[Any], name: str) -> pa.Array:
    if not all(each is None or _is_number(each) for each in values):
        raise DpSketchError(f"the field {name!r} holds something that is no number. Convert it.")
    return pa.array([each if each is None else float(each) for each in values], pa.float64())


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
