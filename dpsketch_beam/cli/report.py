"""`dpsketch report`: a report file to tonight's rows and dashboard."""

import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dpsketch_beam.cli.output import OutputFormat, print_paragraph, print_rows
from dpsketch_beam.cli.terminal import printable, progress, tell
from dpsketch_beam.errors import DpSketchError

if TYPE_CHECKING:
    from dpsketch_beam.metrics.metric import Metric
    from dpsketch_beam.reports.forecast import Forecast
    from dpsketch_beam.reports.report_file import Report
    from dpsketch_beam.reports.step import Night

_SIZES = (1_000, 100_000, 10_000_000)
_DAYS_NAMED = 3


def report(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="REPORT.toml", help="The report file.")],
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Show the guarantee and expected errors. Reads no events."),
    ] = False,
    through: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The last day to read. By default, yesterday."),
    ] = None,
    empty_day: Annotated[
        list[str] | None,
        typer.Option(metavar="DATE", help="A day that has no files because it had no events."),
    ] = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Delete the raw sketches that no later release needs.")
    ] = False,
) -> None:
    """Release active users, retention and cohorts each night, under one budget.

    A run sketches the days that are new or changed, releases the rows that are due, and writes
    results.jsonl and dashboard.html. It is safe to run again: each row is drawn once.

    Arguments after -- go to Beam, whose runner then sketches the event files.
    """
    from dpsketch_beam.reports import night  # Only commands that read events pay for pyarrow.
    from dpsketch_beam.reports.fields import parse_day

    last_day = None if through is None else parse_day(through, "--through")
    empty_days = {parse_day(each, "--empty-day") for each in empty_day or ()}
    if dry_run and (empty_days or prune):
        raise DpSketchError("--dry-run changes no file. Leave out --empty-day and --prune.")
    loaded = night.load_report(file)
    if dry_run:
        _show_plan(loaded)
        return
    runner = None
    if context.obj:
        from dpsketch_beam.cli.report_job import run_report_job  # Beam is slow to import.

        runner = functools.partial(run_report_job, context.obj)
    done = night.run_night(loaded, _Terminal(), last_day, empty_days, prune, runner)
    _show_night(loaded, done, prune)


class _Terminal:
    progress = staticmethod(progress)

    def waiting(self) -> None:
        tell("Another run of this report is under way. Waiting for it to end.")


def _show_plan(report: "Report") -> None:
    from dpsketch_beam.reports.forecast import forecasts, has_shared_noise, plan_ahead
    from dpsketch_beam.reports.intake import waiting_notices
    from dpsketch_beam.reports.night import read_standing
    from dpsketch_beam.reports.publishing import end_notice
    from dpsketch_beam.reports.report_file import in_fields
    from dpsketch_beam.reports.terms import guarantee_of

    standing = read_standing(report)
    waiting, schedule = waiting_notices(standing), standing.schedule
    with in_fields(report.path):
        notices = plan_ahead(schedule)
    state, found = schedule.state, list(forecasts(schedule, _SIZES))
    assert state.term is not None
    print_paragraph(guarantee_of(report, state).statement)
    if lines := [line for each in found for line in _lines(each)]:
        print()
        print_rows(lines, OutputFormat.TABLE, list(lines[0]))
    print()
    print_paragraph(
        "95 in 100 rows fall within ± of a true count of that size. For less error, raise a "
        "metric's share or epsilon, or release fewer windows and keys."
    )
    if has_shared_noise(state.term):
        print_paragraph(
            "A metric's rows share part of their noise, which makes each row more exact, and a sum "
            'of many rows less so. If you add up rows, set privacy.noise = "gaussian".'
        )
    for each in (each for each in found if each.threshold):
        print_paragraph(
            f"{each.kind.metric.name} shows the keys that have about {each.threshold:,.0f} ids or "
            "more in a window."
        )
    if report.privacy.max_keys_per_id and not any(at.keys_a_day for at in schedule.breakdowns()):
        print_paragraph("max_keys_per_id would lower no metric's noise, so no id is sampled.")
    for notice in filter(None, [*notices, *waiting, end_notice(report, state)]):
        print_paragraph(notice)
    if state.through is None:
        print_paragraph("Nothing is released yet, so every field can still be changed.")
    else:
        print_paragraph(f"Rows are released through {state.through}, and this file fits them.")


def _lines(forecast: "Forecast") -> Iterator[dict[str, object]]:
    """A metric with a rate has a second line, in percentage points."""
    metric = forecast.kind.metric
    line: dict[str, object] = {"metric": metric.name, "counts": _counted(metric)}
    line |= {"rows": forecast.rows, "share": f"{forecast.fraction:.0%}".rjust(len("share"))}
    titles = [f"± at {size:,}" for size in _SIZES]
    counts = [f"{math.ceil(each):,}" if each < math.inf else "unknown" for each in forecast.errors]
    rates = [f"{each:.2f} pt" if each < math.inf else "unknown" for each in forecast.rate_errors]
    for errors in filter(None, (counts, rates)):
        yield line | {at: each.rjust(len(at)) for at, each in zip(titles, errors, strict=True)}
        line = {"metric": "", "counts": "its rate", "rows": None, "share": ""}


def _counted(metric: "Metric") -> str:
    text = f"{metric.count}, {metric.window}" + f" every {metric.every}" * bool(metric.every)
    if metric.by:
        text += f", by {' and '.join(metric.by)}"
    return text + ", sampled" * bool(metric.keys_a_day)


def _show_night(report: "Report", night: "Night", prunes: bool) -> None:
    from dpsketch_beam.reports.folder import DASHBOARD, RESULTS, Folder

    for line in (*_about_events(night), *night.notices):
        tell(line)
    if night.rows:
        print(f"Released {_some(night.rows, 'row')}, through {night.through}.")
    else:
        released = f" Rows are released through {night.through}." * bool(night.through)
        print(f"No row is due.{released}")
    if prunes and night.deleted_days:
        print(f"Deleted {_some(night.deleted_days, 'raw file')} that no later release needs.")
    if night.through:
        folder = Folder(report.folder)
        print(printable(f"Results:   {folder.shown(f'public/{RESULTS}')}"))
        print(printable(f"Dashboard: {folder.shown(f'public/{DASHBOARD}')}"))


def _about_events(night: "Night") -> Iterator[str]:
    """These figures are exact, so they go to the operator and never into the public files."""
    from dpsketch_beam.events import reading_warnings
    from dpsketch_beam.reports.report_file import with_fields_for_flags

    counts, dated = night.counts, [(day, days) for day, days in night.read if day]
    if night.read:
        whose = f" in the files of {_days(sorted({day for day, _ in dated}))}" * bool(dated)
        left_out = {
            "lack an id or a time": counts["missing_ids"] + counts["missing_times"],
            "are outside the report's days or a metric's keys": counts["unlisted"],
        }
        sentences = (f" {count:,} {why}." for why, count in left_out.items() if count)
        yield f"Read {_some(counts['rows'], 'event')}{whose}.{''.join(sentences)}"
        yield from map(with_fields_for_flags, reading_warnings(counts))
    for pipeline, days in night.delivered.items():
        yield f"Took in {_days(sorted(days))} from the pipeline {pipeline}."
    final = night.released_before
    if again := sorted(
        {at for of in night.delivered.values() for at in of if final and at <= final}
    ):
        yield f"The rows of {_days(again)} are final. The new delivery counts in later releases."
    if late := sorted({at for _, days in dated for at in days if final and at <= final}):
        has_strays = any(day not in late and days & set(late) for day, days in dated)
        yield (
            f"These files hold events of {_days(late)}, whose rows are released and final. They "
            "count in later releases." + " If that is usual, set events.wait_days." * has_strays
        )
    if night.lost_days:
        yield (
            f"Warning: some ids of {_days(sorted(night.lost_days))} are no longer in the event "
            f"files{' or deliveries' * bool(night.delivered)}, so later windows will not count "
            "them there."
        )
    if night.quiet_days:
        yield (
            f"Warning: no event counts on {_days(sorted(night.quiet_days))}. If some should, check "
            "events.files, events.time, events.timezone, events.where and keys."
        )


def _days(days: Sequence[object]) -> str:
    if len(days) > _DAYS_NAMED:
        return f"{len(days):,} days from {days[0]} to {days[-1]}"
    return ", ".join(map(str, days))


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
