"""Works out, from their bounds alone, what size windows are and where some are missing."""

from collections.abc import Collection, Sequence
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

from dpsketch_beam.dashboard.results import ShownWindow

_DAY = timedelta(days=1)
_MEAN_MONTH = timedelta(days=365.25 / 12)
_CLOCK_CHANGE = timedelta(hours=1)
_UNITS = (("week", 604800), ("day", 86400), ("hour", 3600), ("minute", 60))
# This is above a long month over a short one (31/28), and below two steps.
_STEPS_THAT_MAKE_A_GAP = 1.5


class MarkedWindow(NamedTuple):
    """A span is a window, with whether the start or the end of the data cut it short."""

    window: ShownWindow
    partial: bool


class Size(NamedTuple):
    words: str
    length: timedelta


def sizes_of(spans: Collection[MarkedWindow]) -> dict[MarkedWindow, Size | None]:
    """Read each window's size from its own bounds.

    A window that was cut short, or that a clock change bent, takes the size of the nearest
    ordinary one. A partial window with no longer one beside it has no size.
    """
    changes = {end for (start, end), _ in spans if start.utcoffset() != end.utcoffset()}
    ordinary = sorted(
        window
        for window, partial in spans
        if not partial and (_length(window) >= _DAY or changes.isdisjoint(window))
    )
    # February is no month if it is one of many windows of 28 days.
    fixed_lengths = {_length(window) for window in ordinary if not _months(window)}

    def size(window: ShownWindow) -> Size:
        length, months = _length(window), _months(window)
        if months and length not in fixed_lengths:
            return Size(_counted(months, "month"), months * _MEAN_MONTH)
        return Size(_duration_in_words(length), length)

    sizes: dict[MarkedWindow, Size | None] = {
        MarkedWindow(window, False): size(window) for window in ordinary
    }
    for span in set(spans) - sizes.keys():
        alike = (window for window in ordinary if _could_have_been(span, window))
        nearest = min(alike, key=lambda each: abs(each.start - span.window.start), default=None)
        sizes[span] = None if span.partial and not nearest else size(nearest or span.window)
    return sizes


def _could_have_been(span: MarkedWindow, ordinary: ShownWindow) -> bool:
    shortfall = _length(ordinary) - _length(span.window)
    return shortfall > timedelta() if span.partial else abs(shortfall) <= _CLOCK_CHANGE


def _length(window: ShownWindow) -> timedelta:
    """A day counts as 24 hours even if the clocks change in it."""
    elapsed = window.end - window.start
    days = round(elapsed / _DAY) * _DAY
    return days if days and abs(elapsed - days) <= _CLOCK_CHANGE else elapsed


def _months(window: ShownWindow) -> int:
    """Count the window's calendar months, or give 0 if it is not made of whole ones."""
    start, end = window
    # Where clocks go forward at midnight, a day starts at 01:00.
    is_whole = all(time.day == 1 and time.hour <= 1 for time in window)
    return (end.year - start.year) * 12 + end.month - start.month if is_whole else 0


def _duration_in_words(duration: timedelta) -> str:
    seconds = duration.total_seconds()
    unit, length = next((each for each in _UNITS if seconds % each[1] == 0), ("second", 1))
    return _counted(seconds / length, unit)


def _counted(count: float, unit: str) -> str:
    return f"{count:.15g} {unit}{'' if count == 1 else 's'}"


def compared_with(windows: Sequence[ShownWindow]) -> dict[ShownWindow, ShownWindow]:
    """Pair each of these sorted windows with the one that ends as it starts, or else the one
    before it. Rolling windows are so compared with one that shares no day with them."""
    ending_at = {window.end: window for window in windows}
    return {later: ending_at.get(later.start, earlier) for earlier, later in pairwise(windows)}


def overlap(windows: Sequence[ShownWindow]) -> bool:
    """Say whether any of these sorted windows starts before the one before it ends."""
    return any(later.start < earlier.end for earlier, later in pairwise(windows))


def followed_by_gap(windows: Sequence[ShownWindow], step: timedelta | None) -> set[ShownWindow]:
    """Find those of these sorted windows after which at least one window is missing."""
    if step is None and not overlap(windows):
        return {earlier for earlier, later in pairwise(windows) if later.start > earlier.end}
    steps = {earlier: later.end - earlier.end for earlier, later in pairwise(windows)}
    # Where the rows do not state the step, the shortest one stands in for it.
    longest_whole_step = (step or min(steps.values())) * _STEPS_THAT_MAKE_A_GAP
    return {window for window, each in steps.items() if each > longest_whole_step}
