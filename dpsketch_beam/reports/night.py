"""One run of a report: sketch what is new or changed, release what is due, and publish."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterator
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Protocol

from dpsketch_beam import events
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.declared import check_listed_booleans, id_forms_of
from dpsketch_beam.periods import find_zone
from dpsketch_beam.reports import settings
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.plans import ReportPlan, plan_report
from dpsketch_beam.reports.publishing import check_not_ahead, publish
from dpsketch_beam.reports.record import Record
from dpsketch_beam.reports.releasing import Releaser
from dpsketch_beam.reports.report_file import read_report, with_fields_for_flags
from dpsketch_beam.reports.sources import Source, check_patterns, find_sources, is_dated
from dpsketch_beam.reports.stored_days import Sketched, StoredDays, remove_files
from dpsketch_beam.storage.provenance import check_id_forms


class Operator(Protocol):
    """Hears how a run goes. What it is told of the events is exact, and so not for publishing."""

    def waiting(self) -> None: ...

    def progress(
        self, doing: str, total: int
    ) -> contextlib.AbstractContextManager[Callable[[int], None]]: ...


@dataclasses.dataclass(frozen=True)
class Night:
    """What a run did."""

    record: Record
    released_before: date
    """The last day that earlier runs had released, or `date.min`."""
    rows: int
    sketched: list[Sketched]
    quiet_days: list[date]
    """Those that it released with no event, or that have lost all of theirs."""
    pruned_files: int


@dataclasses.dataclass(frozen=True)
class _Unread:
    source: Source
    version: str
    """Taken before the reading, so that a change during it shows on the next night."""
    parts: list[events.EventSource]


def load_plan(path: Path) -> ReportPlan:
    """Reads the report file and nothing else."""
    with _naming(path):
        report = read_report(path)
        check_patterns(report)
        return plan_report(report)


def checked_record(plan: ReportPlan) -> Record:
    """The record of releases, if the report file may go on from it. Changes no file."""
    folder = Folder(plan.report.folder)
    with _naming(plan.report.path):
        folder.check_own()
        record = Record(folder)
        check_not_ahead(folder, record)
        if record.settings is None:
            settings.check_same_folder(plan.report)
        else:
            settings.check_unchanged(record.settings, settings.settings_of(plan))
    return record


def run_night(
    plan: ReportPlan,
    operator: Operator,
    through: date | None = None,
    empty_days: Collection[date] = (),
    prune: bool = False,
) -> Night:
    """`through` is the last day whose files are read; by default, yesterday."""
    through, folder = _checked_through(plan, through, empty_days), Folder(plan.report.folder)
    if not folder.lock.exists():  # Bad input must not leave even a folder behind.
        try:
            _survey(plan, folder, through, empty_days)
        except DpSketchError:
            if not folder.lock.exists():  # Otherwise another run has begun, and was seen midway.
                raise
    with folder.locked(operator.waiting):
        record, days, unread = _survey(plan, folder, through, empty_days)
        released_before, had_events = record.through, days.days_with_events()
        folder.remove_unfinished()
        if days.is_new:
            days.clear()
        size = sum(part.size for each in unread for part in each.parts)
        with _naming(None), operator.progress("Sketching", size) as advance:
            sketched = [days.sketch(at.source, at.version, at.parts, advance) for at in unread]

        releaser = Releaser(plan, folder, days, record)
        last_day = through - timedelta(plan.report.events.wait_days)
        due = {each.metric.name: len(releaser.due(each, last_day)) for each in plan.metrics}
        if any(due.values()):
            with operator.progress("Releasing", sum(due.values())) as advance:
                record.append(releaser.draw(last_day, advance), settings.settings_of(plan))
        if record.settings is not None:
            settings.note_folder(plan.report)
            publish(plan, folder, record)

        fresh = {day for day in plan.days.dates if released_before < day <= record.through}
        quiet = sorted((fresh | had_events) - days.days_with_events() - set(empty_days))
        remove_files(releaser.unneeded_seen_files())
        pruned = 0
        if prune:
            needed = releaser.needed_days()
            pruned = days.prune(lambda breakdown, day: (breakdown, day) in needed)
    rows = sum(due[each.metric.name] * len(each.keys) for each in plan.metrics)
    return Night(record, released_before, rows, sketched, quiet, pruned)


def _survey(
    plan: ReportPlan, folder: Folder, through: date, empty_days: Collection[date]
) -> tuple[Record, StoredDays, list[_Unread]]:
    """Every check that needs no row. Changes no file."""
    record, reading = checked_record(plan), plan.report.events
    days = StoredDays(plan, folder, settings.settings_of(plan))
    if days.is_new and record.settings is not None:
        raise FormatError(f"{folder.sources} is missing or of another report. Restore it.")
    if all(record.released(each.metric.name) == len(each.steps) for each in plan.metrics):
        return record, days, []
    unread = []
    with _naming(None):
        for source in find_sources(plan.report, through, days.sources, empty_days):
            if not days.holds(source, version := source.version()):
                parts = events.plan_reads(source.paths, reading.columns, reading.reading)
                unread.append(_Unread(source, version, parts))
        _check_schemas(plan, days, unread)
    return record, days, unread


def _check_schemas(plan: ReportPlan, days: StoredDays, unread: list[_Unread]) -> None:
    parts = [part for each in unread for part in each.parts]
    check_listed_booleans(parts, plan.report.keys)
    replaced = {each.source.name for each in unread}
    kept = (stored for name, stored in days.sources.items() if name not in replaced)
    check_id_forms(id_forms_of(parts).union(*(stored.id_forms for stored in kept)))


def _checked_through(plan: ReportPlan, through: date | None, empty: Collection[date]) -> date:
    report, first = plan.report, plan.days.dates[0]
    timezone, wait = report.events.reading.timezone, report.events.wait_days
    last = plan.days.dates[-1] + timedelta(wait)
    yesterday = datetime.now(find_zone(timezone)).date() - timedelta(1)
    if not is_dated(report) and (through is None or empty):
        raise DpSketchError(
            "events.files has no {date}, so nothing shows which days are complete. Give "
            "--through, the last day that the files hold in full, and no --empty-day."
        )
    if through is None and yesterday < first:
        raise DpSketchError(f"privacy.start is {first}, and that day is not over. Run this later.")
    through = through or min(yesterday, last)
    if through > last:
        raise DpSketchError(
            f"--through {through} is past the report: privacy.end ({report.privacy.end}) is the "
            f"first day that it leaves out. Give {last} or earlier."
        )
    if through < first:
        raise DpSketchError(f"--through {through} is before privacy.start. Give {first} or later.")
    if through > yesterday:
        raise DpSketchError(
            f"--through {through} is not over yet in {timezone}, and released rows are final. "
            f"Give {yesterday} or earlier."
        )
    for day in (each for each in empty if not first <= each <= through):
        raise DpSketchError(f"--empty-day {day} is outside this run. Give {first} to {through}.")
    return through


@contextlib.contextmanager
def _naming(path: Path | None) -> Iterator[None]:
    """Errors name fields where the readers name flags, and the report file if there is a `path`."""
    try:
        yield
    except DpSketchError as error:
        message = with_fields_for_flags(str(error))
        raise type(error)(f"{path}: {message}" if path else message) from None
