"""`dpsketch report`: a report file to tonight's rows and dashboard."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dpsketch_beam.cli.output import Format, print_paragraph, print_rows
from dpsketch_beam.cli.terminal import printable, progress, tell
from dpsketch_beam.errors import DpSketchError

if TYPE_CHECKING:
    from dpsketch_beam.reports.night import Night
    from dpsketch_beam.reports.plans import MetricPlan, ReportPlan

_SIZES = (1_000, 100_000, 10_000_000)
_DAYS_NAMED = 3


def report(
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
    """Release active, new, total and retained counts each night, under one budget.

    A run sketches the days that are new or changed, releases the rows that are due, and writes
    results.jsonl and dashboard.html. It is safe to run again: each row is drawn once.
    """
    from dpsketch_beam.reports import night  # Only commands that read events pay for pyarrow.
    from dpsketch_beam.reports.fields import parse_day

    last_day = None if through is None else parse_day(through, "--through")
    empty_days = {parse_day(each, "--empty-day") for each in empty_day or ()}
    if dry_run and (empty_days or prune):
        raise DpSketchError("--dry-run changes no file. Leave out --empty-day and --prune.")
    plan = night.load_plan(file)
    if dry_run:
        _show_plan(plan, night.checked_record(plan).through)
    else:
        _show_night(plan, night.run_night(plan, _Terminal(), last_day, empty_days, prune))


class _Terminal:
    progress = staticmethod(progress)

    def waiting(self) -> None:
        tell("Another run of this report is under way. Waiting for it to end.")


def _show_plan(plan: "ReportPlan", released_through: date) -> None:
    from dpsketch_beam.reports.expected_error import expected_error

    lines = [
        {
            "metric": each.metric.name,
            "counts": _counted(each),
            "rows": len(each.keys) * len(each.steps),
            "share": f"{each.plan.request.allowance.fraction:.0%}".rjust(len("share")),
        }
        | {f"± at {size:,}": _rounded_up(expected_error(each, size)) for size in _SIZES}
        for each in plan.metrics
    ]
    print_paragraph(plan.guarantee.statement)
    print()
    print_rows(lines, Format.TABLE, list(lines[0]))
    print()
    print_paragraph(
        "95 in 100 rows fall within ± of a true count of that size. For less error, raise a "
        "metric's share or epsilon, or release fewer windows and keys."
    )
    if plan.report.privacy.max_keys_per_id and not any(at.keys_a_day for at in plan.breakdowns):
        print_paragraph("max_keys_per_id would lower no metric's noise, so no id is sampled.")
    if released_through == date.min:
        print_paragraph("Nothing is released yet, so every field can still be changed.")
    else:
        print_paragraph(f"Rows are released through {released_through}, and this file fits them.")


def _counted(planned: "MetricPlan") -> str:
    metric = planned.metric
    text = f"{metric.count}, {metric.window}" + f" every {metric.every}" * bool(metric.every)
    if metric.by:
        text += f", by {' and '.join(metric.by)}"
    return text + ", sampled" * bool(planned.breakdown.keys_a_day)


def _rounded_up(error: float) -> float:
    return math.ceil(error) if math.isfinite(error) else error


def _show_night(plan: "ReportPlan", night: "Night") -> None:
    from dpsketch_beam.reports.folder import Folder

    for line in _about_events(night):
        tell(line)
    if night.quiet_days:
        tell(
            f"Warning: no event counts on {_days(night.quiet_days)}. If some should, check "
            "events.files, events.time, events.timezone, events.where and keys."
        )
    record, folder = night.record, Folder(plan.report.folder)
    if night.rows:
        print(f"Released {_some(night.rows, 'row')}, through {record.through}.")
    else:
        released = f" Rows are released through {record.through}." * bool(record.settings)
        print(f"No row is due.{released}")
    if night.pruned_files:
        print(f"Deleted {_some(night.pruned_files, 'raw file')} that no later release needs.")
    if record.settings:
        print(printable(f"Results:   {folder.results}"))
        print(printable(f"Dashboard: {folder.dashboard}"))


def _about_events(night: "Night") -> Iterator[str]:
    """Exact figures, so they go to the operator and never into the public files."""
    sketched = [each for each in night.sketched if each.source.paths]
    if not sketched:
        return
    dated = [each for each in sketched if each.source.day]
    whose = f" in the files of {_days([each.source.name for each in dated])}" * bool(dated)
    left_out = {
        "lack an id or a time": sum(each.incomplete for each in sketched),
        "are outside the report's days or a metric's keys": sum(at.unlisted for at in sketched),
    }
    yield " ".join(
        [
            f"Read {_some(sum(each.rows for each in sketched), 'event')}{whose}.",
            *(f"{count:,} {why}." for why, count in left_out.items() if count),
        ]
    )
    late = sorted({at for each in dated for at in each.days if at <= night.released_before})
    has_strays = any(each.source.day not in late and each.days & set(late) for each in dated)
    if late:
        yield (
            f"These files hold events of {_days(late)}, whose rows are released and final. They "
            "count in later releases." + " If that is usual, set events.wait_days." * has_strays
        )


def _days(days: Sequence[object]) -> str:
    if len(days) > _DAYS_NAMED:
        return f"{len(days):,} days from {days[0]} to {days[-1]}"
    return ", ".join(map(str, days))


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
