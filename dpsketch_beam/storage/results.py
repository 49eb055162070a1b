"""Released estimates as rows: the JSON that commands print and the dashboard reads."""

import json
import math
from collections.abc import Iterable
from typing import Any

from dpsketch_beam.periods import Window, format_instant
from dpsketch_beam.sketches.estimate import Estimate

Row = dict[str, Any]
_as_json = json.JSONEncoder(allow_nan=False).encode


def clipped(window: Window | None, span: Window | None) -> Window | None:
    """The time that a result really covers, when events outside the span were left out."""
    if window is None or span is None:
        return window or span
    return Window(max(window.start, span.start), min(window.end, span.end))


def result_row(
    key: str | None, window: Window | None, estimate: Estimate, timezone: str, **extra: object
) -> Row:
    return {
        "key": key,
        "window_start": window and format_instant(window.start, timezone),
        "window_end": window and format_instant(window.end, timezone),
        "estimate": _number(estimate.value),
        "low": _number(estimate.low),
        "high": _number(estimate.high),
        "epsilon": estimate.guarantee.epsilon,
        "delta": estimate.guarantee.delta,
        "unit": estimate.guarantee.unit,
        **{name: value for name, value in extra.items() if value is not None},
        "guarantee": estimate.guarantee.statement,
    }


def json_lines(rows: Iterable[Row]) -> Iterable[str]:
    return (_as_json(row) + "\n" for row in rows)


def rows_of(lines: bytes) -> list[Row]:
    return [json.loads(line) for line in lines.splitlines()]


def group_order(key: str | None, window: Window | None) -> tuple[str, Window]:
    """Released groups are always sorted, since the order of their arrival depends on the data."""
    return key or "", window or Window(0, 0)


def _number(value: float) -> float | None:
    """JSON has no infinity, so an unbounded end is null."""
    if not math.isfinite(value):
        return None
    return round(value, 2) if abs(value) >= 1 else float(f"{value:.4g}")
