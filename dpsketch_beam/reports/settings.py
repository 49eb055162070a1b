"""What may never change once a row is released, and the refusal of edits that change it."""

import dataclasses
import json
from typing import Any

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.reports.listing import is_dated
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.state import State

Settings = dict[str, Any]
"""Each JSON value is under its field's name as messages give it. A default is left out."""

# These say what an id or a time is. The other reading options only follow the files' form.
_READING_WITH_MEANING = ("timezone", "date_order", "epoch_unit", "verbatim_ids", "uuid_bytes")
_MEANING = ("count", "of", "to", "window", "every", "by", "rollup", "where", "among", "periods")
_LONGEST_SHOWN = 60


def settings_of(report: Report) -> Settings:
    events, columns = report.events, report.events.columns
    settings: Settings = {
        "buckets": report.buckets,
        "events.files": f"{'with' if is_dated(report) else 'without'} {{date}}",
        "events.id": columns.id,
        "events.time": columns.times,
        "events.where": sorted(set(map(str, columns.where))),
        "events.history_from": events.history_from and str(events.history_from),
        **{f"events.{at}": getattr(events.reading, at) for at in _READING_WITH_MEANING},
        "privacy.start": str(report.privacy.start),
        "privacy.max_keys_per_id": report.privacy.max_keys_per_id,
    }
    return {name: _as_json(value) for name, value in settings.items() if value}


def check_meaning(report: Report, state: State) -> None:
    """Refuses a report file under which the released rows would mean something else."""
    settings = settings_of(report)
    for name in settings | state.settings:
        _check_same(name, state.settings.get(name), settings.get(name), "Put it back.")
    for metric in (each for each in report.metrics if each.name in state.metrics):
        before, now = _meaning(state.metrics[metric.name]), _meaning(metric)
        for name in now:
            mend = "Put it back, or give the changed metric a name of its own."
            _check_same(metric.field(name), before[name], now[name], mend)


def change_text(before: Any, now: Any) -> str:
    """Completes a sentence that starts with a field's name."""
    if isinstance(before, list) and isinstance(now, list) and set(before) != set(now):
        moves = {"gained": set(now) - set(before), "lost": set(before) - set(now)}
        told = [f"{verb} {_shown(sorted(values))}" for verb, values in moves.items() if values]
        return f"has {' and '.join(told)}"
    return f"has changed from {_shown(before)} to {_shown(now)}"


def _check_same(name: str, before: Any, now: Any, mend: str) -> None:
    if before != now:
        raise PrivacyError(
            f"{name} {change_text(before, now)}, and rows have been released. That would change "
            f"what they mean. {mend}"
        )


def _meaning(metric: Metric) -> Settings:
    fields = dataclasses.asdict(metric)
    meaning = {name: _as_json(fields[name]) or None for name in _MEANING}
    return meaning | {"keys": "listed" if metric.is_listed else "not listed"}


def _as_json(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False) if value else "nothing"
    return text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "..."
