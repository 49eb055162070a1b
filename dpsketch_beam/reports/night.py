"""One run of a report: sketch what is new or changed, release what is due, and publish.

Each step of it is one entry of the journal. A step that loses the race for its entry is thrown away
unseen, and the run goes on from the winner's.
"""

from collections.abc import Collection
from datetime import date, datetime
from pathlib import Path

from dpsketch_beam.accounts.journal import Entry
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events import FileChangedError
from dpsketch_beam.metrics.timeline import DAY
from dpsketch_beam.periods import find_zone
from dpsketch_beam.reports.deliveries import Inbox
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.listing import check_patterns, is_dated
from dpsketch_beam.reports.on_a_runner import Runner
from dpsketch_beam.reports.publishing import end_notice, publish
from dpsketch_beam.reports.report_file import Report, in_fields, read_report
from dpsketch_beam.reports.schedule import check_windows
from dpsketch_beam.reports.sketching import misspelled_keys
from dpsketch_beam.reports.standing import Standing, state_of
from dpsketch_beam.reports.step import Night, Operator, Order, Step
from dpsketch_beam.reports.witnesses import Witnesses, leave_note

_MOST_READINGS_OF_CHANGING_FILES = 3


def load_report(path: Path) -> Report:
    """Reads the report file and nothing else."""
    with in_fields(path):
        report = read_report(path)
        check_patterns(report)
        check_windows(report)
    return report


def read_standing(report: Report) -> Standing:
    """Refuses a report file that may not go on from its folder. Changes no file."""
    folder = Folder(report.folder)
    with in_fields(report.path):
        witnesses, last = Witnesses.asked(report, folder), folder.journal.last()
        standing = Standing.read(report, folder, last)
        witnesses.check(last, standing.state)
    return standing


def begun_standing(report: Report) -> Standing:
    """Gives the report's journal its first entry, if it has none. That fixes the secret."""
    folder = Folder(report.folder)
    if not folder.is_begun:  # A refusal must not leave even a folder behind.
        read_standing(report)
    if not folder.has_entry(1):
        with folder.taking_turns(lambda: None):
            standing = read_standing(report)
            if standing.last is None and standing.state.term:
                raise DpSketchError(
                    f"{report.folder} was last used by an earlier version. Run dpsketch report "
                    "once, before you add events.pipelines."
                )
            if standing.last is None:  # Whoever loses this race takes the winner's secret.
                folder.journal.append(None, standing.draft([], "begin"))
    number = 0
    while True:
        try:
            return read_standing(report)
        except FormatError:
            # A run may have swept the index that this was about to read.
            if number == (number := _last_number(folder)):
                raise


def run_night(
    report: Report,
    operator: Operator,
    through: date | None = None,
    empty_days: Collection[date] = (),
    prune: bool = False,
    runner: Runner | None = None,
) -> Night:
    """`through` is the last day whose files are read. By default that is yesterday.

    Without it, the run ends early at a day that some pipeline has not delivered.
    """
    last_day = _checked_through(report, through, empty_days)
    order = Order(last_day, empty_days, prune, operator, runner, insists=through is not None)
    folder, night = Folder(report.folder), Night()
    if not folder.is_begun:  # Bad input must not leave even a folder behind.
        try:
            Step(read_standing(report), order)
        except DpSketchError:
            if not folder.is_begun:  # Otherwise another run has begun, and was seen midway.
                raise
    with folder.taking_turns(operator.waiting):
        step, entry = _next_entry(report, folder, order)
        night.released_before = step.released_before
        try:
            while not step.is_last:
                night.take(step.night)
                step, entry = _next_entry(report, folder, order)
        except DpSketchError:  # A term that cannot begin does not hold back the rows before it.
            if entry and night.rows:
                _publish(report, folder, entry)
            raise
        night.take(step.night)
        state = step.standing.state
        if entry and state.through:
            _publish(report, folder, entry)
        if entry:
            night.deleted_days = folder.sweep(step.standing.files(), entry.number)
        # Until a row is out, an edit may clear the index, and the deliveries are then taken again.
        if entry and state.term and step.standing.index.pipelines:
            Inbox(folder).sweep(step.standing.index, step.intake.refused)
    night.through = state.through
    night.notices += misspelled_keys(report.keys, step.standing.index)
    night.notices += filter(None, [end_notice(report, state)])
    return night


def _next_entry(report: Report, folder: Folder, order: Order) -> tuple[Step, Entry | None]:
    """Returns the step that was committed, or that found nothing to do, and the last entry."""
    steps, numbers, readings = list[Step](), [-1], 0

    def recall(last: Entry | None) -> tuple[Step, Entry | None] | None:
        if steps and last and last.fields.get("step") == steps[0].name:
            return steps[0], last
        numbers[0] = last.number if last else 0
        with in_fields(report.path):
            standing = Standing.read(report, folder, last)
            witnesses.check(last, standing.state)
        steps[:] = [Step(standing, order)]
        return None if steps[0].is_needed else (steps[0], last)

    while True:
        with in_fields(report.path):
            witnesses = Witnesses.asked(report, folder)
        try:
            return folder.journal.recall_or_draw(recall, lambda _: steps[0].draft())
        except FileChangedError:
            if (readings := readings + 1) >= _MOST_READINGS_OF_CHANGING_FILES:
                raise
        except DpSketchError:
            # A run that has won a race deletes files which this one was about to read.
            if _last_number(folder) == numbers[0]:
                raise


def _last_number(folder: Folder) -> int:
    last = folder.journal.last()
    return last.number if last else 0


def _publish(report: Report, folder: Folder, entry: Entry) -> None:
    """Goes on until no later entry has come, so a slow run cannot leave older files showing."""
    while True:
        state = state_of(entry)
        leave_note(report, entry, state)
        publish(report, folder, entry, state)
        if not folder.has_entry(entry.number + 1):
            return
        entry = folder.journal.last() or entry


def _checked_through(report: Report, through: date | None, empty: Collection[date]) -> date:
    first, end, timezone = report.privacy.start, report.privacy.end, report.events.reading.timezone
    last = end - DAY + report.events.wait_days * DAY if end else date.max
    yesterday = datetime.now(find_zone(timezone)).date() - DAY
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
            f"--through {through} is past the report, which ends: privacy.end ({end}) is the "
            f"first day that it leaves out. Give {last} or earlier. To go on, replace privacy.end "
            'with renew = "12mo".'
        )
    if through < first:
        raise DpSketchError(f"--through {through} is before privacy.start. Give {first} or later.")
    if through > yesterday:
        raise DpSketchError(
            f"--through {through} is not over yet in {timezone}, and released rows are final. "
            f"Give {yesterday} or earlier."
        )
    for day in (each for each in empty if not report.origin <= each <= through):
        raise DpSketchError(
            f"--empty-day {day} is outside this run. Give {report.origin} to {through}."
        )
    return through
