"""A report file, checked as far as it can be without a plan."""

import dataclasses
import enum
import re
import unicodedata
from datetime import date
from pathlib import Path

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import EventColumns, ReadOptions
from dpsketch_beam.periods import Period
from dpsketch_beam.privacy.parameters import (
    check_epsilon,
    check_fraction,
    check_integer,
    check_positive,
)
from dpsketch_beam.reports.fields import Fields, choice_among, naming, read_toml
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.tables.filters import parse_filters
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.urls import local_only

MAX_DAYS = 3660
MAX_METRICS = 100
_MOST_WAIT_DAYS = 31
_READING = {field.name: field.type is bool for field in dataclasses.fields(ReadOptions)}
_TOP = ("title", "folder", "buckets", "events", "privacy", "keys", "metric")
_EVENTS = ("files", "id", "time", "where", "wait_days", *_READING)
_PRIVACY = ("epsilon", "delta", "start", "end", "max_keys_per_id", "assume_keys_per_id")
_METRIC = ("name", "count", "window", "every", "by", "rollup", "share")
_HOMES = {
    "above the first table": _TOP[:3],
    "under [events]": _EVENTS,
    "under [privacy]": _PRIVACY,
    "under a [[metric]]": _METRIC,
}
_FLAG = re.compile(r"(?<![\w/-])--([a-z]+(?:-[a-z]+)*)")
_FIELD_OF_FLAG = {name: f"events.{name}" for name in _EVENTS} | {"key": "keys"}


class Count(enum.StrEnum):
    ACTIVE = "active"
    NEW = "new"
    TOTAL = "total"
    RETAINED = "retained"


@dataclasses.dataclass(frozen=True)
class Metric:
    name: str
    count: Count
    window: Period
    every: Period | None
    by: tuple[str, ...]
    rollup: bool
    share: float

    def field(self, name: str) -> str:
        return f'metric "{self.name}": {name}'


@dataclasses.dataclass(frozen=True)
class Privacy:
    epsilon: float
    delta: float
    start: date
    end: date
    """The first day that is left out."""
    max_keys_per_id: int | None
    assume_keys_per_id: int | None


@dataclasses.dataclass(frozen=True)
class Events:
    files: tuple[str, ...]
    columns: EventColumns
    reading: ReadOptions
    wait_days: int
    """A day is released once the files of this many later days are in."""


@dataclasses.dataclass(frozen=True)
class Report:
    path: Path
    title: str | None
    folder: Path
    buckets: int
    events: Events
    privacy: Privacy
    keys: dict[str, list[str]]
    """Each column's public values, sorted, and spelled as the readers spell them."""
    metrics: tuple[Metric, ...]


def read_report(path: Path) -> Report:
    top = read_toml(path)
    top.allow_only(_TOP, _HOMES)
    keys = _keys(top.table("keys"))
    events = _events(top.table("events"))
    metrics = _metrics(top, list(keys), events.reading.timezone)
    used = tuple(sorted({column for metric in metrics for column in metric.by}))
    if unused := [column for column in keys if column not in used]:
        raise DpSketchError(
            f"keys.{unused[0]} is in no metric's by, and keys do not filter. Add by = "
            f'["{unused[0]}"] to a metric, or use events.where to count only those values.'
        )
    folder = Path(local_only(top.text("folder", "my-report"), "folder")).expanduser()
    buckets = top.value("buckets") if "buckets" in top else MAX_BUCKETS
    return Report(
        path,
        top.optional_text("title"),
        path.parent / folder,
        check_integer(buckets, "buckets", MIN_BUCKETS, MAX_BUCKETS),
        dataclasses.replace(events, columns=dataclasses.replace(events.columns, keys=used)),
        _privacy(top.table("privacy")),
        keys,
        metrics,
    )


def with_fields_for_flags(message: str) -> str:
    """The readers' messages name flags, which a report file has as fields."""
    return _FLAG.sub(lambda flag: _FIELD_OF_FLAG.get(flag[1].replace("-", "_"), flag[0]), message)


def _events(fields: Fields) -> Events:
    fields.allow_only(_EVENTS, _HOMES)
    for field, example in (("files", '"events/{date}/*.parquet"'), ("time", '"seen_at"')):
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
    return Events(
        fields.texts("files"),
        EventColumns(fields.text("id", "user"), times=fields.texts("time"), where=where),
        ReadOptions(**options),  # type: ignore[arg-type]
        check_integer(fields.value("wait_days") or 0, "events.wait_days", 0, _MOST_WAIT_DAYS),
    )


def _privacy(fields: Fields) -> Privacy:
    fields.allow_only(_PRIVACY, _HOMES)
    epsilon, delta = fields.value("epsilon", "1.0"), fields.value("delta")
    start, end = fields.day("start", "2026-01-01"), fields.day("end", "2027-01-01")
    if not 0 < (end - start).days <= MAX_DAYS or end.year > 9000:
        raise DpSketchError(
            f"privacy.end must be 1 to {MAX_DAYS:,} days after privacy.start ({start}), not {end}. "
            "It is the first day that is left out."
        )
    most, assumed = (
        check_integer(fields.value(name), fields.name(name)) if name in fields else None
        for name in ("max_keys_per_id", "assume_keys_per_id")
    )
    if most and assumed:
        raise DpSketchError(
            "privacy.max_keys_per_id enforces a bound, and privacy.assume_keys_per_id promises "
            "one. Give one of them."
        )
    return Privacy(
        check_epsilon(epsilon, "privacy.epsilon"),
        0.0 if delta in (None, 0) else check_fraction(delta, "privacy.delta"),
        start,
        end,
        most,
        assumed,
    )


def _keys(fields: Fields) -> dict[str, list[str]]:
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


def _metrics(top: Fields, columns: list[str], timezone: str) -> tuple[Metric, ...]:
    tables = top.value("metric")
    is_list = isinstance(tables, list) and all(isinstance(each, dict) for each in tables)
    if not is_list or not 0 < len(tables) <= MAX_METRICS:
        raise DpSketchError(
            f"metric must be given 1 to {MAX_METRICS} times. Start each with the line [[metric]], "
            "and give it a name, a count and a window."
        )
    metrics: dict[str, Metric] = {}
    for place, table in enumerate(tables, 1):
        given = table.get("name")
        fields = Fields(table, f'metric "{given}": ' if given else f"metric {place}: ")
        metric = _metric(fields, columns, timezone)
        if metrics.setdefault(metric.name, metric) is not metric:
            raise DpSketchError(f"{metric.field('name')} is used twice. Rename one of them.")
    return tuple(metrics.values())


def _metric(fields: Fields, columns: list[str], timezone: str) -> Metric:
    fields.allow_only(_METRIC, _HOMES)
    count, by = fields.text("count", "active"), fields.texts("by")
    if count not in list(Count):
        mend = choice_among(count, list(Count))
        raise DpSketchError(f"{fields.name('count')} cannot be {count!r}. {mend}")
    for column in (each for each in by if each not in columns):
        others = f" {choice_among(column, columns)}" if columns else ""
        raise DpSketchError(
            f"{fields.name('by')} names {column!r}, which is not among the keys. List its values "
            f'under [keys], as {column} = ["a", "b"].{others}'
        )
    if len(set(by)) < len(by):
        raise DpSketchError(f"{fields.name('by')} names a column twice. Name each once.")
    if fields.flag("rollup") and not by:
        raise DpSketchError(f"{fields.name('rollup')} adds subtotals over by. Give by as well.")
    window = _period(fields, "window", timezone)
    every = _period(fields, "every", timezone) if "every" in fields else window
    if every != window and count in (Count.NEW, Count.TOTAL):
        raise DpSketchError(
            f"{fields.name('every')} makes windows overlap, which those of a {count} count "
            "cannot. Leave it out: window alone says how often the count is released."
        )
    # One spelling, since released rows are known by it and editors differ.
    name = " ".join(unicodedata.normalize("NFC", fields.text("name", "Daily active")).split())
    return Metric(
        name,
        Count(count),
        window,
        None if every == window else every,
        by,
        fields.flag("rollup"),
        check_positive(fields.value("share"), fields.name("share")) if "share" in fields else 1.0,
    )


def _period(fields: Fields, field: str, timezone: str) -> Period:
    text = fields.text(field, "1d")
    if not re.fullmatch(r"[1-9][0-9]{0,3}(d|w|mo)", text.strip()):
        raise DpSketchError(
            f"{fields.name(field)} is {text!r}, which does not fit a report's days. Give whole "
            'days, weeks or months, such as "1d", "28d", "1w" or "1mo".'
        )
    return Period.parse(text, timezone)
