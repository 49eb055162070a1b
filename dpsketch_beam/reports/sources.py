"""Which event files a run must read, and what becomes of those that it read before.

Every choice that can change a count rests on the files' names and sizes, and never on their rows.
"""

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from datetime import date

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.reports.index import Batch, Index
from dpsketch_beam.reports.listing import DateFiles, is_dated, is_ready, list_files, place_of
from dpsketch_beam.reports.report_file import ADD, REPLACE, Report

_MISSING_DAYS_NAMED = 5
# A new metric reads the files of this many dates before its first day, for events dated ahead.
_READ_AGAIN_BEFORE = 7 * DAY
# With no end to the report, an event counts if it is at most this much later than its file's date.
_FURTHEST_AHEAD = 366 * DAY


@dataclasses.dataclass(frozen=True)
class Task:
    """These files are to be sketched as one batch."""

    dated: date | None
    pattern: int
    listing: DateFiles
    until: date
    earlier: Batch | None = None
    is_added: bool = False
    """The new batch joins the earlier one, and does not replace it."""
    is_refill: bool = False
    """Its date is read again for a breakdown that lacks it."""


class Sources:
    """Finds a run's tasks. It notes in the index what it learns, and changes no file."""

    def __init__(
        self, report: Report, index: Index, through: date, empty: Collection[date]
    ) -> None:
        self._report, self._index, self._through, self._empty = report, index, through, empty
        self._patterns = _numbered(index, report.events.files)
        self._batches = collections.defaultdict[date | None, list[Batch]](list)
        for batch in (each for each in index.batches if each.pattern >= 0):
            self._batches[batch.dated].append(batch)
        self._listings = functools.cache(self._list)
        self._tasks: dict[date | None, list[Task]] = {}
        self._ahead: list[Task] = []
        self.notices: list[str] = []

    def tasks(self) -> list[Task]:
        tasks = [task for of_date in self._tasks.values() for task in of_date]
        return sorted([*tasks, *self._ahead], key=lambda task: str(task.dated))

    def find_new_and_changed(self, released: date | None = None) -> None:
        """A day up to `released` that pipelines have delivered needs no files."""
        report, through = self._report, self._through
        if not self._patterns:
            return
        delivered = {day for _, day in self._index.deliveries() if released and day <= released}
        if not is_dated(report):
            for number, listing in self._listings(None).items():
                if not listing.paths:
                    absent = place_of(report, self._patterns[number], None)
                    raise DpSketchError(f"events.files: no file matches {absent}. Check it.")
            self._visit(None)
            return
        look_back = report.events.look_back_days
        oldest = through - look_back * DAY if look_back else date.min
        # Where folders follow another zone than the report, the eve's hold the first day's hours.
        eve, missing = report.origin - DAY, []
        for day in Span(eve, through + DAY).days():
            if day in self._batches:
                if day > oldest or any(map(self._was_cut_short, self._batches[day])):
                    self._visit(day)
            elif day == eve:
                if day > oldest or not self._index.batches:
                    self._visit(day)
            elif day in delivered:
                if day > oldest:
                    self._visit(day)
            elif self._absent(day):
                missing.append(day)
            else:
                self._visit(day)
        if missing:
            raise self._missing_error(missing)

    def refill(self, needed: dict[Breakdown, date]) -> None:
        """Reads again, as far back as the files go, the days that a breakdown needs and lacks."""
        index, keys, filled = self._index, self._report.keys, {}
        for breakdown, first in needed.items():
            have = index.first_whole_day(breakdown, keys)
            if not index.batches:
                index.whole_from[breakdown.name] = self._report.origin
            elif first < have and (reached := self._read_again(first, have)) < have:
                name = breakdown.name
                filled[name] = reached
                index.whole_from[name] = min(reached, index.whole_from.get(name, reached))
                if old := index.old_days.get(name):
                    old.until = min(old.until, reached)
        for batch in (each for of_date in self._batches.values() for each in of_date):
            if batch.dated and (later := [day for day in filled.values() if batch.dated < day]):
                self._read_events_ahead(batch, batch.dated, min(later))

    def _read_events_ahead(self, batch: Batch, dated: date, first: date) -> None:
        """Reads a slightly earlier date again, for any events that it has of `first` or later.

        Whether it has any must not decide that, or one id could bring others' events into a count.
        """
        tasks = self._tasks.get(dated, [])
        own = next((at for at, each in enumerate(tasks) if each.earlier is batch), None)
        if own is not None and not tasks[own].is_added:
            tasks[own] = dataclasses.replace(tasks[own], is_refill=True)
            return
        if first - dated <= _READ_AGAIN_BEFORE and not batch.is_closed and batch.names:
            listing = self._listings(dated).get(batch.pattern)
            if listing and listing.version == batch.version:
                task = Task(dated, batch.pattern, listing, batch.until, batch, is_refill=True)
                self._ahead.append(task)
                return
        if (last := max(batch.days_with_events, default=date.min)) >= first:
            self.notices.append(
                f"Warning: the files of {dated} held events of days up to {last}, and are gone, "
                "changed or too old to be read again. A metric that starts now does not count "
                "those events."
            )

    def _read_again(self, first: date, have: date) -> date:
        """Returns the day from which the events are then whole."""
        if not is_dated(self._report):
            if any(each.is_closed for each in self._batches[None]) or not self._can_read(None):
                return have
            self._visit(None, is_forced=True)
            return self._report.origin
        # A day's events may start in the files of the date before, if its folders are in UTC.
        events = self._report.events
        margin = DAY * bool(events.wait_days or events.reading.timezone != "UTC")
        days = sorted((day for day in self._batches if day and day >= first - DAY), reverse=True)
        lost = next((day for day in days if day < have and not self._can_read(day)), None)
        reached = max(first, lost + DAY + margin) if lost else first
        if reached < have:
            for day in (each for each in days if each >= reached - DAY and self._can_read(each)):
                self._visit(day, is_forced=True)
        return reached

    def _can_read(self, day: date | None) -> bool:
        """Tells whether all the events that were ever read for this date are still in its files."""
        batches = [each for each in self._batches[day] if each.names != []]
        if not batches or not self._patterns or any(each.is_closed for each in batches):
            return not batches
        self._visit(day)
        if any(task.is_added for task in self._tasks[day]) or not is_ready(self._report, day):
            return False
        return all(each.pattern in self._patterns and not each.is_gone for each in batches)

    def _visit(self, day: date | None, is_forced: bool = False) -> None:
        if is_forced or day not in self._tasks:
            tasks = self._tasks_of(day, is_forced)
            self._tasks[day] = [dataclasses.replace(each, is_refill=is_forced) for each in tasks]

    def _tasks_of(self, day: date | None, is_forced: bool) -> Iterator[Task]:
        if not self._patterns:
            return
        if day and day not in self._empty and not is_ready(self._report, day):
            return  # Its files may be half rewritten.
        listings, until = self._listings(day), self._until(day)
        live = {each.pattern: each for each in self._batches.get(day, ()) if not each.is_closed}
        if (old := live.get(0)) and old.names is None and not self._adopts(old, listings):
            yield from self._after_version_1(old, listings, until)
            return
        for number, listing in listings.items():
            earlier = live.get(number)
            if earlier is None:
                is_first = day not in self._batches and day != self._report.origin - DAY
                if listing.paths or is_first:
                    yield Task(day, number, listing, until)
            elif not listing.paths:
                earlier.is_gone = earlier.names != []
                self._check_not_needed(earlier)
            elif listing.version != earlier.version:
                is_added = self._joins(earlier, listing)
                yield Task(day, number, listing, until, earlier, is_added)
            else:
                earlier.is_gone = False
                if is_forced or self._was_cut_short(earlier):
                    yield Task(day, number, listing, until, earlier)

    def _joins(self, earlier: Batch, listing: DateFiles) -> bool:
        """Tells whether changed files are late events after a deletion, and not a rewrite."""
        choice = self._report.events.new_files
        if not earlier.names or (set(earlier.names) & set(listing.names) and not earlier.is_gone):
            return False
        if choice or earlier.is_gone:
            return choice != REPLACE
        if 2 * listing.size >= earlier.size:
            return False
        raise DpSketchError(
            f"none of the files that were read for {earlier.dated or 'events.files'} is left, and "
            "the ones that are there now are much smaller. If they hold late events, set "
            f'events.new_files = "{ADD}". If they take the place of the old ones, set it to '
            f'"{REPLACE}". Nothing was released.'
        )

    def _adopts(self, old: Batch, listings: dict[int, DateFiles]) -> bool:
        """A version 1 folder kept only a digest of a date's files, for all patterns together."""
        (listing, *others) = listings.values()
        if others or listing.version != old.version:
            return False
        old.names, old.size = listing.names, listing.size
        return True

    def _after_version_1(
        self, old: Batch, listings: dict[int, DateFiles], until: date
    ) -> list[Task]:
        paths = list(dict.fromkeys(path for each in listings.values() for path in each.paths))
        is_same = DateFiles.of(paths).version == old.version
        if not paths:
            old.names, old.is_gone = ([], False) if is_same else (None, True)
            self._check_not_needed(old)
            return []
        choice, is_whole = self._report.events.new_files, all(at.paths for at in listings.values())
        is_added = not is_same and (choice == ADD or not is_whole or bool(old.dated and not choice))
        if is_added:
            self.notices.append(
                f"The files of {old.dated} have changed since an earlier version read them. They "
                f'were added to what it stored. events.new_files = "{REPLACE}" would replace that.'
            )
        return [
            Task(old.dated, number, listing, until, old, is_added)
            for number, listing in listings.items()
        ]

    def _was_cut_short(self, batch: Batch) -> bool:
        """Tells whether a batch's events were cut at an end that the report has since gone past."""
        is_near = (batch.dated or self._through) + DAY >= batch.until
        return is_near and batch.until < self._until(batch.dated) and not batch.is_closed

    def _check_not_needed(self, batch: Batch) -> None:
        is_past_end = batch.dated is not None and batch.dated >= batch.until
        if batch.is_gone and is_past_end and self._was_cut_short(batch):
            raise DpSketchError(
                f"the files of {batch.dated} were read when the report ended before that day, and "
                "are gone now. Restore them, so that the report can go on."
            )

    def _until(self, day: date | None) -> date:
        privacy, ahead = self._report.privacy, (day or self._through) + _FURTHEST_AHEAD
        return min(privacy.end or ahead, ahead) if privacy.renew else privacy.end or ahead

    def _list(self, day: date | None) -> dict[int, DateFiles]:
        return {at: list_files(self._report, each, day) for at, each in self._patterns.items()}

    def _absent(self, day: date) -> str | None:
        """Names what shows that a date which was never read is not complete."""
        if day in self._empty:
            return None
        if marker := self._report.events.ready:
            return None if is_ready(self._report, day) else place_of(self._report, marker, day)
        lacking = (at for at, listing in self._listings(day).items() if not listing.paths)
        return next((place_of(self._report, self._patterns[at], day) for at in lacking), None)

    def _missing_error(self, missing: Sequence[date]) -> DpSketchError:
        first, *others = missing
        named = ", ".join(map(str, others[:_MISSING_DAYS_NAMED]))
        more = len(others) - _MISSING_DAYS_NAMED
        also = f" Nor are there any for {named}{f' and {more:,} more' * (more > 0)}." * bool(others)
        return DpSketchError(
            f"there are no events for {first}: no file matches {self._absent(first)}.{also} "
            "Nothing was released. Run this again when the files are there, or give "
            f"--empty-day {first} if that day really had no events."
        )


def _numbered(index: Index, patterns: Sequence[str]) -> dict[int, str]:
    """A pattern keeps its number. One whose text is new takes that of one which has gone."""
    numbers = {text: number for number, text in index.patterns.items()}
    spare = [number for number, text in index.patterns.items() if text not in patterns]
    found = {}
    for text in dict.fromkeys(patterns):
        number = numbers.get(text)
        if number is None:
            number = spare.pop(0) if spare else len(index.patterns)
        found[number] = index.patterns[number] = text
    return found
