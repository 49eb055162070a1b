"""What one batch of events holds for one day: how it is made from rows, stored, and read.

Without a bound that is a sketch file. A bound is on all of an id's events of the day, and those may
be in several batches. So under a bound the file holds hashed ids, which are sampled as it is read.

Either way it holds every key that occurs, listed or not, so that a key can be listed later. Equal
events give equal bytes, however they were split.
"""

import collections
import dataclasses
import functools
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dpsketch_beam import events
from dpsketch_beam.metrics.cells import Pairs, distinct
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.periods import Period, Window, format_instant, parse_instant
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.release.layout import Calendar
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.cell_files import decode_cells, encode_cells
from dpsketch_beam.storage.cuts import filter_texts
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.file_header import FileHeader
from dpsketch_beam.storage.frames import read_frames, write_frames
from dpsketch_beam.tables.cell_table import PLACE_SHIFT, CellTable
from dpsketch_beam.tables.feed import Hasher
from dpsketch_beam.tables.filters import parse_filters
from dpsketch_beam.tables.grouping import Columns, Grouping
from dpsketch_beam.tables.part import Part, joined_rows
from dpsketch_beam.tables.part_bytes import decode_part, encode_part
from dpsketch_beam.tables.sampling import IdHash, IdRows
from dpsketch_beam.tables.tally import Tally

SHARDS = 16
_FEWEST_SHARDED_PAIRS = 2**17
_ID_BYTES_A_FRAME = 2**24
# This many hashed rows of a day may wait, beside its distinct cells, before repeats are dropped.
_MOST_WAITING = 2**22
# Tiny batches are joined after this many, since each new one looks over those that wait.
_MOST_RUNS = 256


@dataclasses.dataclass(frozen=True)
class DayRecipe:
    """Says how a report's events become stored days. It holds no secret."""

    buckets: int
    reading: events.ReadOptions
    own_columns: events.EventColumns
    breakdowns: tuple[Breakdown, ...]

    @classmethod
    def of(cls, report: Report, breakdowns: Sequence[Breakdown]) -> "DayRecipe":
        """Some breakdown has no filter, so the index knows every day that a batch has events of."""
        if all(each.where for each in breakdowns):
            breakdowns = [*breakdowns, Breakdown()]
        return cls(report.buckets, report.events.reading, report.events.columns, tuple(breakdowns))

    @functools.cached_property
    def template(self) -> KorSketch:
        return KorSketch(self.buckets)

    @functools.cached_property
    def filters(self) -> list[tuple[str, ...]]:
        return sorted({each.where for each in self.breakdowns if each.where})

    @functools.cached_property
    def columns(self) -> events.EventColumns:
        """The files are read once, with a column that marks the rows of each filter."""
        keys = tuple(sorted({column for each in self.breakdowns for column in each.by}))
        marks = tuple(map(parse_filters, self.filters))
        return dataclasses.replace(self.own_columns, keys=keys, marks=marks)

    @property
    def period(self) -> Period:
        return Period(1, "d", self.reading.timezone)

    def window_of(self, span: Span) -> Window:
        return Window(*(parse_instant(day, self.reading.timezone) for day in span))

    def day_of(self, window: Window) -> date:
        return date.fromisoformat(format_instant(window.start, self.reading.timezone)[:10])

    def stated(self, filters: Sequence[str]) -> tuple[str, ...]:
        """Words filters for those who see the results."""
        return filter_texts(parse_filters(filters), self.own_columns.ids)

    def stated_where(self, filters: Sequence[str]) -> tuple[str, ...]:
        return self.stated([*map(str, self.own_columns.where), *filters])

    def encode(self, breakdown: Breakdown, span: Span, table: CellTable) -> bytes:
        window, by = self.window_of(span), breakdown.by
        enforced = Enforced(spans=(window,), where=self.stated_where(breakdown.where))
        period = self.period if span.length == 1 else None
        header = FileHeader(False, bool(by), True, period, self.template, by or None, enforced)
        return encode_cells(header, window, table)


def suffix_of(breakdown: Breakdown) -> str:
    return ".ids" if breakdown.keys_a_day else ".sketch"


class DaySketcher:
    """Takes the batches of `read_events`, or other sketchers' files, for one breakdown."""

    def __init__(self, recipe: DayRecipe, breakdown: Breakdown, span: Span, secret: bytes) -> None:
        self._recipe, self.breakdown, self.tally = recipe, breakdown, Tally()
        columns = Columns(events.ID_COLUMN, breakdown.by, events.TIME_COLUMN)
        listing = Listing(span=recipe.window_of(span))
        self._grouping = Grouping(columns, Calendar(recipe.period), listing)
        id_hash = IdHash(secret)
        self._hasher = Hasher(recipe.template, events.ID_COLUMN, id_hash=id_hash, shards=SHARDS)
        self._places: dict[bytes, int] = {}
        self._rows = collections.Counter[int]()
        self._pairs: dict[date, list[Pairs]] = collections.defaultdict(list)
        self._ids: dict[date, dict[int, list[Part]]] = collections.defaultdict(dict)
        self._waiting_ids = collections.Counter[tuple[date, int]]()

    def add(self, batch: Any) -> None:
        if where := self.breakdown.where:
            batch = batch.filter(batch[events.mark_column(self._recipe.filters.index(where))])
        rows = self._grouping.rows(self._grouping.columns.selected(batch), self.tally)
        if rows is None:
            return
        is_bounded = bool(self.breakdown.keys_a_day)
        parts = self._hasher.sharded(rows) if is_bounded else enumerate(self._hasher.parts(rows))
        for shard, part in parts:
            for window, of_day in part.by_window():
                assert window is not None
                day, labels = self._recipe.day_of(window), of_day.groups.labels.to_pylist()
                places = self._places_of(labels)
                self._rows.update(dict(zip(places, of_day.sizes.tolist(), strict=True)))
                if is_bounded:
                    self._add_ids(day, shard, of_day)
                else:
                    self._add_pairs(day, _pairs_of(of_day, places))

    def add_file(self, day: date, data: bytes) -> None:
        """Merges in what `take` gave for other rows of the day."""
        if self.breakdown.keys_a_day:
            for shard, parts in _shards([data]).items():
                for part in parts:
                    self._places_of(part.groups.labels.to_pylist())
                    self._add_ids(day, shard, part)
        elif len((table := decode_cells(data, f"the day {day}")[2]).pairs):
            places = np.array(self._places_of(map(label_of, table.keys)), np.uint64)
            self._add_pairs(
                day, places.repeat(np.diff(table.edges())) << PLACE_SHIFT | table.cells()
            )

    @property
    def is_full(self) -> bool:
        """A worker that holds this much should pass it on."""
        ids = (part.rows for day in self._ids.values() for parts in day.values() for part in parts)
        pairs = (each for held in self._pairs.values() for each in held)
        return sum(map(len, ids)) + sum(map(len, pairs)) > 2 * _MOST_WAITING

    def days(self) -> set[date]:
        """Lists the days that had events."""
        return {*self._pairs, *self._ids}

    def values_of(self, column: str) -> set[str]:
        """Lists the values that one of the key columns has had."""
        at = self.breakdown.by.index(column)
        return {_values(label)[at] for label in self._places}

    def unlisted_rows(self, keys: Mapping[str, Sequence[str]]) -> int:
        """Counts the rows outside the span or the keys. This is exact, and so for the operator."""
        lists = [(at, set(keys[by])) for at, by in enumerate(self.breakdown.by) if by in keys]
        return self.tally.dropped_unlisted + sum(
            self._rows[place]
            for label, place in self._places.items()
            if any(_values(label)[at] not in listed for at, listed in lists)
        )

    def take(self, day: date) -> bytes:
        """Returns the day's file, and forgets the day."""
        if self.breakdown.keys_a_day:
            return _ids_file(self._ids.pop(day, {}))
        return self._sketch_file(day, self._take_pairs(day))

    def take_by_shard(self, day: date) -> Iterator[tuple[int | None, bytes]]:
        """Splits the day's file by id or by cell. A few cells are left whole, in no shard."""
        if self.breakdown.keys_a_day:
            for shard, parts in self._ids.pop(day, {}).items():
                yield shard, _ids_file({shard: parts})
        elif len(pairs := self._take_pairs(day)) < _FEWEST_SHARDED_PAIRS:
            yield None, self._sketch_file(day, pairs)
        else:
            shards = pairs.astype(np.uint8) % SHARDS
            yield from ((at, self._sketch_file(day, pairs[shards == at])) for at in range(SHARDS))

    def _take_pairs(self, day: date) -> Pairs:
        return distinct(np.concatenate(self._pairs.pop(day, [np.empty(0, np.uint64)])))

    def _sketch_file(self, day: date, pairs: Pairs) -> bytes:
        table = CellTable(list(map(key_of, self._places)), pairs)
        return self._recipe.encode(self.breakdown, Span(day, day + DAY), table)

    def _places_of(self, labels: Iterable[bytes]) -> list[int]:
        return [self._places.setdefault(each, len(self._places)) for each in labels]

    def _add_ids(self, day: date, shard: int, part: Part) -> None:
        held = self._ids[day].setdefault(shard, [])
        held.append(part)
        self._waiting_ids[day, shard] += len(part.rows)
        most = max(_MOST_WAITING // SHARDS, 2 * len(held[0].rows))
        if len(held) > _MOST_RUNS or self._waiting_ids[day, shard] > most:
            held[:], self._waiting_ids[day, shard] = [IdRows.of(held).part()], 0

    def _add_pairs(self, day: date, pairs: Pairs) -> None:
        held = self._pairs[day]
        held.append(pairs)
        if len(held) > _MOST_RUNS or sum(map(len, held[1:])) > max(_MOST_WAITING, len(held[0])):
            held[:] = [distinct(np.concatenate(held))]


def sampled_cells(
    files: Sequence[bytes],
    unfiltered: Sequence[bytes],
    keys_a_day: int | None,
    is_listed: Callable[[Any], bool],
) -> Iterator[CellTable]:
    """Reads files of hashed ids. An id keeps the same keys under every filter.

    Those are sampled from the listed keys that it has in `files` and `unfiltered` together.
    """
    own, others = _shards(files), _shards(unfiltered)
    for shard, parts in own.items():
        groups, codes, rows = joined_rows([*parts, *others.get(shard, ())])
        keys = list(map(key_of, groups.labels.to_pylist()))
        is_own = np.arange(len(rows)) < sum(len(each.rows) for each in parts)
        counts = np.array(list(map(is_listed, keys)), bool)[codes]
        listed = IdRows(groups, codes[counts], rows[counts])
        is_kept = listed.sample(Bounds(keys=keys_a_day), Tally()) & is_own[counts]
        kept = listed.without_ids(is_kept)
        pairs = distinct(_pairs_of(kept, range(kept.groups.size)))
        yield CellTable(list(map(key_of, kept.groups.labels.to_pylist())), pairs)


def _pairs_of(part: Part, places: Sequence[int]) -> Pairs:
    pairs: Pairs = np.repeat(np.array(places, np.uint64) << PLACE_SHIFT, part.sizes)
    pairs |= np.ascontiguousarray(part.rows).view(np.uint32)
    return pairs


def _shards(files: Sequence[bytes]) -> dict[int, list[Part]]:
    shards = collections.defaultdict(list)
    for frame in (each for data in files for each in read_frames(io.BytesIO(data))):
        shards[frame[0]].append(decode_part(frame[1:], b""))
    return shards


def _values(label: bytes) -> tuple[str, ...]:
    key = key_of(label)
    return key if isinstance(key, tuple) else (key,)


def _ids_file(shards: Mapping[int, list[Part]]) -> bytes:
    write_frames(file := io.BytesIO(), _id_frames(shards))
    return file.getvalue()


def _id_frames(shards: Mapping[int, list[Part]]) -> Iterator[bytes]:
    """Each frame is a byte for the shard, and some of that shard's distinct rows, in order."""
    for shard in sorted(shards):
        rows = IdRows.of(shards[shard])
        by_label = pc.sort_indices(rows.groups.labels).to_numpy().astype(np.int64)
        codes, who = np.argsort(by_label).astype(np.int32)[rows.codes], rows.who
        order = np.lexsort((who[:, 1], who[:, 0], codes))
        groups, most = rows.groups.take(by_label), _ID_BYTES_A_FRAME // rows.rows.itemsize
        for start in range(0, len(order), most):
            some = order[start : start + most]
            yield bytes([shard]) + encode_part(
                Part.of_rows(groups, codes[some], rows.rows[some]), b""
            )
