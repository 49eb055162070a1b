"""Released estimates as rows: the JSON that commands print and the dashboard reads."""

import dataclasses
import functools
import json
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from dpsketch_beam.periods import Period, Window, format_instant
from dpsketch_beam.privacy.guarantee import SAMPLED
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.release.keys import key_text
from dpsketch_beam.release.layout import Grid, Rolling, timezone_of
from dpsketch_beam.release.request import Measure
from dpsketch_beam.sketches.estimate import Estimate

if TYPE_CHECKING:  # Commands that release nothing start sooner without it.
    from dpsketch_beam.release.plan import Plan

Row = dict[str, Any]
ROLLED_UP = "(all)"
_MARKS = ("every", "partial", "sampled", "where")
_as_json = json.JSONEncoder(allow_nan=False).encode


@dataclasses.dataclass(frozen=True)
class RowLabels:
    """What a release's rows say beside their figures."""

    timezone: str = "UTC"
    key_columns: tuple[str, ...] | None = None
    rollup: bool = False
    covered: Window | None = None
    """The range outside which events were left out."""
    every: str | None = None
    running: bool = False
    measure: str | None = None
    where: tuple[str, ...] = ()
    """The filters that the counted events passed."""

    @classmethod
    def of(
        cls,
        plan: "Plan",
        covered: Window | None,
        timezone: str | None = None,
        where: tuple[str, ...] = (),
    ) -> "RowLabels":
        shape, layout = plan.shape, plan.shape.layout
        every = str(layout.every) if isinstance(layout, Rolling) else None
        if isinstance(layout, Grid) and layout.overlap > 1:
            every = _duration_text(layout.step)
        return cls(
            timezone or timezone_of(layout),
            shape.key_columns,
            shape.rollup,
            covered,
            every,
            shape.measure is Measure.TOTAL,
            shape.template._measure,
            where,
        )

    def row(self, group: Group, estimate: Estimate, **extra: object) -> Row:
        key, by = self._named(group.key)
        window = clipped(group.window, self.covered)
        row = result_row(
            key,
            window,
            estimate,
            self.timezone,
            running=self.running or None,
            **{"measure": self.measure, **extra},
        )
        # After the guarantee, so that a reader of CSV finds the other columns where they were.
        if by is not None:
            row["by"] = by
        if self.every:
            row["every"] = self.every
        if group.window and window != group.window:
            row["partial"] = True
        if SAMPLED in estimate.guarantee.statement:
            row["sampled"] = True
        if self.where:
            row["where"] = list(self.where)
        return row

    def lines(self, entries: Iterable[tuple[Group, Estimate]], **extra: object) -> Iterator[str]:
        """As `json_lines` of each `row`. Groups that share an estimate share most of the work."""
        shared: dict[tuple[int, Window | None], tuple[Estimate, str, str]] = {}
        for (key, window), estimate in entries:
            if (id(estimate), window) not in shared:
                row = self.row(Group(window=window), estimate, **extra)
                marks = {name: row.pop(name) for name in _MARKS if name in row}
                del row["key"]
                row.pop("by", None)
                shared[id(estimate), window] = estimate, _members(row), _members(marks)
            _, figures, ending = shared[id(estimate), window]
            text, by = self._named(key)
            named = "" if by is None else f', "by": {_as_json(by)}'
            yield f'{{"key": {_as_json(text)}{figures}{named}{ending}}}\n'

    def _named(self, key: Any) -> tuple[str | None, dict[str, Any] | None]:
        """(The key as text, its value in each key column that was not rolled up)."""
        columns = self.key_columns
        if key is NO_KEY:
            return None, None if columns is None else {}
        if columns and len(columns) == 1 and not self.rollup:
            return key_text(key), {columns[0]: _json_value(key)}
        if not columns or type(key) is not tuple or len(key) > len(columns):
            return key_text(key), None
        texts = [*map(key_text, key), *[ROLLED_UP] * (len(columns) - len(key))]
        by = dict(zip(columns, map(_json_value, key), strict=False))
        return " / ".join(texts) if key else ROLLED_UP, by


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
        "window_start": window and _time_text(window.start, timezone),
        "window_end": window and _time_text(window.end, timezone),
        "estimate": rounded(estimate.value),
        "low": rounded(estimate.low),
        "high": rounded(estimate.high),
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


def _members(row: Row) -> str:
    """JSON to follow another member of an object."""
    return ", " + _as_json(row)[1:-1] if row else ""


def _json_value(key: Any) -> Any:
    is_plain = key is None or type(key) in (str, int) or (type(key) is float and math.isfinite(key))
    return key if is_plain else key_text(key)


def _duration_text(micros: int) -> str:
    for unit in ("d", "h", "m", "s"):
        if not micros % (length := Period(1, unit).length):
            return f"{micros // length}{unit}"
    return f"{micros / 1e6:g}s"


_time_text = functools.lru_cache(maxsize=2**12)(format_instant)


def rounded(value: float) -> float | None:
    """JSON has no infinity, so an unbounded end is null."""
    if not math.isfinite(value):
        return None
    return round(value, 2) if abs(value) >= 1 else float(f"{value:.4g}")
