"""Finds the group of every row of an Arrow table, without a Python call for each row."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.transforms.groups import METRICS, Group
from dpsketch_beam.transforms.scope import UNLISTED, Scope
from dpsketch_beam.transforms.steps.windows import (
    LATEST_MICROS,
    CalendarWindows,
    check_stamped,
    is_global,
    layout,
    overlap,
)

Codes = NDArray[np.int32]
_SKIPPED = beam.metrics.Metrics.counter(METRICS, "skipped_incomplete")


class Rows(NamedTuple):
    """Row i of `table` is in `groups[codes[i]]`. A group of None is to be left out."""

    table: Any
    codes: Codes
    groups: Sequence[Group | None]

    def deal(self, values: NDArray[Any]) -> Iterator[tuple[Group, NDArray[Any]]]:
        """Each group that has rows, with its share of `values`, which has an entry for each row."""
        for code, share in split_by_code(self.codes, len(self.groups), values):
            if (group := self.groups[code]) is not None:
                yield group, share


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Which columns place a row. Without `time`, a row is in its batch's own window."""

    key: str | None
    time: str | None
    window_fn: Any
    scope: Scope

    def rows(self, table: Any, window: Window | None) -> Iterator[Rows]:
        """One `Rows` for each window that an event is in. Only the key may be missing."""
        table = _complete_rows(table, self.key)
        times = None
        if self.time is not None:
            times = _micros(table[self.time], self.time)
            if span := self.scope.span:
                inside = (times >= span.start) & (times < span.end)
                UNLISTED.inc(len(times) - int(np.count_nonzero(inside)))
                table, times = table.filter(inside), times[inside]
        if not table.num_rows:
            return
        key_codes, keys = (None, [()]) if self.key is None else _key_codes(table[self.key])
        if self.scope.keys is not None:
            self._count_unlisted(key_codes, keys)
        for window_codes, windows in self._window_codes(times, window):
            codes, pairs = joint_codes(key_codes, len(keys), window_codes, len(windows))
            groups = [self._group(keys[key], windows[at]) for key, at in pairs]
            yield Rows(table, np.zeros(len(table), np.int32) if codes is None else codes, groups)

    def _count_unlisted(self, codes: Codes | None, keys: list[tuple[Any, ...]]) -> None:
        unlisted = np.array([not self.scope.has_keys(each) for each in keys])
        if unlisted.any():
            UNLISTED.inc(int(np.count_nonzero(unlisted[codes])))

    def _group(self, keys: tuple[Any, ...], window: Sequence[Any] | None) -> Group | None:
        return None if window is None else self.scope.admitted((keys, window[0], window[1]))

    def _window_codes(
        self, times: NDArray[np.int64] | None, window: Window | None
    ) -> Iterator[tuple[Codes | None, Sequence[Sequence[Any] | None]]]:
        if is_global(self.window_fn):
            yield None, [(None, None)]
        elif times is None:
            check_stamped(window and window.start)
            yield None, [window]
        elif isinstance(self.window_fn, CalendarWindows):
            yield self.window_fn.period.assign(times)
        else:
            size, step, offset = checked_layout(self.window_fn)
            shifted = times - offset
            steps = shifted // step
            codes, used = dense_codes(steps)
            for back in range(overlap(self.window_fn)):
                starts = ((used - back) * step + offset).tolist()
                windows = [(start, start + size) for start in starts]
                if size >= (back + 1) * step:
                    yield codes, windows
                else:  # The window ends within the step.
                    held = shifted - (steps - back) * step < size
                    yield np.where(held, codes, np.int32(len(used))), [*windows, None]


def checked_layout(window_fn: Any) -> tuple[int, int, int]:
    if (known := layout(window_fn)) is None:
        raise DpSketchError("a time column needs fixed, sliding or calendar windows.")
    return known


def split_by_code(
    codes: NDArray[Any], count: int, rows: NDArray[Any]
) -> Iterator[tuple[int, NDArray[Any]]]:
    """Each code that occurs, with its rows in their order. Codes are below `count`."""
    rows, ends = np.ascontiguousarray(rows), np.full(count, len(rows), np.int64)
    if count > 1:
        unsorted, rows = rows, np.empty_like(rows)
        kernel.sort_by_group(np.ascontiguousarray(codes, np.int32), unsorted, ends, rows)
    edges = enumerate(itertools.pairwise([0, *ends.tolist()]))
    return ((code, rows[start:end]) for code, (start, end) in edges if end > start)


def dense_codes(numbers: NDArray[np.int64]) -> tuple[Codes, NDArray[np.int64]]:
    """(Each number's place among the distinct ones, those in order)."""
    least = int(numbers.min())
    if int(numbers.max()) - least > 4 * len(numbers):
        used, codes = np.unique(numbers, return_inverse=True)
        return codes.astype(np.int32), used
    offsets = numbers - least
    present = np.bincount(offsets) > 0
    return (np.cumsum(present, dtype=np.int32) - np.int32(1))[offsets], np.flatnonzero(
        present
    ) + least


def joint_codes(
    first: Codes | None, firsts: int, second: Codes | None, seconds: int
) -> tuple[Codes | None, list[tuple[int, int]]]:
    """A code for each pair of codes, and the pairs. None stands for all zeros."""
    if second is None or seconds == 1:
        return first, [(code, 0) for code in range(firsts)]
    if first is None or firsts == 1:
        return second, [(0, code) for code in range(seconds)]
    codes, used = dense_codes(first.astype(np.int64) * seconds + second)
    return codes, [divmod(pair, seconds) for pair in used.tolist()]


def dictionary_codes(column: Any) -> tuple[Codes, Any]:
    """(Each row's code, the values). A null row's code is one past the last value."""
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column)
    wide = pa.dictionary(pa.int32(), column.type.value_type)
    chunks = column.cast(wide).unify_dictionaries().chunks
    values = chunks[0].dictionary
    codes = pa.chunked_array([chunk.indices for chunk in chunks])
    return (codes.fill_null(len(values)) if codes.null_count else codes).to_numpy(), values


def _key_codes(column: Any) -> tuple[Codes, list[tuple[Any, ...]]]:
    codes, values = dictionary_codes(column)
    if pa.types.is_temporal(values.type) or pa.types.is_decimal(values.type):
        values = values.cast(pa.string())
    keys = values.to_pylist()
    if not pa.types.is_string(values.type):
        keys = map(canonical_key, keys)
    return codes, [(key,) for key in keys] + [(None,)] * bool(column.null_count)


def _complete_rows(table: Any, key: str | None) -> Any:
    given = table.num_rows
    for name in table.column_names:
        column = table[name]
        if name != key and (column.null_count or pa.types.is_floating(column.type)):
            table = table.filter(pc.invert(pc.is_null(column, nan_is_null=True)))
    if table.num_rows < given:
        _SKIPPED.inc(given - table.num_rows)
    return table


def _micros(column: Any, name: str) -> NDArray[np.int64]:
    """Numbers are seconds since 1970, as in Beam."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        zone = getattr(column.type, "tz", None)
        return np.asarray(column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64()))
    if not pa.types.is_integer(column.type) and not pa.types.is_floating(column.type):
        raise DpSketchError(f"the time column {name!r} holds {column.type}. Cast it to timestamp.")
    seconds = column.to_numpy()
    if not np.all(np.abs(seconds.astype(np.float64)) < LATEST_MICROS / 1e6):
        raise DpSketchError(f"the time column {name!r} is not in seconds. Cast it to timestamp.")
    if seconds.dtype.kind == "f":
        return np.asarray(np.floor(seconds.astype(np.float64) * 1e6), np.int64)
    return np.asarray(seconds.astype(np.int64) * 10**6)
