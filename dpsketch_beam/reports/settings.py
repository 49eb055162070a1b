"""What may not change once a row is released, and the refusal of edits that change it."""

import contextlib
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.reports.folder import Folder, read_json, write_json
from dpsketch_beam.reports.plans import MetricPlan, ReportPlan
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.sources import is_dated

Settings = dict[str, Any]
"""JSON values, each under its field's name as messages give it. A default is left out."""

ANOTHER_REPORT = (
    "For another report, which spends a budget of its own on the same people, copy the report "
    "file to a new name and give the copy a new folder."
)
# These say what an id or a time is. The other reading options only follow the files' form.
_READING_WITH_MEANING = ("timezone", "date_order", "epoch_unit", "verbatim_ids", "uuid_bytes")
_PLAN = "its plan"
_LONGEST_SHOWN = 60


def settings_of(plan: ReportPlan) -> Settings:
    report = plan.report
    columns, privacy = report.events.columns, report.privacy
    settings: Settings = {
        "buckets": report.buckets,
        "events.files": f"{'with' if is_dated(report) else 'without'} {{date}}",
        "events.id": columns.id,
        "events.time": list(columns.times),
        "events.where": sorted(set(map(str, columns.where))),
        **{f"events.{at}": getattr(report.events.reading, at) for at in _READING_WITH_MEANING},
        **{f"privacy.{name}": value for name, value in dataclasses.asdict(privacy).items()},
        "privacy.start": str(privacy.start),
        "privacy.end": str(privacy.end),
        "metric: name": sorted(each.metric.name for each in plan.metrics),
    }
    for each in plan.metrics:
        settings |= _metric_settings(each)
    settings |= {f"keys.{column}": values for column, values in report.keys.items()}
    # Last, so that an edit is named by its own field.
    settings |= {each.metric.field(_PLAN): each.plan.digest().hex() for each in plan.metrics}
    return {name: value for name, value in settings.items() if value}


def check_unchanged(released_under: Settings, settings: Settings) -> None:
    names = sorted(settings | released_under, key=lambda name: name.endswith(_PLAN))
    for name in names:
        before, now = released_under.get(name), settings.get(name)
        if before == now:
            continue
        if name.endswith(_PLAN):
            raise PrivacyError(
                f"{name} is not the one that its rows were released under. Run the report with "
                "the versions of dpsketch-beam and tzdata that started it."
            )
        raise PrivacyError(
            f"{name} {_change(before, now)}, and rows have been released. That would spend more "
            f"or change what they mean. Put it back. {ANOTHER_REPORT}"
        )


def check_same_folder(report: Report) -> None:
    """Of a report that has released nothing here: a new or lost folder would spend again."""
    if (noted := read_json(_folder_note(report))) is None:
        return
    earlier = report.path.parent / noted["folder"]
    if Folder(earlier).releases.exists() and earlier.resolve() != report.folder.resolve():
        raise PrivacyError(
            f"folder has changed, and the rows released in {earlier} would be released again. "
            f"Put it back, or move that folder to the new place. {ANOTHER_REPORT}"
        )
    raise PrivacyError(
        f"folder: this report has released rows, and their record in {Folder(earlier).releases} "
        "is gone, so they would be released again. Restore it from a backup. Only if nobody saw "
        f"those rows, or the events were made up, delete {_folder_note(report)} to start anew."
    )


def note_folder(report: Report) -> None:
    """Beside the report file, once a row is released, so that it outlasts the folder."""
    path = _folder_note(report)
    # The report file may be in a place that a run cannot write to.
    with contextlib.suppress(DpSketchError, OSError, ValueError):
        folder = os.path.relpath(report.folder.resolve(), report.path.parent.resolve())
        if (read_json(path) or {}).get("folder") != folder:
            write_json(path, {"folder": folder})


def _folder_note(report: Report) -> Path:
    return report.path.with_name(f".{report.path.name}.folder")


def _metric_settings(planned: MetricPlan) -> Settings:
    metric = planned.metric
    values = {
        "count": str(metric.count),
        "window": str(metric.window),
        "every": metric.every and str(metric.every),
        "by": list(metric.by),
        "rollup": metric.rollup,
        "share": metric.share,
    }
    return {metric.field(name): value for name, value in values.items()}


def _change(before: Any, now: Any) -> str:
    if isinstance(before, list) and isinstance(now, list) and set(before) != set(now):
        moves = {"gained": set(now) - set(before), "lost": set(before) - set(now)}
        told = [f"{verb} {_shown(sorted(values))}" for verb, values in moves.items() if values]
        return f"has {' and '.join(told)}"
    return f"has changed from {_shown(before)} to {_shown(now)}"


def _shown(value: Any) -> str:
    text = "nothing" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."
