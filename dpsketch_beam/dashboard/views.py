"""Lays out each chart's rows as a view, which is what the page's script is given."""

import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypedDict

import numpy as np

from dpsketch_beam.dashboard import timeline
from dpsketch_beam.dashboard.columns import Floats, Integers, ResultColumns
from dpsketch_beam.dashboard.grouping import Chart, charts_of, spans_of
from dpsketch_beam.dashboard.results import (
    PARTS,
    Labels,
    ShownKey,
    ShownWindow,
    guarantee_in_words,
    step_of,
)
from dpsketch_beam.dashboard.timeline import MarkedWindow


class AxisSlot(TypedDict):
    """A slot is a window's place on the time axis. `at` is in seconds since 1970."""

    at: float
    start: str
    end: str
    gap_after: bool
    partial: bool
    compared: int | None
    """A change is measured from the slot of this number."""


class Series(TypedDict):
    """A series stands for one key."""

    name: str
    is_text: bool
    by: str | None
    """This stays JSON text, so that the page rounds no large integer in it."""
    rollup: str
    """This is "total", "subtotal" or empty."""


class View(TypedDict):
    title: str
    labels: list[dict[str, object]]
    """The first are those of the latest window."""
    size: str
    size_seconds: float | None
    at_end: bool
    """A rolling window or a running total is drawn at its end."""
    overlapping: bool
    repeated_groups: int
    key_columns: list[str]
    slots: list[AxisSlot]
    """A count without windows has no slots, and its rows have slot 0."""
    cohorts: list[str]
    series: list[Series]
    rows: dict[str, Integers | Floats]
    """Beside the figures, `series`, `slot`, `labels`, `cohort` and `part` index the lists of those
    names. Rows are sorted by series and then by slot. A slot repeats if its values differ."""


class _Release(NamedTuple):
    row: int
    number: float
    """This is 0 for a release that has no number."""
    figures: tuple[float | None, ...]


def build_views(columns: ResultColumns) -> list[View]:
    return [_view(chart) for chart in charts_of(columns)]


def _view(chart: Chart) -> View:
    title, columns, latest = chart
    spans = spans_of(columns)
    whole = sorted(span.window for span in spans if not span.partial)
    grows = latest.running or latest.count == "total"
    overlapping = not grows and (bool(latest.every) or timeline.overlap(whole))
    at_end = grows or overlapping
    size = timeline.sizes_of(spans)[MarkedWindow(whole[-1], False)] if whole and not grows else None
    in_order = sorted(spans, key=lambda span: (span.window[at_end], span))
    cohorts = sorted({each.cohort_start for each in columns.positions.values} - {""})
    keys = sorted(columns.keys.values, key=lambda key: (key.name, key.is_text, key.by or ""))
    labels = sorted(columns.labels.values, key=lambda each: (each != latest, repr(each)))
    key_columns = _key_columns(keys)
    rows, repeated = _current_rows(_indexes(columns, keys, in_order, cohorts, labels), columns)
    return View(
        title=title,
        labels=[each._asdict() | {"guarantee": guarantee_in_words(each)} for each in labels],
        size=size.words if size else "",
        size_seconds=size.length.total_seconds() if size else None,
        at_end=at_end,
        overlapping=overlapping,
        repeated_groups=repeated,
        key_columns=key_columns,
        slots=_slots(in_order, whole, at_end, latest.every),
        cohorts=cohorts,
        series=[_series(key, len(key_columns)) for key in keys],
        rows=rows,
    )


def _indexes(
    columns: ResultColumns,
    keys: list[ShownKey],
    spans: list[MarkedWindow],
    cohorts: list[str],
    labels: list[Labels],
) -> dict[str, Integers]:
    key_at, slot_at, cohort_at, labels_at, part_at = (
        {value: index for index, value in enumerate(values)}
        for values in (keys, spans, cohorts, labels, PARTS)
    )
    positions = columns.positions
    return {
        "series": columns.keys.numbered(key_at.__getitem__),
        "slot": positions.numbered(lambda each: slot_at.get((each.window, each.partial), 0)),
        "cohort": positions.numbered(lambda each: cohort_at.get(each.cohort_start, 0)),
        "part": positions.numbered(lambda each: part_at.get(each.part, 0)),
        "labels": columns.labels.numbered(labels_at.__getitem__),
    }


def _slots(
    spans: Sequence[MarkedWindow], whole: Sequence[ShownWindow], at_end: bool, every: str
) -> list[AxisSlot]:
    before_gaps = timeline.followed_by_gap(whole, step_of(every) if every else None)
    slot_of = {span.window: slot for slot, span in enumerate(spans) if not span.partial}
    compared = {later: slot_of[each] for later, each in timeline.compared_with(whole).items()}
    return [
        AxisSlot(
            at=(window.end if at_end else window.start).timestamp(),
            start=window.start.isoformat(),
            end=window.end.isoformat(),
            gap_after=window in before_gaps and not partial,
            partial=partial,
            compared=None if partial else compared.get(window),
        )
        for window, partial in spans
    ]


@lru_cache(maxsize=65536)
def _columns_of(by: str | None) -> tuple[str, ...]:
    return tuple(json.loads(by or "{}"))


def _key_columns(keys: Sequence[ShownKey]) -> list[str]:
    """Name the key columns, in the order of their values in a key's text if some key shows it."""
    names = sorted(set().union(*(_columns_of(key.by) for key in keys)))
    for key in keys if len(names) > 1 else ():
        by, texts = json.loads(key.by or "{}"), key.name.split(" / ")
        column_of = {str(value): name for name, value in by.items()}
        if len(column_of) == len(names) and sorted(texts) == sorted(column_of):
            return [column_of[text] for text in texts]
    return names


def _series(key: ShownKey, key_columns: int) -> Series:
    rollup = ""
    if key.by is not None and (named := len(_columns_of(key.by))) < key_columns:
        rollup = "subtotal" if named else "total"
    return Series(name=key.name, is_text=key.is_text, by=key.by, rollup=rollup)


def _current_rows(
    indexes: dict[str, Integers], columns: ResultColumns
) -> tuple[dict[str, Integers | Floats], int]:
    """Sort the rows, and leave out copies and those that a later release replaces. Also count the
    groups whose noise was drawn more often than their release numbers account for."""
    places = [indexes[name] for name in ("series", "slot", "cohort", "part")]
    groups = np.ravel_multi_index(places, [int(each.max()) + 1 for each in places])
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))
    is_current, repeated = np.ones(len(order), bool), 0
    for at in np.flatnonzero(np.diff(starts) > 1).tolist():
        rows = order[starts[at] : starts[at + 1]].tolist()
        releases = [_release(row, columns) for row in rows]
        current = _current(releases)
        draws = {(each.number, each.figures) for each in releases if each.number}
        repeated += len(current) > 1 or len(draws) > len({number for number, _ in draws})
        is_current[rows] = False
        is_current[current] = True
    order = order[is_current[order]]
    everything: dict[str, Integers | Floats] = {**indexes, **columns.figures}
    return {name: column[order] for name, column in everything.items()}, repeated


def _release(row: int, columns: ResultColumns) -> _Release:
    figures = {name: column.item(row) for name, column in columns.figures.items()}
    known = {name: value for name, value in figures.items() if not math.isnan(value)}
    shown = tuple(map(known.get, ("estimate", "low", "high")))
    return _Release(row, known.get("release", 0), shown)


def _current(releases: Sequence[_Release]) -> list[int]:
    """Give one row for each different value that no later numbered release replaces."""
    latest = max(each.number for each in releases)
    return list(
        {each.figures: each.row for each in releases if each.number in (0, latest)}.values()
    )
