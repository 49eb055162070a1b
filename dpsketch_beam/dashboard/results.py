"""One released result, and the checks that a row must pass to become one.

Messages name fields but never quote values: the file may be raw events, given by mistake.
"""

import json
import math
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.periods import Period

REQUIRED_FIELDS = (
    "key", "window_start", "window_end", "estimate", "low", "high", "epsilon", "delta", "unit",
)  # fmt: skip
COUNTS = ("active", "new", "retained", "total", "lifecycle", "cohorts", "ratio")
PARTS = ("new", "retained", "resurrected", "churned")
KEY_FIELDS = ("key", "by")
POSITION_FIELDS = ("window_start", "window_end", "partial", "cohort_start", "part")

_Row = Mapping[str, object]
_Parsed = TypeVar("_Parsed")


class ShownKey(NamedTuple):
    """A key is kept as text, or else as JSON, so that 1 and "1" stay two keys."""

    name: str
    is_text: bool
    by: str | None = None
    """This JSON object holds the key columns that are not rolled up, if the row names them."""


class ShownWindow(NamedTuple):
    start: datetime
    end: datetime


class Position(NamedTuple):
    """A position tells one of a key's rows from the others in the same metric."""

    window: ShownWindow | None
    partial: bool
    cohort_start: str
    part: str


class Labels(NamedTuple):
    """Many rows share these fields. Text is empty where a row leaves the field out."""

    epsilon: float
    delta: float
    unit: str
    guarantee: str
    running: bool
    metric: str
    metric_order: int | None
    title: str
    count: str  # type: ignore[assignment]  # It hides a method of tuples that nothing here calls.
    every: str
    sampled: bool
    report: str
    term_start: str
    term_end: str
    epsilon_so_far: float | None
    delta_so_far: float | None
    id_means: str
    where: str
    among: str
    of: str
    to: str


class RowFigures(NamedTuple):
    """A figure is None if it is unknown, is unbounded or does not apply."""

    estimate: float | None
    low: float | None
    high: float | None
    rate: float | None
    rate_low: float | None
    rate_high: float | None
    cohort_size: float | None
    unclamped: float | None
    release: float | None


class Result(NamedTuple):
    key: ShownKey
    position: Position
    labels: Labels
    figures: RowFigures


def parse_result(row: object) -> Result:
    """Check one decoded JSON value. Unknown fields are dropped, so they never reach the page."""
    if not isinstance(row, dict):
        raise FormatError("this is not a JSON object")
    if missing := [field for field in REQUIRED_FIELDS if field not in row]:
        raise FormatError(f"this is not a released result: it lacks {', '.join(missing)}")
    if row.get("measure") is not None:
        raise FormatError("this row has a measure, so it is a comparison or a norm, not a count")
    position = _parse_shared(parse_position, POSITION_FIELDS, row)
    labels = _parse_shared(parse_labels, Labels._fields, row)
    if labels.running and position.window is None:
        raise FormatError("a running total needs window_start and window_end")
    if (labels.count == "lifecycle") != bool(position.part):
        raise FormatError("a row has a part if, and only if, its count is lifecycle")
    if (labels.count == "cohorts") != bool(position.cohort_start):
        raise FormatError("a row has a cohort_start if, and only if, its count is cohorts")
    figures = _figures(row, may_be_unknown=labels.count == "ratio")
    return Result(parse_key(row["key"], row.get("by")), position, labels, figures)


def parse_key(value: object, by: object) -> ShownKey:
    if by is not None and not isinstance(by, dict):
        raise FormatError("by must be an object, from key column to value")
    if value is None and by is not None:
        value = " / ".join(map(str, by.values())) or "(all)"
    columns = None if by is None else _as_json(by)
    if isinstance(value, str):
        return ShownKey(value, True, columns)
    return ShownKey(_as_json(value), False, columns)


def parse_position(row: _Row) -> Position:
    window = None
    if _text(row, "window_start") or _text(row, "window_end"):
        window = ShownWindow(_time(row, "window_start"), _time(row, "window_end"))
        if window.end <= window.start:
            raise FormatError("window_end is not after window_start")
    cohort_start, part = _text(row, "cohort_start"), _text(row, "part")
    if (cohort_start or part) and window is None:
        raise FormatError("a cohort or a lifecycle needs window_start and window_end")
    if cohort_start and window:
        if (start := _time(row, "cohort_start")) > window.start:
            raise FormatError("cohort_start is after window_start")
        cohort_start = start.isoformat()
    if part and part not in PARTS:
        raise FormatError(f"part must be one of {', '.join(PARTS)}")
    return Position(window, _flag(row, "partial"), cohort_start, part)


def parse_labels(row: _Row) -> Labels:
    order = _optional_number(row, "metric_order")
    if order and order % 1:
        raise FormatError("metric_order must be a whole number")
    fields: dict[str, Any] = {
        "epsilon": _number(row, "epsilon"),
        "delta": _number(row, "delta"),
        "metric_order": None if order is None else int(order),
        **{field: _optional_number(row, field) for field in ("epsilon_so_far", "delta_so_far")},
        **{field: _flag(row, field) for field in ("running", "sampled")},
        **{field: _date(row, field) for field in ("term_start", "term_end")},
    }
    texts: dict[str, Any] = {name: _text(row, name) for name in Labels._fields - fields.keys()}
    labels = Labels(**fields, **texts)
    if labels.epsilon <= 0:
        raise FormatError("epsilon must be above 0")
    if not 0 <= labels.delta < 1:
        raise FormatError("delta must be at least 0 and below 1")
    if not labels.unit:
        raise FormatError("unit is empty")
    if labels.count and labels.count not in COUNTS:
        raise FormatError(f"count must be one of {', '.join(COUNTS)}")
    if labels.every:
        step_of(labels.every)
    return labels


def guarantee_in_words(labels: Labels) -> str:
    """Give the release's own statement, or else no more than epsilon, delta and unit prove."""
    return labels.guarantee or (
        f"Each number, taken alone, is differentially private with epsilon {labels.epsilon} "
        f"and delta {labels.delta}. The protected unit is: {labels.unit.rstrip('.')}. Unless "
        "that unit covers them together, privacy loss adds up over every key, window and "
        "release in which an id is counted. These rows lack the release's own statement, "
        "so any conditions that it set are not shown."
    )


@lru_cache(maxsize=64)
def step_of(every: str) -> timedelta:
    """Say about how far apart rolling windows are. It is not exact, since months and days vary."""
    try:
        start, end = Period.parse(every).window_at(0)
    except DpSketchError:
        raise FormatError("every must be a length of time, like 1d") from None
    return timedelta(microseconds=end - start)


def _parse_shared(parse: Callable[[_Row], _Parsed], fields: tuple[str, ...], row: _Row) -> _Parsed:
    """Parse fields that many rows repeat only once."""
    try:
        parsed: _Parsed = _parse_values(parse, fields, *map(row.get, fields))
    except TypeError:  # A list or an object cannot be looked up. `parse` refuses it by name.
        return parse(row)
    return parsed


@lru_cache(maxsize=65536, typed=True)
def _parse_values(parse: Callable[[_Row], Any], fields: tuple[str, ...], *values: object) -> Any:
    return parse(dict(zip(fields, values, strict=True)))


def _figures(row: _Row, may_be_unknown: bool) -> RowFigures:
    low, high = _interval(row, "low", "high")
    rate_low, rate_high = _interval(row, "rate_low", "rate_high")
    release = _optional_number(row, "release")
    if release is not None and (release < 1 or release % 1):
        raise FormatError("release must be a whole number from 1")
    estimate = _optional_number(row, "estimate") if may_be_unknown else _number(row, "estimate")
    rate, unclamped = _optional_number(row, "rate"), _optional_number(row, "unclamped")
    cohort_size = _optional_number(row, "cohort_size")
    return RowFigures(
        estimate, low, high, rate, rate_low, rate_high, cohort_size, unclamped, release
    )


def _interval(row: _Row, low_field: str, high_field: str) -> tuple[float | None, float | None]:
    low = None if row.get(low_field) in (None, -math.inf) else _number(row, low_field)
    high = None if row.get(high_field) in (None, math.inf) else _number(row, high_field)
    if low is not None and high is not None and low > high:
        raise FormatError(f"{low_field} is above {high_field}")
    return low, high


_as_json = json.JSONEncoder(ensure_ascii=False, sort_keys=True).encode


def _flag(row: _Row, field: str) -> bool:
    if row.get(field) not in (None, True, False):
        raise FormatError(f"{field} must be true or false")
    return bool(row.get(field))


def _number(row: _Row, field: str) -> float:
    value = row.get(field)
    # The size is compared, since math.isfinite overflows on a huge integer.
    if isinstance(value, bool) or not isinstance(value, (float, int)) or not abs(value) < 1e300:
        raise FormatError(f"{field} must be a finite number, written like 1234.5")
    return float(value)


def _optional_number(row: _Row, field: str) -> float | None:
    return None if row.get(field) is None else _number(row, field)


def _text(row: _Row, field: str) -> str:
    value = row.get(field)
    if value is not None and not isinstance(value, str):
        raise FormatError(f"{field} must be text")
    return (value or "").strip()


def _date(row: _Row, field: str) -> str:
    value = row.get(field)
    try:
        return date.fromisoformat(str(value).strip()).isoformat() if value else ""
    except ValueError:
        raise FormatError(f"{field} must be an ISO 8601 date, like 2013-01-07") from None


def _time(row: _Row, field: str) -> datetime:
    problem = f"{field} must be an ISO 8601 time with an offset, like 2013-01-07T00:00:00-05:00"
    try:
        time = datetime.fromisoformat(_text(row, field))
    except ValueError:
        raise FormatError(problem) from None
    if time.tzinfo is None:
        raise FormatError(problem)
    return time
