"""DoFns that pool a bundle's elements or batches into `Rows`, for a consumer to work on at once."""

import collections
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import apache_beam as beam
import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.tables.batch_pool import BatchPool
from dpsketch_beam.tables.group_table import label_array
from dpsketch_beam.tables.grouping import Grouping, Rows
from dpsketch_beam.tables.tally import Tally, warn_once
from dpsketch_beam.tables.windowing import LATEST_MICROS, assign_windows
from dpsketch_beam.transforms.steps.counters import count, counted
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule
from dpsketch_beam.transforms.steps.windows import check_stamped, stamped_bounds

POOLED_ELEMENTS = 2**18


class Consumer(Protocol):
    """Lives for one bundle. Both methods give WindowedValues."""

    def add(self, rows: Rows, first_release: int) -> Iterable[Any]: ...

    def flush(self) -> Iterable[Any]: ...


class Pooling(beam.DoFn):
    def __init__(self, grouping: Grouping, new_consumer: Callable[[], Consumer]) -> None:
        super().__init__()
        self._grouping, self._new_consumer = grouping, new_consumer

    def start_bundle(self) -> None:
        self._consumer = self._new_consumer()
        self._empty_pool()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._drain()
        yield from self._consumer.flush()

    def _empty_pool(self) -> None:
        raise NotImplementedError

    def _pooled_rows(self, tally: Tally) -> list[tuple[Rows | None, int]]:
        """Yields the pooled rows, each with the index of the first release that counts them."""
        raise NotImplementedError

    def _drain(self) -> Iterator[Any]:
        with counted() as tally:
            pooled = self._pooled_rows(tally)
        self._empty_pool()
        for rows, first_release in pooled:
            if rows is not None:
                yield from self._consumer.add(rows, first_release)


class PoolBatches(Pooling):
    """Pools Arrow record batches or tables."""

    def process(self, batch: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        own_window = None if self._grouping.columns.time else stamped_bounds(window)
        with counted() as tally:
            for rows in self._pool.add(batch, tally, own_window):
                yield from self._consumer.add(rows, 0)

    def _empty_pool(self) -> None:
        self._pool = BatchPool(self._grouping)

    def _pooled_rows(self, tally: Tally) -> list[tuple[Rows | None, int]]:
        return [(rows, 0) for rows in self._pool.drain(tally)]


class PoolElements(Pooling):
    """Pools ids or (key, id) pairs, in their own windows. An element costs one append."""

    def __init__(
        self,
        grouping: Grouping,
        new_consumer: Callable[[], Consumer],
        keyed: bool,
        schedule: ClosingSchedule,
    ) -> None:
        super().__init__(grouping, new_consumer)
        self._keyed, self._schedule, self._span = keyed, schedule, grouping.listing.span

    def _empty_pool(self) -> None:
        self._ids: dict[tuple[Any, Any], list[Any]] = collections.defaultdict(list)
        self._size = 0

    def _pool(self, element: Any, place: Any = None) -> Any:
        key = NO_KEY
        if self._keyed:
            is_plain = type(element) is tuple and len(element) == 2
            key, element = element if is_plain else key_and_value(element)
        try:
            self._ids[key, place].append(element)
        except TypeError:
            self._ids[canonical_key(key), place].append(element)  # It names the type.
        self._size += 1
        return self._drain() if self._size >= POOLED_ELEMENTS else None

    def _is_outside(self, micros: int) -> bool:
        span = self._span
        if span is None or span.start <= micros < span.end:
            return False
        check_stamped(micros)
        if micros >= LATEST_MICROS:
            warn_once("Elements past the year 9999 are being dropped. Give times in seconds.")
        count("dropped_unlisted", 1)
        return True

    def _window_and_release(self, place: Any) -> tuple[Window | None, int]:
        return None, 0

    def _pooled_rows(self, tally: Tally) -> list[tuple[Rows | None, int]]:
        by_release = collections.defaultdict(list)
        for (key, place), ids in self._ids.items():
            window, first_release = self._window_and_release(place)
            by_release[first_release].append((key, window, ids))
        return [(self._rows(entries, tally), first) for first, entries in by_release.items()]

    def _rows(self, entries: list[tuple[Any, Window | None, list[Any]]], tally: Tally) -> Rows:
        keys, windows, lists = zip(*entries, strict=True)
        by_entry = np.repeat(np.arange(len(keys), dtype=np.int32), list(map(len, lists)))
        ids: list[Any] = functools.reduce(operator.iadd, lists, [])
        table = {self._grouping.columns.id: ids}
        labels = label_array(key if key is NO_KEY else canonical_key(key) for key in keys)
        by_window = self._window_codes(windows, by_entry, table, tally)
        return self._grouping.placed(table, by_entry, labels, by_window, tally)

    def _window_codes(self, windows: Any, by_entry: Any, table: Any, tally: Tally) -> Any:
        return [self._grouping.own_windows(windows, by_entry, tally)]


class PoolUntimed(PoolElements):
    def process(self, element: Any) -> Any:
        # The commonest element skips a call and a tuple, which are a tenth of the pipeline's time.
        if self._keyed and type(element) is tuple and len(element) == 2:
            key, value = element
            if type(key) is str or type(key) is int:
                if (ids := self._ids_by_key.get(key)) is None:
                    ids = self._ids_by_key[key] = self._ids[key, None]
                ids.append(value)
                self._size += 1
                return self._drain() if self._size >= POOLED_ELEMENTS else None
        return self._pool(element)

    def _empty_pool(self) -> None:
        super()._empty_pool()
        self._ids_by_key: dict[str | int, list[Any]] = {}


class PoolByWindow(PoolElements):
    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Any:
        return self._pool(element, window)

    def _window_and_release(self, place: Any) -> tuple[Window | None, int]:
        return stamped_bounds(place), 0


class PoolByWindowAndTime(PoolElements):
    """Pools for a time range or early releases, where an element's time in its window matters."""

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Any:
        if self._is_outside(micros := time.micros):
            return ()
        if self._schedule.releases == 1:
            return self._pool(element, (window, 0))
        return self._pool(
            element, (window, self._schedule.first_release(stamped_bounds(window), micros))
        )

    def _window_and_release(self, place: Any) -> tuple[Window | None, int]:
        return stamped_bounds(place[0]), place[1]


class PoolByTime(PoolElements):
    """Pools each id with its timestamp, for windows that the transform names itself."""

    def process(self, element: Any, time: Any = beam.DoFn.TimestampParam) -> Any:
        check_stamped(micros := time.micros)
        if self._is_outside(micros):
            return ()
        if not self._keyed:
            return self._pool((element, micros))
        key, value = key_and_value(element)
        return self._pool((key, (value, micros)))

    def _window_codes(self, windows: Any, by_entry: Any, table: Any, tally: Tally) -> Any:
        name, layout = self._grouping.columns.id, self._grouping.layout
        ids, times = zip(*table[name], strict=True)
        table[name] = list(ids)
        assert layout is not None
        return assign_windows(layout, np.array(times, np.int64))


def key_and_value(element: Any) -> tuple[Any, Any]:
    has_names = isinstance(element, beam.Row | dict)
    if not isinstance(element, tuple | list) or len(element) != 2:
        mend = " For rows with named fields, use FromRows." * has_names
        raise DpSketchError(f"expected (key, value) pairs, not {type(element).__name__}.{mend}")
    if names := getattr(element, "_fields", None):
        warn_once(
            f"PerKey reads rows by position: {names[0]!r} as the key and {names[1]!r} as the id. "
            "To choose fields by name, use FromRows."
        )
    return element[0], element[1]


def split_key(element: Any) -> tuple[Any, Any]:
    """Splits off the key of a sketch or an estimate, which may come alone or in a pair."""
    is_pair = isinstance(element, tuple | list) and len(element) == 2
    return (element[0], element[1]) if is_pair else (NO_KEY, element)
