"""Sorts results into views: sets that may share a chart and one statement of the guarantee."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from typing import TypedDict

from dpsketch_beam.dashboard import timeline
from dpsketch_beam.dashboard.results import Key, Result, StatedGuarantee, Window


class Slot(TypedDict):
    """A window's place on the time axis; `at` is in epoch seconds."""

    at: float
    start: str
    end: str
    gap_after: bool


class Series(TypedDict):
    """One key's rows as (slot, estimate, low, high, release). A slot repeats if values differ."""

    name: str
    is_text: bool
    rows: list[tuple[int, float, float | None, float | None, int | None]]


class View(TypedDict):
    """What the page's script is given. Counts without windows have no slots, and use slot 0."""

    title: str
    running: bool
    overlapping: bool
    epsilon: float
    delta: float
    unit: str
    guarantee: str
    repeated_groups: int
    slots: list[Slot]
    series: list[Series]


def build_views(results: Iterable[Result]) -> list[View]:
    """One view for each guarantee and window size, and for each start of a running total."""
    by_guarantee: dict[tuple[bool, StatedGuarantee], list[Result]] = defaultdict(list)
    for result in results:
        by_guarantee[result.running, result.guarantee].append(result)
    views = [
        _view(title, members)
        for (running, _), alike in by_guarantee.items()
        for title, members in _by_title(alike, running).items()
    ]
    return sorted(views, key=lambda view: (view["running"], -len(view["slots"])))


def _by_title(results: Sequence[Result], running: bool) -> dict[str, list[Result]]:
    windows = {result.window for result in results if result.window}
    if running:
        titles = {window: f"Running total from {_in_words(window.start)}" for window in windows}
    else:
        sizes = timeline.window_sizes(windows)
        titles = {window: f"Windows of {size}" for window, size in sizes.items()}
    by_title: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        by_title[titles[result.window] if result.window else "Whole period"].append(result)
    return by_title


def _in_words(moment: datetime) -> str:
    return str(moment.date() if moment.time() == time.min else moment)


def _view(title: str, results: Sequence[Result]) -> View:
    guarantee, running = results[0].guarantee, results[0].running
    windows = sorted({result.window for result in results if result.window})
    slot_of = {window: slot for slot, window in enumerate(windows)}
    groups: dict[Key, dict[int, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        groups[result.key][slot_of[result.window] if result.window else 0].append(result)
    return View(
        title=title,
        running=running,
        overlapping=not running and timeline.overlap(windows),
        epsilon=guarantee.epsilon,
        delta=guarantee.delta,
        unit=guarantee.unit,
        guarantee=guarantee.in_words(),
        repeated_groups=sum(
            _was_repeated(group) for by_slot in groups.values() for group in by_slot.values()
        ),
        slots=_slots(windows, running),
        series=[_series(key, groups[key]) for key in sorted(groups)],
    )


def _slots(windows: Sequence[Window], running: bool) -> list[Slot]:
    before_gaps = timeline.followed_by_gap(windows, running)
    return [
        Slot(
            at=timeline.plotted_at(window, running).timestamp(),
            start=window.start.isoformat(),
            end=window.end.isoformat(),
            gap_after=window in before_gaps,
        )
        for window in windows
    ]


def _series(key: Key, by_slot: dict[int, list[Result]]) -> Series:
    rows = [
        (slot, result.estimate, result.low, result.high, result.release)
        for slot in sorted(by_slot)
        for result in _current(by_slot[slot])
    ]
    return Series(name=key.name, is_text=key.is_text, rows=rows)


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
