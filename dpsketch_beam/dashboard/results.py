"""One released result, and the checks that a row must pass to become one.

Messages name fields but never quote values: the file may be raw events, given by mistake.
"""

import json
import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.periods import Period

REQUIRED_FIELDS = (
    "key", "window_start", "window_end", "estimate", "low", "high", "epsilon", "delta", "unit",
)  # fmt: skip
COUNTS = ("active", "new", "retained", "total")


class Key(NamedTuple):
    """Text as it is, or any other value as JSON, so that 1 and "1" stay two keys."""

    name: str
    is_text: bool
    by: tuple[tuple[str, str], ...] | None = None
    """Each key column that is not rolled up, with its value as JSON. None if the row is silent."""


class Metric(NamedTuple):
    """What a row says of the set that it belongs to. Empty text is a field that it left out."""

    name: str
    order: int | None
    report: str
    kind: str
    """The row's `count`."""
    every: str


class Window(NamedTuple):
    start: datetime
    end: datetime


class StatedGuarantee(NamedTuple):
    epsilon: float
    delta: float
    unit: str
    statement: str

    def in_words(self) -> str:
        """The release's own statement, or else no more than the three other fields prove."""
        return self.statement or (
            f"Each number, taken alone, is differentially private with epsilon {self.epsilon} "
            f"and delta {self.delta}. The protected unit is: {self.unit.rstrip('.')}. Unless "
            "that unit covers them together, privacy loss adds up over every key, window and "
            "release in which an id is counted. These rows lack the release's own statement, "
            "so any conditions that it set are not shown."
        )


class Result(NamedTuple):
    key: Key
    window: Window | None
    estimate: float
    low: float | None
    high: float | None
    guarantee: StatedGuarantee
    running: bool
    release: int | None
    metric: Metric
    partial: bool
    sampled: bool


def parse_result(row: object) -> Result:
    """Check one decoded JSON value. Unknown fields are dropped, so they never reach the page."""
    if not isinstance(row, dict):
        raise FormatError("this is not a JSON object")
    if missing := [field for field in REQUIRED_FIELDS if field not in row]:
        raise FormatError(f"this is not a released result: it lacks {', '.join(missing)}")
    if row.get("measure") is not None:
        raise FormatError("this row has a measure, so it is a comparison or a norm, not a count")
    low, high = _bound(row, "low", -math.inf), _bound(row, "high", math.inf)
    if low is not None and high is not None and low > high:
        raise FormatError("low is above high")
    window = _window(_text(row, "window_start"), _text(row, "window_end"))
    running, release = _flag(row, "running"), row.get("release")
    if running and window is None:
        raise FormatError("a running total needs window_start and window_end")
    if release is not None and (_number(row, "release") < 1 or release % 1):
        raise FormatError("release must be a whole number from 1")
    guarantee = _guarantee(
        _number(row, "epsilon"), _number(row, "delta"), _text(row, "unit"), _text(row, "guarantee")
    )
    estimate = _number(row, "estimate")
    release = None if release is None else int(release)
    key, flags = _key(row["key"], row.get("by")), (_flag(row, "partial"), _flag(row, "sampled"))
    return Result(
        key, window, estimate, low, high, guarantee, running, release, _metric(row), *flags
    )


@lru_cache(maxsize=64)
def step_of(every: str) -> timedelta:
    """About how far apart rolling windows are. Months and days vary."""
    try:
        start, end = Period.parse(every).window_at(0)
    except DpSketchError:
        raise FormatError("every must be a length of time, like 1d") from None
    return timedelta(microseconds=end - start)


def _key(value: object, by: object) -> Key:
    if by is not None and not isinstance(by, dict):
        raise FormatError("by must be an object, from key column to value")
    parts = None if by is None else tuple(sorted((name, _as_json(by[name])) for name in by))
    if value is None and by is not None:
        value = " / ".join(map(str, by.values())) or "(all)"
    if isinstance(value, str):
        return Key(value, True, parts)
    return Key(_as_json(value), False, parts)


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, sort_keys=True)


def _metric(row: Mapping[str, object]) -> Metric:
    order = None if row.get("metric_order") is None else _number(row, "metric_order")
    if order and order % 1:
        raise FormatError("metric_order must be a whole number")
    count, every = _text(row, "count"), _text(row, "every")
    if count and count not in COUNTS:
        raise FormatError(f"count must be one of {', '.join(COUNTS)}")
    if every:
        step_of(every)
    place = None if order is None else int(order)
    return Metric(_text(row, "metric"), place, _text(row, "title"), count, every)


def _flag(row: Mapping[str, object], field: str) -> bool:
    if row.get(field) not in (None, True, False):
        raise FormatError(f"{field} must be true or false")
    return bool(row.get(field))


def _number(row: Mapping[str, object], field: str) -> float:
    value = row[field]
    # A comparison, since math.isfinite overflows on a huge integer.
    if isinstance(value, bool) or not isinstance(value, (float, int)) or not abs(value) < 1e300:
        raise FormatError(f"{field} must be a finite number, written like 1234.5")
    return value


def _bound(row: Mapping[str, object], field: str, unbounded: float) -> float | None:
    return None if row[field] in (None, unbounded) else _number(row, field)


def _text(row: Mapping[str, object], field: str) -> str:
    value = row.get(field)
    if value is not None and not isinstance(value, str):
        raise FormatError(f"{field} must be text")
    return (value or "").strip()


@lru_cache(maxsize=256)
def _guarantee(epsilon: float, delta: float, unit: str, statement: str) -> StatedGuarantee:
    if epsilon <= 0:
        raise FormatError("epsilon must be above 0")
    if not 0 <= delta < 1:
        raise FormatError("delta must be at least 0 and below 1")
    if not unit:
        raise FormatError("unit is empty")
    return StatedGuarantee(float(epsilon), float(delta), unit, statement)


@lru_cache(maxsize=65536)
def _window(start: str, end: str) -> Window | None:
    if not start and not end:
        return None
    window = Window(_time(start, "window_start"), _time(end, "window_end"))
    if window.end <= window.start:
        raise FormatError("window_end is not after window_start")
    return window


def _time(text: str, field: str) -> datetime:
    problem = f"{field} must be an ISO 8601 time with an offset, like 2013-01-07T00:00:00-05:00"
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise FormatError(problem) from None
    if time.tzinfo is None:
        raise FormatError(problem)
    return time
