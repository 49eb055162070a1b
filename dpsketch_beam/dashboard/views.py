"""Sorts results into views: sets that may share a chart and one statement of the guarantee."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from typing import NamedTuple, TypedDict

from dpsketch_beam.dashboard import timeline
from dpsketch_beam.dashboard.results import (
    COUNTS,
    Key,
    Metric,
    Result,
    StatedGuarantee,
    Window,
    step_of,
)


class Slot(TypedDict):
    """A window's place on the time axis; `at` is in epoch seconds."""

    at: float
    start: str
    end: str
    gap_after: bool
    partial: bool


class Series(TypedDict):
    """One key's rows as (slot, estimate, low, high, release). A slot repeats if values differ."""

    name: str
    is_text: bool
    by: str | None
    """As JSON text, so that the page rounds no large integer in it."""
    rollup: str
    """Empty, unless it is a "total" or a "subtotal"."""
    rows: list[tuple[int, float, float | None, float | None, int | None]]


class View(TypedDict):
    """What the page's script is given. Counts without windows have no slots, and use slot 0."""

    title: str
    metric: dict[str, object]
    """The fields of `Metric`."""
    size: str
    running: bool
    at_end: bool
    """Whether a window is drawn at its end."""
    sampled: bool
    latest: int
    """The slot of the last whole window."""
    compared: int | None
    """The slot that the latest one's change is measured from."""
    overlapping: bool
    epsilon: float
    delta: float
    unit: str
    guarantee: str
    repeated_groups: int
    slots: list[Slot]
    series: list[Series]


class _Span(NamedTuple):
    window: Window
    partial: bool


def build_views(results: Iterable[Result]) -> list[View]:
    """One view for each metric and guarantee. Rows that name no metric are set apart by their
    window size, or by the start of their running total."""
    alike: dict[tuple[Metric, bool, StatedGuarantee], list[Result]] = defaultdict(list)
    for result in results:
        alike[result.metric, result.running, result.guarantee].append(result)
    sets = [each for members in alike.values() for each in _by_title(members).items()]
    return [_view(*each) for each in sorted(sets, key=lambda each: _place(each[1]))]


def _place(results: Sequence[Result]) -> tuple[object, ...]:
    """Named metrics come first: as numbered, else by kind and from short windows to long."""
    metric, windows = results[0].metric, {each.window for each in results if each.window}
    if not metric.name:
        return True, results[0].running, -len(windows)
    length = max((each.end - each.start for each in windows), default=timedelta.max)
    kind = COUNTS.index(metric.kind or "active")
    return False, metric.order is None, metric.order or 0, kind, length, metric.name


def _by_title(results: Sequence[Result]) -> dict[str, list[Result]]:
    spans, name = _spans(results), results[0].metric.name
    timeless = f"{name}, whole period" if name and spans else name or "Whole period"
    if name:
        titles = dict.fromkeys(spans, name)
    elif results[0].running:
        titles = {span: f"Running total from {_in_words(span.window.start)}" for span in spans}
    else:
        titles = {
            span: f"Windows of {size}" if size else "Partial windows"
            for span, size in _sizes(spans).items()
        }
    by_title: dict[str, list[Result]] = defaultdict(list)
    for each in results:
        title = titles[_Span(each.window, each.partial)] if each.window else timeless
        by_title[title].append(each)
    return by_title


def _spans(results: Iterable[Result]) -> set[_Span]:
    return {_Span(result.window, result.partial) for result in results if result.window}


def _sizes(spans: set[_Span]) -> dict[_Span, str | None]:
    whole = timeline.window_sizes(sorted(span.window for span in spans if not span.partial))
    return {
        span: timeline.size_when_whole(span.window, whole) if span.partial else whole[span.window]
        for span in spans
    }


def _in_words(moment: datetime) -> str:
    return str(moment.date() if moment.time() == time.min else moment)


def _view(title: str, results: Sequence[Result]) -> View:
    guarantee, running, metric = results[0].guarantee, results[0].running, results[0].metric
    whole = sorted(span.window for span in _spans(results) if not span.partial)
    grows = running or metric.kind == "total"
    overlapping = not grows and (bool(metric.every) or timeline.overlap(whole))
    at_end = grows or overlapping
    spans = sorted(_spans(results), key=lambda span: (_plotted_at(span, at_end), span))
    slot_of = {span: slot for slot, span in enumerate(spans)}
    groups: dict[Key, dict[int, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for each in results:
        slot = slot_of[_Span(each.window, each.partial)] if each.window else 0
        groups[each.key][slot].append(each)
    earlier = timeline.compared_with(whole)
    columns = {column for key in groups for column, _ in key.by or ()}
    return View(
        title=title,
        metric=metric._asdict(),
        size=timeline.window_sizes(whole)[whole[-1]] if whole and not grows else "",
        running=running,
        at_end=at_end,
        sampled=any(result.sampled for result in results),
        latest=slot_of[_Span(whole[-1], False)] if whole else max(len(spans) - 1, 0),
        compared=None if earlier is None else slot_of[_Span(earlier, False)],
        overlapping=overlapping,
        epsilon=guarantee.epsilon,
        delta=guarantee.delta,
        unit=guarantee.unit,
        guarantee=guarantee.in_words(),
        repeated_groups=sum(
            _was_repeated(group) for by_slot in groups.values() for group in by_slot.values()
        ),
        slots=_slots(spans, whole, at_end, metric.every),
        series=[_series(key, groups[key], len(columns)) for key in sorted(groups, key=repr)],
    )


def _plotted_at(span: _Span, at_end: bool) -> datetime:
    return span.window.end if at_end else span.window.start


def _slots(spans: Sequence[_Span], whole: Sequence[Window], at_end: bool, every: str) -> list[Slot]:
    before_gaps = timeline.followed_by_gap(whole, step_of(every) if every else None)
    return [
        Slot(
            at=_plotted_at(span, at_end).timestamp(),
            start=span.window.start.isoformat(),
            end=span.window.end.isoformat(),
            gap_after=span.window in before_gaps and not span.partial,
            partial=span.partial,
        )
        for span in spans
    ]


def _series(key: Key, by_slot: dict[int, list[Result]], columns: int) -> Series:
    rows = [
        (slot, result.estimate, result.low, result.high, result.release)
        for slot in sorted(by_slot)
        for result in _current(by_slot[slot])
    ]
    by, rollup = None, ""
    if key.by is not None:
        by = json.dumps({name: json.loads(value) for name, value in key.by}, ensure_ascii=False)
        if len(key.by) < columns:
            rollup = "subtotal" if key.by else "total"
    return Series(name=key.name, is_text=key.is_text, by=by, rollup=rollup, rows=rows)


def _current(group: list[Result]) -> list[Result]:
    """The group's different values, less those that a later numbered release replaces."""
    if len(group) == 1:
        return group
    latest = max(result.release or 0 for result in group)
    current = (result for result in group if result.release in (None, latest))
    return list({(each.estimate, each.low, each.high): each for each in current}.values())


def _was_repeated(group: list[Result]) -> bool:
    """Whether noise was drawn more often than the group's release numbers account for."""
    if len(group) == 1:
        return False
    different = set(group)
    numbered = [result.release for result in different if result.release]
    return len(_current(group)) > 1 or len(numbered) > len(set(numbered))
