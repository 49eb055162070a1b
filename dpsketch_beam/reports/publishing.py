"""The public files. They are made from the record alone, so making them again shows nothing new."""

import json
import os
import shutil
from datetime import date, datetime, timedelta

from dpsketch_beam.dashboard.growing import GrowingView, page_of_growing_views
from dpsketch_beam.dashboard.results import parse_result
from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.reports.folder import Folder, read_json, write_json
from dpsketch_beam.reports.plans import MetricPlan, ReportPlan
from dpsketch_beam.reports.record import Record
from dpsketch_beam.reports.rows import Rows
from dpsketch_beam.storage import places
from dpsketch_beam.storage.results import json_lines

_TAIL_BYTES = 2**16


def check_not_ahead(folder: Folder, record: Record) -> None:
    """Rows that are public and not in the record would be drawn a second time."""
    shown = _last_day_shown(folder)
    if (noted := read_json(folder.published)) is not None:
        shown = max(shown, date.fromisoformat(noted["through"]))
    if shown > record.through:
        raise PrivacyError(
            f"folder: rows through {shown} have been published in {folder.public}, and the record "
            f"in {folder.releases} lacks some of them. Restore all of {folder.raw} from a backup, "
            "since to release them again would spend more."
        )


def publish(plan: ReportPlan, folder: Folder, record: Record) -> None:
    """Rows that are there already are copied, so a late night costs little more than the first."""
    rows = Rows(plan, record)
    labels = [plan.report.title, *(each.metric.name for each in plan.metrics)]
    noted = read_json(folder.published) or {}
    is_as_left = noted.get("labels") == labels and noted.get("results") == _version(folder)
    done = date.fromisoformat(noted["through"]) if is_as_left else date.min
    if done < record.through:
        with places.whole_file(folder.results) as file:
            if is_as_left:
                with open(folder.results, "rb") as earlier:
                    shutil.copyfileobj(earlier, file, 2**20)
            file.writelines(line.encode() for line in json_lines(rows.after(done)))
    views = [
        _view(each, rows, record) for each in plan.metrics if record.released(each.metric.name)
    ]
    with places.whole_file(folder.dashboard) as file:
        file.write(page_of_growing_views(views))
    note = {"labels": labels, "through": str(record.through), "results": _version(folder)}
    write_json(folder.published, note)


def _view(metric: MetricPlan, rows: Rows, record: Record) -> GrowingView:
    name = metric.metric.name
    steps = range(record.released(name))
    return GrowingView(
        [parse_result(row) for step in steps for row in rows.of_step(metric, step, most=1)],
        [parse_result(row) for row in rows.of_step(metric, steps[-1])],
        [record.figures(name, step) for step in steps],
    )


def _version(folder: Folder) -> str | None:
    return places.version(folder.results) if folder.results.exists() else None


def _last_day_shown(folder: Folder) -> date:
    try:
        with open(folder.results, "rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            end = json.loads(file.read().splitlines()[-1])["window_end"]
        return datetime.fromisoformat(end).date() - timedelta(1)
    except (OSError, ValueError, LookupError, TypeError):  # It will be written anew.
        return date.min
