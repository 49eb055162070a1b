"""The one maker of result rows, for commands, reports, frames and Beam."""

import dataclasses
import functools
import json
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period, Window, format_instant
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.release.keys import key_text
from dpsketch_beam.release.layout import Grid, Rolling, timezone_of
from dpsketch_beam.release.request import Measure
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.storage.result_columns import (
    BY,
    RESULT_FIELDS,
    WINDOW,
    CodedColumn,
    CodedColumns,
    as_dicts,
    as_json,
    as_table,
    json_chunks,
)
from dpsketch_beam.storage.result_columns import Row as Row

if TYPE_CHECKING:  # Commands that release nothing start sooner without these.
    from dpsketch_beam.release.plan import Plan
    from dpsketch_beam.sketches.kor.touched_count import Figures

ROLLED_UP = "rolled_up"
"""This field says how many of the last key columns a flat row sums over. They are null there."""
FLAT_FIELDS: dict[str, type] = {
    "estimate": float,
    "low": float,
    "high": float,
    "epsilon": float,
    "delta": float,
    "unit": str,
    "guarantee": str,
}
"""Every flat row, which is a frame's or Beam's, has these after its keys and its window."""
FLAT_MARKS: dict[str, type] = {"sampled": bool, "unclamped": float, "recorded_at": str}
"""Flat rows have those of these that their plan can give rise to. All but the first may be null."""
_ESTIMATE_FIELDS = ("value", "low", "high", "unclamped", "guarantee", "recorded_at")
_ALL_KEYS = "(all)"


@dataclasses.dataclass(frozen=True)
class RowLabels:
    """Holds what a release's rows say beside their figures."""

    timezone: str = "UTC"
    key_columns: tuple[str, ...] | None = None
    rollup: bool = False
    covered: Window | None = None
    """Events outside this range were left out."""
    every: str | None = None
    running: bool = False
    measure: str | None = None
    where: tuple[str, ...] = ()
    """The counted events passed these filters."""
    marks: tuple[str, ...] = ()
    """Flat rows have these fields of `FLAT_MARKS`."""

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
        may_sample = bool(plan.candidates) or plan.reach.is_sampled
        return cls(
            timezone or timezone_of(layout),
            shape.key_columns,
            shape.rollup,
            covered,
            every,
            shape.measure is Measure.TOTAL,
            shape.template._measure,
            where,
            # An estimate that has passed a threshold is never below 0.
            ("sampled",) * may_sample + ("unclamped",) * plan.is_public,
        )

    @classmethod
    def common_to(cls, several: Sequence["RowLabels"]) -> "RowLabels":
        """Returns the labels that hold for the rows of all these releases."""
        bare = {dataclasses.replace(each, where=(), marks=()) for each in several}
        if len(bare) > 1:
            return cls()
        where = [text for text in several[0].where if all(text in each.where for each in several)]
        return dataclasses.replace(several[0], where=tuple(where))

    def rows(
        self, entries: Iterable[tuple[Group, Estimate]], extra: Mapping[str, Any] | None = None
    ) -> "ResultRows":
        """Makes a row for each entry, in their order. `extra` is as for `rows_of_figures`."""
        listed = list(entries)
        groups, given = (list(map(operator.itemgetter(side), listed)) for side in (0, 1))
        # The gate gives one object to all the groups whose noisy counts are equal.
        estimates = list(dict(zip(map(id, given), given, strict=True)).values())
        codes = CodedColumn.of(map(id, given)).codes

        def field(name: str) -> CodedColumn:
            return CodedColumn([getattr(each, name) for each in estimates], codes)

        return ResultRows(
            self,
            CodedColumn.of(map(operator.attrgetter("key"), groups)),
            CodedColumn.of(map(operator.attrgetter("window"), groups)),
            extra=extra or {},
            **{name: field(name) for name in _ESTIMATE_FIELDS},
        )

    def rows_of_figures(
        self,
        keys: CodedColumn,
        windows: CodedColumn,
        figures: "Figures",
        guarantee: Guarantee,
        extra: Mapping[str, Any] | None = None,
    ) -> "ResultRows":
        """Makes rows from arrays, with no Python object for each.

        Each `extra` field is one value, a `CodedColumn` or an array. An array of floats is rounded
        as estimates are, and NaN there is null.
        """
        raised = np.where(figures.unclamped < figures.value, figures.unclamped, np.nan)
        numbers = map(CodedColumn.of_array, (figures.value, figures.low, figures.high, raised))
        value, low, high, unclamped = numbers
        stated, recorded_at = (
            CodedColumn.repeating(each, len(keys.codes)) for each in (guarantee, None)
        )
        return ResultRows(
            self, keys, windows, value, low, high, unclamped, stated, recorded_at, extra or {}
        )

    def flat_fields(self) -> dict[str, type]:
        """Lists the fields after a flat row's keys and window.

        A key column displaces a mark of its name.
        """
        marks = (name for name in self.marks if name not in (self.key_columns or ()))
        return FLAT_FIELDS | {name: FLAT_MARKS[name] for name in marks}

    def key_cells(self, key: Any) -> tuple[Any, ...]:
        """Gives a group's value in each key column that is not rolled up."""
        columns = len(self.key_columns or ())
        return () if not columns else key if columns > 1 or self.rollup else (key,)

    def _named(self, key: Any) -> tuple[str | None, str | None]:
        """Gives the key as text, and as a JSON object of the columns that were not rolled up."""
        columns = self.key_columns
        if key is NO_KEY:
            return None, None if columns is None else "{}"
        if columns and len(columns) == 1 and not self.rollup:
            return key_text(key), as_json({columns[0]: _json_value(key)})
        if not columns or type(key) is not tuple or len(key) > len(columns):
            return key_text(key), None
        texts = [*map(key_text, key), *[_ALL_KEYS] * (len(columns) - len(key))]
        by = dict(zip(columns, map(_json_value, key), strict=False))
        return " / ".join(texts) if key else _ALL_KEYS, as_json(by)


@dataclasses.dataclass(frozen=True)
class ResultRows:
    """Holds released estimates with their labels, from which each form of row is made."""

    labels: RowLabels
    keys: CodedColumn
    windows: CodedColumn
    value: CodedColumn
    low: CodedColumn
    high: CodedColumn
    unclamped: CodedColumn
    guarantee: CodedColumn
    recorded_at: CodedColumn
    extra: Mapping[str, Any]

    def json_chunks(self) -> Iterator[bytes]:
        return json_chunks(self._shown())

    def json_lines(self) -> bytes:
        return b"".join(self.json_chunks())

    def dicts(self) -> list[Row]:
        return as_dicts(self._shown())

    def table(self) -> Any:
        """Makes an Arrow table of the fields that some row has. `by` is JSON text in it."""
        return as_table(self._shown())

    def covered_windows(self) -> CodedColumn:
        """Gives the time that each row really covers."""
        return self.windows.mapped(lambda window: clipped(window, self.labels.covered))

    def flat(self) -> CodedColumns:
        """Gives the labels' `flat_fields`, unrounded."""
        facts = self._facts()
        return {name: facts[name] for name in self.labels.flat_fields()}

    def _facts(self) -> dict[str, CodedColumn]:
        stated = self.guarantee
        return {
            "estimate": self.value.mapped(float),
            "low": self.low.mapped(float),
            "high": self.high.mapped(float),
            "epsilon": stated.mapped(lambda each: float(each.epsilon)),
            "delta": stated.mapped(lambda each: float(each.delta)),
            "unit": stated.mapped(lambda each: each.unit),
            "guarantee": stated.mapped(lambda each: each.statement),
            "sampled": stated.mapped(lambda each: each.sampled),
            "unclamped": self.unclamped,
            "recorded_at": self.recorded_at,
        }

    def _shown(self) -> CodedColumns:
        """Gives the fields of a line of JSON, in their order."""
        labels, facts, covered = self.labels, self._facts(), self.covered_windows()
        named, zone = self.keys.mapped(labels._named), labels.timezone
        fields: dict[str, Any] = {
            "key": named.mapped(lambda both: both[0]),
            WINDOW[0]: covered.mapped(lambda window: window and time_text(window.start, zone)),
            WINDOW[1]: covered.mapped(lambda window: window and time_text(window.end, zone)),
            **{name: facts[name].mapped(rounded) for name in ("estimate", "low", "high")},
            **{name: facts[name] for name in ("epsilon", "delta", "unit")},
            "running": labels.running or None,
            "measure": labels.measure,
            **self.extra,
            "guarantee": facts["guarantee"],
            # The rest follow the guarantee, so that a reader of CSV finds the others in one place.
            BY: named.mapped(lambda both: both[1]),
            "every": labels.every,
            "partial": self.windows.mapped(
                lambda window: (window and window != clipped(window, labels.covered)) or None
            ),
            "sampled": facts["sampled"].mapped(lambda sampled: sampled or None),
            "where": " and ".join(labels.where) or None,
            "unclamped": facts["unclamped"].mapped(rounded),
            "recorded_at": facts["recorded_at"],
        }
        fields |= {name: field for name, field in self.extra.items() if field is not None}
        columns = {name: _column(field, len(self.keys.codes)) for name, field in fields.items()}
        return {
            name: column
            for name, column in columns.items()
            if name in RESULT_FIELDS or any(value is not None for value in column.values)
        }


def check_key_names(names: Iterable[str]) -> None:
    """Flat rows have a column for each key column, beside their own."""
    for name in names:
        if name in (ROLLED_UP, *WINDOW, *FLAT_FIELDS):
            raise DpSketchError(
                f"the result has a column {name!r} of its own, so a key column cannot have that "
                "name. Rename it."
            )


def clipped(window: Window | None, span: Window | None) -> Window | None:
    """Returns the time that a result really covers, when events outside the span were left out."""
    if window is None or span is None:
        return window or span
    return Window(max(window.start, span.start), min(window.end, span.end))


def rounded(value: float | None) -> float | None:
    """JSON has no infinity, so an unbounded end is null."""
    if value is None or not math.isfinite(value):
        return None
    return round(value, 2) if abs(value) >= 1 else float(f"{value:.4g}")


def json_lines(rows: Iterable[Row]) -> Iterable[str]:
    return (as_json(row) + "\n" for row in rows)


def rows_of(lines: bytes) -> list[Row]:
    return [json.loads(line.decode()) for line in lines.splitlines()]


time_text = functools.lru_cache(maxsize=2**12)(format_instant)


def _column(field: Any, rows: int) -> CodedColumn:
    if isinstance(field, np.ndarray):
        column = CodedColumn.of_array(field)
        field = column.mapped(rounded) if field.dtype.kind == "f" else column
    if not isinstance(field, CodedColumn):
        return CodedColumn.repeating(field, rows)
    if len(field.codes) != rows:
        raise ValueError(f"a field of {rows:,} result rows has {len(field.codes):,} cells")
    return field


def _json_value(key: Any) -> Any:
    is_plain = key is None or type(key) in (str, int) or (type(key) is float and math.isfinite(key))
    return key if is_plain else key_text(key)


def _duration_text(micros: int) -> str:
    for unit in ("d", "h", "m", "s"):
        if not micros % (length := Period(1, unit).length):
            return f"{micros // length}{unit}"
    return f"{micros / 1e6:g}s"
