"""A report file, checked as far as it can be without a plan."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import EventColumns, ReadOptions
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.metrics.timeline import shifted
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE
from dpsketch_beam.privacy.parameters import check_epsilon, check_fraction, check_integer
from dpsketch_beam.privacy.shared_noise import SHARED
from dpsketch_beam.reports.fields import Fields, Homes, naming, read_toml
from dpsketch_beam.reports.metric_fields import METRIC_FIELDS, read_metrics
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.storage import places
from dpsketch_beam.tables.filters import parse_filters
from dpsketch_beam.tables.key_cells import read_keys

MAX_DAYS = 3660
ADD, REPLACE = "add", "replace"
_MOST_WAIT_DAYS = 31
_LOOK_BACK_DAYS = 60
_READING = {field.name: field.type is bool for field in dataclasses.fields(ReadOptions)}
_TOP = ("title", "folder", "buckets", "events", "privacy", "keys", "metric")
_EVENTS = ["files", "id", "time", "where", "wait_days", "ready", "history_from", "id_means"]
_EVENTS += ["new_files", "look_back_days", "pipelines", *_READING]
_PRIVACY = ["epsilon", "delta", "start", "end", "renew", "reserve", "ledger", "noise"]
_PRIVACY += ["max_keys_per_id", "assume_keys_per_id"]
_HOMES: Homes = {
    "above the first table": _TOP[:3],
    "under [events]": _EVENTS,
    "under [privacy]": _PRIVACY,
    "under a [[metric]]": METRIC_FIELDS,
}
_PIPELINE = re.compile(r"[a-z0-9][a-z0-9_-]{0,62}")
_FLAG = re.compile(r"(?<![\w/-])--([a-z]+(?:-[a-z]+)*)")
_FIELD_OF_FLAG = {name: f"events.{name}" for name in _EVENTS} | {"key": "keys"}

Keys = dict[str, list[str]]
"""Each column's public values are sorted, and spelled as the readers spell them."""


@dataclasses.dataclass(frozen=True)
class TermRules:
    """These fields of `[privacy]` are fixed for a term, and may differ in the next."""

    epsilon: float
    delta: float = 0.0
    reserve: float = 0.0
    noise: str | None = None
    assume_keys_per_id: int | None = None


@dataclasses.dataclass(frozen=True)
class Privacy:
    rules: TermRules
    start: date
    end: date | None
    """This is the first day that is left out."""
    renew: str | None
    ledger: str | None
    max_keys_per_id: int | None


@dataclasses.dataclass(frozen=True)
class Events:
    files: tuple[str, ...]
    columns: EventColumns
    reading: ReadOptions
    wait_days: int
    """A day is released once the files of this many later days are in."""
    ready: str | None
    history_from: date | None
    id_means: str | None
    new_files: str | None
    look_back_days: int | None
    """Only so many dates are listed again. None stands for all of them."""
    pipelines: tuple[str, ...] = ()
    """A day is complete only when each of these has delivered it."""


@dataclasses.dataclass(frozen=True)
class Report:
    path: Path
    title: str | None
    folder: str
    buckets: int
    events: Events
    privacy: Privacy
    keys: Keys
    metrics: tuple[Metric, ...]

    @property
    def origin(self) -> date:
        """Events count from this day on."""
        return self.events.history_from or self.privacy.start


def read_report(path: Path) -> Report:
    top = read_toml(path)
    top.allow_only(_TOP, _HOMES)
    keys, privacy = _keys(top.table("keys")), _privacy(top.table("privacy"), path)
    events = _events(top.table("events"), privacy)
    is_bounded = bool(privacy.max_keys_per_id or privacy.rules.assume_keys_per_id)
    metrics = read_metrics(top, _HOMES, keys, may_threshold=is_bounded and privacy.rules.delta > 0)
    used = {column for metric in metrics for column in metric.by}
    if unused := [column for column in keys if column not in used]:
        raise DpSketchError(
            f"keys.{unused[0]} is in no metric's by, and keys do not filter. Add by = "
            f'["{unused[0]}"] to a metric, or use events.where to count only those values.'
        )
    buckets = top.value("buckets") if "buckets" in top else MAX_BUCKETS
    return Report(
        path,
        top.optional_text("title"),
        _place(top.text("folder", "my-report"), path, "folder"),
        check_integer(buckets, "buckets", MIN_BUCKETS, MAX_BUCKETS),
        events,
        privacy,
        keys,
        metrics,
    )


@contextlib.contextmanager
def in_fields(path: Path | None) -> Iterator[None]:
    """Errors name fields where the readers name flags, and the report file if there is a `path`."""
    try:
        yield
    except DpSketchError as error:
        message = with_fields_for_flags(str(error))
        raise type(error)(f"{path}: {message}" if path else message) from None


def with_fields_for_flags(message: str) -> str:
    return _FLAG.sub(lambda flag: _FIELD_OF_FLAG.get(flag[1].replace("-", "_"), flag[0]), message)


def _place(given: str, report_file: Path, field: str) -> str:
    if not places.is_remote(given):
        return str(report_file.parent / os.path.expanduser(given)) + "/" * given.endswith("/")
    with naming(field):
        return places.canonical(given).rstrip("/")


def _events(fields: Fields, privacy: Privacy) -> Events:
    fields.allow_only(_EVENTS, _HOMES)
    required = {"files": '"events/{date}/*.parquet"', "time": '"seen_at"', "id": '"user"'}
    if pipelines := _pipelines(fields):
        del required["files"]
    for field, example in required.items():
        fields.value(field, example)
        if not fields.texts(field):
            raise DpSketchError(f"events.{field} is empty. Give it, as {field} = {example}.")
    conditions = fields.texts("where")
    with naming("events.where"):
        where = parse_filters(conditions)
    options = {
        name: fields.flag(name) if is_flag else fields.optional_text(name)
        for name, is_flag in _READING.items()
        if name in fields and name != "column_names"
    }
    if "column_names" in fields:
        options["column_names"] = ",".join(fields.texts("column_names"))
    wait_days = check_integer(
        fields.value("wait_days") or 0, "events.wait_days", 0, _MOST_WAIT_DAYS
    )
    return Events(
        fields.texts("files"),
        EventColumns(fields.texts("id"), times=fields.texts("time"), where=where),
        ReadOptions(**options),  # type: ignore[arg-type]
        wait_days,
        fields.optional_text("ready"),
        _history_from(fields, privacy.start),
        " ".join((fields.optional_text("id_means") or "").split()) or None,
        fields.choice("new_files", (REPLACE, ADD)),
        _look_back_days(fields, privacy, wait_days),
        pipelines,
    )


def _pipelines(fields: Fields) -> tuple[str, ...]:
    names = fields.texts("pipelines")
    for name in (each for each in names if not _PIPELINE.fullmatch(each)):
        raise DpSketchError(
            f"events.pipelines has the name {name!r}, and each names a folder. Use up to 63 "
            'lower-case letters, digits, - and _, as in pipelines = ["web", "app"].'
        )
    return tuple(dict.fromkeys(names))


def _history_from(fields: Fields, start: date) -> date | None:
    first = fields.day("history_from", "2025-01-01") if "history_from" in fields else start
    if not 0 <= (start - first).days <= MAX_DAYS or first.year < 2:
        raise DpSketchError(
            f"events.history_from must be up to {MAX_DAYS:,} days before privacy.start ({start}), "
            f"not {first}."
        )
    return first if first < start else None


def _look_back_days(fields: Fields, privacy: Privacy, wait_days: int) -> int | None:
    if "look_back_days" not in fields:
        return _LOOK_BACK_DAYS if privacy.renew else None
    return check_integer(
        fields.value("look_back_days"), "events.look_back_days", wait_days + 1, MAX_DAYS
    )


def _privacy(fields: Fields, path: Path) -> Privacy:
    fields.allow_only(_PRIVACY, _HOMES)
    epsilon, delta = fields.value("epsilon", "1.0"), fields.value("delta")
    start = fields.day("start", "2026-01-01")
    renew = fields.period("renew") if "renew" in fields else None
    if renew and shifted(start, renew) - start > timedelta(MAX_DAYS):
        raise DpSketchError(f"privacy.renew is {renew}. Give at most {MAX_DAYS:,} days.")
    if not renew and "end" not in fields:
        raise DpSketchError(
            "privacy.end is missing. Add it, as end = 2027-01-01, or give a new epsilon each "
            'year, with renew = "12mo".'
        )
    end = fields.day("end", "2027-01-01") if "end" in fields else None
    if end and (end <= start or end.year > 9000 or (not renew and (end - start).days > MAX_DAYS)):
        raise DpSketchError(
            f"privacy.end must be 1 to {MAX_DAYS:,} days after privacy.start ({start}), not {end}. "
            "It is the first day that is left out."
        )
    if not 1 < start.year <= 9000:
        raise DpSketchError(f"privacy.start must be in the years 2 to 9000, not {start}.")
    most, assumed = (
        check_integer(fields.value(name), fields.name(name)) if name in fields else None
        for name in ("max_keys_per_id", "assume_keys_per_id")
    )
    if most and assumed:
        raise DpSketchError(
            "privacy.max_keys_per_id enforces a bound, and privacy.assume_keys_per_id promises "
            "one. Give one of them."
        )
    reserve, ledger = fields.value("reserve"), fields.optional_text("ledger")
    rules = TermRules(
        check_epsilon(epsilon, "privacy.epsilon"),
        0.0 if delta in (None, 0) else check_fraction(delta, "privacy.delta"),
        0.0 if reserve in (None, 0) else check_fraction(reserve, "privacy.reserve"),
        fields.choice("noise", (SHARED, GAUSSIAN, LAPLACE)),
        assumed,
    )
    if rules.noise in (SHARED, GAUSSIAN) and not rules.delta:
        raise DpSketchError(
            f"privacy.noise is {rules.noise}, which needs a delta. Add delta = 1e-6, or leave "
            "noise out."
        )
    return Privacy(
        rules, start, end, renew, ledger and _place(ledger, path, "privacy.ledger"), most
    )


def _keys(fields: Fields) -> Keys:
    keys = {}
    for column in fields:
        values = fields.value(column)
        if not isinstance(values, list) or not values or any(map(_is_nested, values)):
            raise DpSketchError(
                f'{fields.name(column)} must list the values to show, as ["NO", "SE"]. '
                'If a column\'s name holds a dot, put it in quotes: "geo.country" = [...].'
            )
        texts = [str(each).lower() if isinstance(each, bool) else str(each) for each in values]
        keys[column] = sorted(set(read_keys(pa.array(texts, pa.string())).to_pylist()))
    return keys


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict)
