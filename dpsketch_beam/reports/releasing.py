"""From stored days to the rows that are due, a day at a time and term after term."""

import collections
import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from typing import Any

import numpy as np

from dpsketch_beam.metrics.cells import Pairs, union
from dpsketch_beam.metrics.kind import Counter, Kind, RowBlock
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.seen import Seen
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.desk import GrantDesk, recalled, settle
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.groups import Groups, listed_groups
from dpsketch_beam.reports.rows import term_rows
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.state import Memory, StoredFile, TextKey
from dpsketch_beam.reports.stored_days import DayReader
from dpsketch_beam.sketches.kor.grid import KorGrid

DueWindow = tuple[Kind, Span]


def steps_due(schedule: Schedule, end: date) -> list[DueWindow]:
    """Lists the running metrics' windows that end by this day, in the order of their ends."""
    after = schedule.state.running
    steps = [
        (kind, window)
        for name, kind in schedule.running().items()
        for window in kind.windows(Span(min(after[name], end), end))
    ]
    return sorted(steps, key=lambda step: step[1].end)


def _last_reads(steps: Sequence[DueWindow]) -> dict[tuple[Breakdown, date], date]:
    """Gives each stored day the end of the last window that reads it."""
    return {
        (breakdown, day): window.end
        for kind, window in steps
        for counter, needed in kind.needs(window)
        for breakdown, span in counter.reads(needed)
        for day in span.days()
    }


class Releaser:
    """Draws into the state. Nothing of it may be shown or stored, but in a journal's entry."""

    def __init__(self, schedule: Schedule, folder: Folder, recipe: DayRecipe, entry: int) -> None:
        assert schedule.state.term is not None
        self._schedule, self._state, self._recipe, self._entry = (
            schedule,
            schedule.state,
            recipe,
            entry,
        )
        self.keys = schedule.state.term.keys
        self._days = DayReader(folder, recipe, schedule.index, self.keys)
        self._groups = functools.cache(self._groups_of)
        self._listed = functools.cache(self._listed_of)
        self._tonight: dict[tuple[Breakdown, bool, Span], Pairs] = {}
        self._last_reads: dict[tuple[Breakdown, date], date] = {}
        self._end = date.min
        self._seen: dict[Counter, Seen] = {}
        self._files_of_sets: dict[int, tuple[weakref.ref[Pairs], StoredFile]] = {}

    def release(self, steps: Sequence[DueWindow], advance: Callable[[int], None]) -> list[Any]:
        """Returns tables of rows. The steps lie in the current term."""
        shown = collections.defaultdict[str, list[tuple[list[TextKey], RowBlock]]](list)
        self._last_reads = _last_reads(steps)
        for end, of_day in itertools.groupby(steps, key=lambda step: step[1].end):
            self._end, due = end, list(of_day)
            needs = [need for kind, window in due for need in kind.needs(window)]
            reads = (each for counter, window in needs for each in counter.reads(window))
            for breakdown, span in sorted(reads, key=lambda each: each[1].length):
                self._cells(False, breakdown, span)  # Longer windows are built from shorter ones.
            for need in needs:
                self._draw(*need)
            settle(needs, self._state.memory)
            for kind, window in due:
                counts = _Counts(
                    self._recipe.template._grid, self._state.memory, self._rows_of(kind)
                )
                shown[kind.metric.name] += ((counts.groups, at) for at in kind.rows(window, counts))
                advance(1)
            self._forget(end)
            self._days.let_go(self._is_read_later)
        kinds, report = self._schedule.running(), self._schedule.report
        return [term_rows(report, self._recipe, self._state, kinds[at], shown[at]) for at in shown]

    def save_seen(self) -> None:
        """Only the sets that have changed are written."""
        for counter, seen in self._seen.items():
            if files := self._state.seen.get(counter.name):
                span = Span(self._schedule.report.origin, files.done)
                save = functools.partial(self._saved, counter.breakdown, span)
                files.older = list(map(save, seen.older))
                files.cohorts = {start: save(cohort) for start, cohort in seen.cohorts.items()}

    def _draw(self, counter: Counter, window: Span) -> None:
        state, by = self._state, counter.breakdown.by
        assert state.term is not None
        cells = functools.partial(self._cells, counter.rollup)
        if counter.is_listed:
            groups, places = self._listed(by, counter.rollup)
            memory = state.memory.setdefault(counter.name, Memory(groups))
        elif str(window) in state.memory.get(counter.name, Memory([])).counts:
            return
        else:
            own = self._groups(by, counter.rollup)
            groups = own.present_in(cells(counter.breakdown, window))
            memory = state.memory[counter.name] = Memory(groups)
            places = own.places_of(groups)
        catch_up = functools.partial(self._catch_up, counter)
        GrantDesk(counter, window, state.term, memory, places, cells, catch_up).run()

    def _rows_of(self, kind: Kind) -> list[TextKey]:
        metric = kind.metric
        if metric.is_listed:
            return self._listed(metric.by, metric.rollup)[0]
        return self._state.memory[kind.weights()[0][0].name].groups

    def _cells(self, rollup: bool, breakdown: Breakdown, span: Span) -> Pairs:
        if (pairs := self._tonight.get((breakdown, rollup, span))) is None:
            if rollup:
                keys = self._cells(False, breakdown, span)
                pairs = self._groups(breakdown.by, True).with_subtotals(keys)
            else:
                pairs = union(self._pieces(breakdown, span))
            self._tonight[breakdown, rollup, span] = pairs
        return pairs

    def _pieces(self, breakdown: Breakdown, span: Span) -> Iterator[Pairs]:
        """A shorter window that is already merged stands for its days."""
        merged = [each for *kind, each in self._tonight if kind == [breakdown, False]]
        end = span.end
        while end > span.start:
            if inside := [at for at in merged if at.end == end and at.start >= span.start]:
                yield self._tonight[breakdown, False, min(inside)]
                end = min(inside).start
            else:
                end -= DAY
                yield self._days.day(breakdown, end, hold=self._is_read_later(breakdown, end))

    def _is_read_later(self, breakdown: Breakdown, day: date) -> bool:
        return self._last_reads.get((breakdown, day), date.min) > self._end

    def _catch_up(self, counter: Counter, window: Span) -> tuple[Seen, Pairs, bool]:
        files, breakdown = self._state.seen[counter.name], counter.breakdown
        groups, seen = self._groups(breakdown.by, counter.rollup), self._read_seen(counter)
        first = self._schedule.report.origin if files.needs_history else files.done
        if files.needs_history:  # Days that were read again for a new key hold no new ids.
            files.late = []
        history = sorted(set(Span(first, window.start).days()) - set(files.late))
        for day in history:
            cells = self._days.day(breakdown, day)
            seen.add_older(seen.unseen(groups.with_subtotals(cells)))
        late = (groups.with_subtotals(self._days.day(breakdown, day)) for day in files.late)
        new = seen.unseen(union([self._cells(counter.rollup, breakdown, window), *late]))
        files.done, files.late, files.needs_history = window.end, [], False
        return seen, new, bool(history)

    def _read_seen(self, counter: Counter) -> Seen:
        if counter not in self._seen:
            files, by, seen = self._state.seen[counter.name], counter.breakdown.by, Seen()

            def unseen(file: StoredFile) -> Pairs:
                pairs = self._days.read_seen(by, file)
                self._files_of_sets[id(pairs)] = weakref.ref(pairs), file
                # A key's cell is in one set, but its subtotal may have that cell in an earlier one.
                if counter.rollup:
                    return seen.unseen(self._groups(by, True).with_subtotals(pairs))
                return pairs

            for file in files.older:
                seen.add_older(unseen(file))
            for start, file in files.cohorts.items():
                seen.cohorts[start] = unseen(file)
            self._seen[counter] = seen
        return self._seen[counter]

    def _saved(self, breakdown: Breakdown, span: Span, pairs: Pairs) -> StoredFile:
        known = self._files_of_sets.get(id(pairs)) if len(pairs) else None
        if known is None or known[0]() is not pairs:
            known = weakref.ref(pairs), self._days.write_seen(breakdown, span, pairs, self._entry)
            self._files_of_sets[id(pairs)] = known
        return known[1]

    def _forget(self, end: date) -> None:
        self._tonight.clear()
        for name, memory in list(self._state.memory.items()):
            memory.counts = {at: kept for at, kept in memory.counts.items() if kept.until > end}
            if not memory.counts:
                del self._state.memory[name]

    def _groups_of(self, by: tuple[str, ...], rollup: bool) -> Groups:
        return Groups(self._days.space(by), rollup, self.keys)

    def _listed_of(self, by: tuple[str, ...], rollup: bool) -> tuple[list[TextKey], Any]:
        groups = listed_groups(by, rollup, self.keys)
        return groups, self._groups(by, rollup).places_of(groups)


@dataclasses.dataclass(frozen=True)
class _Counts:
    grid: KorGrid
    memory: dict[str, Memory]
    groups: list[TextKey]

    def get(self, counter: Counter, label: str) -> Uncertain:
        counts = recalled(counter, self.memory.get(counter.name, Memory(self.groups)), label)
        if len(counts.value) == len(self.groups):
            return counts
        # A ratio may divide each key's count by that of a metric with no keys.
        errors = {at: np.repeat(error, len(self.groups)) for at, error in counts.errors.items()}
        return Uncertain(np.repeat(counts.value, len(self.groups)), errors)
