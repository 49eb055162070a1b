"""The work towards one entry of a report's journal."""

import collections
import contextlib
import dataclasses
import itertools
import secrets
import time
from collections.abc import Callable, Collection, Iterator
from datetime import date
from typing import Any, Protocol

from dpsketch_beam.accounts.grants import charge_once
from dpsketch_beam.accounts.journal import Draft
from dpsketch_beam.accounts.ledger_places import ledger_path
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.declared import id_forms_of
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.reports.day_files import DayRecipe
from dpsketch_beam.reports.edits import take_edits
from dpsketch_beam.reports.fields import naming
from dpsketch_beam.reports.grants import spend_of
from dpsketch_beam.reports.index import Index
from dpsketch_beam.reports.intake import Intake
from dpsketch_beam.reports.on_a_runner import Runner, sketched_by
from dpsketch_beam.reports.releasing import Releaser, steps_due
from dpsketch_beam.reports.report_file import in_fields
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.sketching import Sketched, check_forms_agree, plan_tasks, sketch_task
from dpsketch_beam.reports.sources import Sources, Task
from dpsketch_beam.reports.standing import Standing
from dpsketch_beam.reports.state import Term, packed, unpacked
from dpsketch_beam.reports.stored_days import DayWriter, days_with_events, prune
from dpsketch_beam.reports.terms import begin_term
from dpsketch_beam.storage import places

# A long backfill commits its sketches this often, so that a kill loses little.
_SECONDS_BETWEEN_ENTRIES = 120


class Operator(Protocol):
    """Hears how a run goes. What it is told of the events is exact, and so not for publishing."""

    def waiting(self) -> None: ...

    def progress(
        self, doing: str, total: int
    ) -> contextlib.AbstractContextManager[Callable[[int], None]]: ...


@dataclasses.dataclass
class Night:
    """Says what a run did."""

    released_before: date | None = None
    through: date | None = None
    rows: int = 0
    read: list[tuple[date | None, set[date]]] = dataclasses.field(default_factory=list)
    """Each batch of files has its date here, and the days of its events."""
    delivered: dict[str, set[date]] = dataclasses.field(default_factory=dict)
    """These days of each pipeline were taken in."""
    counts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    lost_days: set[date] = dataclasses.field(default_factory=set)
    quiet_days: set[date] = dataclasses.field(default_factory=set)
    notices: list[str] = dataclasses.field(default_factory=list)
    deleted_days: int = 0

    def take(self, step: "Night") -> None:
        self.rows, self.counts = self.rows + step.rows, self.counts + step.counts
        self.read += step.read
        for pipeline, days in step.delivered.items():
            self.delivered.setdefault(pipeline, set()).update(days)
        self.lost_days |= step.lost_days
        self.quiet_days |= step.quiet_days
        self.notices = list(dict.fromkeys([*self.notices, *step.notices]))


@dataclasses.dataclass(frozen=True)
class Order:
    """Holds what the operator has asked of a run."""

    through: date
    empty_days: Collection[date]
    prunes: bool
    operator: Operator
    runner: Runner | None = None
    """This sketches the event files, in place of the process itself."""
    insists: bool = True
    """A day that a pipeline has not delivered stops the run, and does not just end it early."""


class Step:
    """A step prepares one entry.

    Making it changes no file, and runs every check that needs no row.
    """

    def __init__(self, standing: Standing, order: Order) -> None:
        self.standing, self._order, self.night = standing, order, Night()
        self.name, self.is_last = secrets.token_hex(8), True
        self.released_before = standing.state.through
        report, index, before = standing.report, standing.index, packed(standing.index)
        self._ledger = report.privacy.ledger and ledger_path(report.privacy.ledger)
        self._all_metrics = standing.schedule
        self._take_stock_of_deliveries()
        self._find_tasks()
        # Workers read the report's secret from its journal, so that must have an entry first.
        self._only_begins = bool(order.runner and self._tasks) and standing.last is None
        tried = standing.copy_of_schedule()
        with in_fields(report.path):
            edits = take_edits(tried)
            is_edited = bool(edits) and packed(tried.state) != packed(standing.state)
            if (is_due := self._is_due(tried)) and tried.needs_term:
                begin_term(tried)
        self.night.notices += edits
        is_old = standing.migrated is not None and standing.state.term is not None
        has_work = bool(self._tasks or self.intake.arrivals)
        has_changed = has_work or packed(index) != before or is_edited or is_old
        self.is_needed = has_changed or is_due or (order.prunes and standing.last is not None)
        if self._only_begins:
            standing.index, self.night = unpacked(before, Index), Night()

    def draft(self) -> Draft:
        """Stores sketches, and draws. Nothing that is drawn leaves this but in the draft."""
        standing, rows = self.standing, list[Any]()
        folder, state, schedule = standing.folder, standing.state, standing.schedule
        if migrated := standing.migrated:
            if not folder.mark(migrated.releases):
                raise DpSketchError("an earlier version is running this report. Run this again.")
            for name, data in migrated.seen.items():
                state.seen[name].older = [folder.put("seen/", ".sketch", data, standing.number)]
            rows += migrated.rows
        folder.name_ledger(self._ledger)
        had_events = days_with_events(standing.index)
        # The ledger knows a grant by the report's name, so that is committed before any charge.
        self.is_last = not self._only_begins and self._sketch() and not (self._ledger and migrated)
        first = schedule.next_day
        if self.is_last:
            with in_fields(standing.report.path):
                take_edits(schedule)
                rows += self._release(schedule)
        due = had_events.union(Span(first, schedule.next_day).days())
        self.night.quiet_days = due - days_with_events(standing.index) - set(self._order.empty_days)
        if self._order.prunes and self.is_last:
            needed = {} if schedule.has_ended else self._all_metrics.first_days_needed()
            prune(standing.index, state, needed)
        return standing.draft(rows, self.name)

    def _take_stock_of_deliveries(self) -> None:
        """The rest of the step knows nothing of the metrics that wait for a pipeline."""
        standing, order, report = self.standing, self._order, self.standing.report
        end = order.through + DAY - report.events.wait_days * DAY
        self.intake = intake = Intake(
            standing, min(end, report.privacy.end or end), order.empty_days
        )
        self._end = intake.whole_before
        if intake.awaited and order.insists:
            raise DpSketchError(f"{intake.awaited}. Nothing was released.")
        standing.report = dataclasses.replace(report, metrics=intake.metrics_that_can_run())
        self.night.notices += intake.notices
        if intake.awaited:
            self.night.notices.append(f"Warning: later rows wait, as {intake.awaited}.")

    def _find_tasks(self) -> None:
        standing, order, intake = self.standing, self._order, self.intake
        report, schedule, index = standing.report, standing.schedule, standing.index
        self._recipe, self._tasks = DayRecipe.of(report, schedule.breakdowns()), list[Task]()
        with in_fields(None):
            if not schedule.has_ended:
                sources = Sources(report, index, order.through, order.empty_days)
                sources.find_new_and_changed(standing.state.through)
                # A day is whole only if its deliveries are too, and those cannot be read again.
                needed = schedule.first_days_needed().items()
                sources.refill({at: max(day, intake.whole_from(at.name)) for at, day in needed})
                for name, day in index.whole_from.items():
                    index.whole_from[name] = max(day, intake.whole_from(name))
                self._tasks = sources.tasks()
                self.night.notices += sources.notices
            self._parts = plan_tasks(report, self._recipe, index, self._tasks)
            of_files = zip(self._tasks, map(id_forms_of, self._parts), strict=True)
            check_forms_agree(
                index, [*of_files, *((at.task, at.id_forms) for at in intake.arrivals)]
            )

    def _sketch(self) -> bool:
        """Returns False if it has left some dates for the next step."""
        standing, night, began = self.standing, self.night, time.monotonic()
        state, index = standing.state, standing.index
        writer = DayWriter(standing.folder, state, index, standing.number)
        if self._tasks:  # A breakdown that is no longer sketched is no longer whole.
            stored = {each.name for each in self._recipe.breakdowns}
            index.whole_from = {at: day for at, day in index.whole_from.items() if at in stored}
        for arrival in self.intake.arrivals:
            found = arrival.sketched(standing, self._recipe)
            night.lost_days |= writer.store(arrival.task, found, arrival.id_forms)
            if manifest := arrival.manifest:
                night.delivered.setdefault(manifest.pipeline, set()).add(manifest.day)
        # The index already counts on the dates that are read again, so none of those can be left.
        unfilled = max((str(each.dated) for each in self._tasks if each.is_refill), default="")
        dates = itertools.groupby(enumerate(self._tasks), lambda at: at[1].dated)
        with in_fields(None), self._sketching() as sketched:
            for day, of_date in dates:
                is_late = time.monotonic() - began > _SECONDS_BETWEEN_ENTRIES
                if is_late and night.read and str(day) > unfilled and not self._order.runner:
                    return False
                for number, task in of_date:
                    found, parts = sketched(number), self._parts[number]
                    night.lost_days |= writer.store(task, found, id_forms_of(parts))
                    night.counts.update(found.counts)
                    night.read += [(task.dated, found.days)] * bool(parts)
        return True

    @contextlib.contextmanager
    def _sketching(self) -> Iterator[Callable[[int], Sketched]]:
        """Gives the way to a task's days, from the task's place in the list."""
        standing, recipe = self.standing, self._recipe
        work = list(zip(self._tasks, self._parts, strict=True))
        if runner := self._order.runner:
            with sketched_by(runner, standing, recipe, work) as sketched:
                yield sketched
            return
        report, secret = standing.report, standing.state.secret
        size = sum(part.size for parts in self._parts for part in parts)
        with self._order.operator.progress("Sketching", size) as advance:
            yield lambda number: sketch_task(report, recipe, secret, *work[number], advance)

    def _release(self, schedule: Schedule) -> list[Any]:
        standing, state, tables = self.standing, schedule.state, list[Any]()
        releaser: Releaser | None = None
        while self._is_due(schedule):
            if schedule.needs_term:
                if tables and self._ledger:  # The ledger may refuse the next term.
                    self.is_last = False
                    break
                self.night.notices += begin_term(schedule)
            term = state.term
            assert term is not None
            if releaser is None or releaser.keys != term.keys:
                releaser = Releaser(schedule, standing.folder, self._recipe, standing.number)
            end = min(self._end, term.span.end)
            if steps := steps_due(schedule, end):
                self._charge(term)
                with self._order.operator.progress("Releasing", len(steps)) as advance:
                    tables += releaser.release(steps, advance)
                releaser.save_seen()
            state.cuts = [cut for cut in schedule.timeline().cuts if cut <= end]
            state.running = {name: max(day, end) for name, day in state.running.items()}
            state.through = end - DAY
        self.night.rows = sum(map(len, tables))
        return tables

    def _is_due(self, schedule: Schedule) -> bool:
        """The first term begins only with its first row, and until then anything may change."""
        if schedule.next_day >= self._end:
            return False
        due = Span(schedule.next_day, self._end)
        return bool(schedule.state.term) or any(
            at.windows(due) for at in schedule.wanted().values()
        )

    def _charge(self, term: Term) -> None:
        if self._ledger and term.ledger != self._ledger:
            name = f"report {self.standing.state.name}, the term from {term.span.start}"
            # A copy of the folder has the same name, and draws the term anew.
            folder = places.canonical(self.standing.folder.root)
            request = {"command": "report", "name": name, "folder": folder}
            with naming("privacy.ledger"):
                charge_once(self._ledger, request, spend_of(term))
            term.ledger = self._ledger
