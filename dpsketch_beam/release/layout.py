"""Layouts: the ways in which a release cuts time into windows."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import MAX_WINDOWS, Period, Window

# Beam's shuffles keep times in milliseconds.
TICK = 1000
MAX_OVERLAP = 20_000
"""One event may be in at most this many windows. The work and the noise both grow with that."""
_LISTED_TO_COUNT = 100_000


@dataclasses.dataclass(frozen=True)
class Grid:
    """Windows of `size` start every `step`, from `offset`. All are microseconds."""

    size: int
    step: int
    offset: int = 0

    def __post_init__(self) -> None:
        _check_overlap(self.overlap)

    @property
    def overlap(self) -> int:
        """One event is in at most this many windows."""
        return -(-self.size // self.step)

    def windows_in(self, span: Window) -> list[Window]:
        """Lists every window that overlaps the span, whether or not it holds data."""
        if len(starts := self._starts(span)) > MAX_WINDOWS:
            raise DpSketchError(
                f"start and end span more than {MAX_WINDOWS:,} windows. Narrow them."
            )
        return [Window(start, start + self.size) for start in starts]

    def most_in(self, span: Window) -> int:
        """Counts the windows that overlap the span, even if they are too many to list."""
        return len(self._starts(span))

    def _starts(self, span: Window) -> range:
        before = span.start - self.size
        return range(before + self.step - (before - self.offset) % self.step, span.end, self.step)

    def planned(self, window: Window) -> Window | None:
        """Gives this layout's window, whose microseconds a shuffle may have cut, or None."""
        start = self.offset + (window.start - self.offset + self.step // 2) // self.step * self.step
        is_near = max(abs(window.start - start), abs(window.end - start - self.size)) < TICK
        return Window(start, start + self.size) if is_near else None


@dataclasses.dataclass(frozen=True)
class Calendar:
    """Windows are days, weeks or months by a zone's clocks."""

    period: Period
    overlap: ClassVar[int] = 1

    def windows_in(self, span: Window) -> list[Window]:
        return self.period.windows_between(*span)

    def most_in(self, span: Window) -> int:
        usual = (span.end - span.start) // self.period.length
        # Listing so many would take long. Clock changes and short months add few, if any.
        return usual + usual // 10 if usual > _LISTED_TO_COUNT else len(self.windows_in(span))

    def planned(self, window: Window) -> Window | None:
        return window if self.period.window_at(window.start) == window else None


@dataclasses.dataclass(frozen=True)
class Rolling:
    """Windows of `size` end where a period of `every` does, and lie wholly in `span`.

    Each is made of whole panes, so that an event is sketched once, in its pane.
    """

    size: Period
    every: Period
    span: Window

    def __post_init__(self) -> None:
        if self.size.unit == "mo" and self.every.unit != "mo":
            raise DpSketchError(
                f"a window of {self.size} cannot move every {self.every}, as months vary in "
                "length. Give the window in days, such as 28d or 30d."
            )
        if self.size.length < self.every.length:
            raise DpSketchError(
                f"windows of {self.size} every {self.every} would leave gaps. Make the window at "
                "least as long as every."
            )
        # This is known before any window is listed, which could take long.
        room = self.span.end - self.span.start - self.size.length + self.every.length
        _check_overlap(min(self.size.length, room) // self.every.length)
        if not self.windows:
            raise DpSketchError(
                f"no whole window of {self.size} lies between start and end. Widen them."
            )

    @functools.cached_property
    def pane(self) -> Period:
        size, every = self.size, self.every
        if size.unit == "mo":
            return every.with_length(math.gcd(size.count, every.count))
        if every.unit != "mo" and not size.length % every.length:
            return every
        longest = (every.with_length(1, unit) for unit in ("d", "h", "m", "s"))
        return next(
            pane
            for pane in longest
            if not size.length % pane.length
            and (every.unit == "mo" or not every.length % pane.length)
        )

    @functools.cached_property
    def windows(self) -> list[Window]:
        span, length = self.span, self.size.length // self.pane.length
        panes = self.pane.windows_between(*span)
        steps = panes if self.pane == self.every else self.every.windows_between(*span)
        panes = [each for each in panes if span.start <= each.start and each.end <= span.end]
        ends = {step.end for step in steps}
        runs = zip(panes, panes[length - 1 :], strict=False)
        return [Window(first.start, last.end) for first, last in runs if last.end in ends]

    @functools.cached_property
    def edges(self) -> NDArray[np.int64]:
        """The first row holds the windows' starts, and the second their ends."""
        return np.array(self.windows, np.int64).T.copy()

    @functools.cached_property
    def overlap(self) -> int:
        """One event is in at most this many windows."""
        first, stop = self.holder_places(self.edges[0], self.edges[0] + 1)
        return int((stop - first).max())

    def holder_places(self, starts: Any, ends: Any) -> tuple[Any, Any]:
        """Gives the slice of `windows` that holds a pane, for one pane or for arrays of them."""
        return self.edges[1].searchsorted(ends), self.edges[0].searchsorted(starts, "right")

    def holders(self, pane: Window) -> list[Window]:
        """Lists the windows that hold this pane."""
        return self.windows[slice(*self.holder_places(*pane))]

    def windows_in(self, span: Window) -> list[Window]:
        return self.windows

    def most_in(self, span: Window) -> int:
        return len(self.windows)

    def planned(self, window: Window) -> Window | None:
        first, stop = self.holder_places(*window)
        return window if first < stop and self.windows[first] == window else None


@dataclasses.dataclass(frozen=True)
class Unpatterned:
    """Windows come from a function of the user's own, or from a file that states no period."""

    overlap: int = 1

    def windows_in(self, span: Window) -> list[Window]:
        raise DpSketchError(
            "these windows follow no known pattern, so the empty ones cannot be listed. "
            "Put the data in fixed, sliding or calendar windows (--window), or give delta."
        )

    def planned(self, window: Window) -> Window | None:
        return window


Layout = Grid | Calendar | Rolling | Unpatterned


def layout_of(window: Period | None, every: str | None, span: Window | None) -> Layout | None:
    """Gives the layout that the options ask for. None is all time as one group."""
    if every is None:
        return Calendar(window) if window else None
    if window is None or span is None:
        raise DpSketchError(
            "every makes rolling windows, so it needs window (their length, such as 28d), and "
            "start and end, between which the whole ones are released."
        )
    step = Period.parse(every)
    step = window.with_length(step.count, step.unit)
    return Calendar(window) if step == window else Rolling(window, step, span)


def windows_holding(sketched: Window | None, layout: Layout | None) -> Sequence[Window | None]:
    """Lists the released windows that hold the ids of a window in which events were sketched."""
    if layout is None or sketched is None:
        return [None]
    if isinstance(layout, Unpatterned):
        return [sketched]
    return layout.holders(sketched) if isinstance(layout, Rolling) else layout.windows_in(sketched)


def _check_overlap(windows: int) -> None:
    if windows > MAX_OVERLAP:
        raise DpSketchError(
            f"each event would be in {windows:,} windows, and the limit is {MAX_OVERLAP:,}. Move "
            "the window in longer steps (every), or shorten it."
        )


def timezone_of(layout: Layout | None) -> str:
    if isinstance(layout, Calendar | Rolling):
        return (layout.period if isinstance(layout, Calendar) else layout.every).timezone
    return "UTC"


def layout_facts(layout: Layout | None) -> list[object]:
    """Gives plain values that tell layouts apart."""
    if isinstance(layout, Grid):
        return [layout.size, layout.step, layout.offset]
    if isinstance(layout, Calendar):
        return [str(layout.period), layout.period.timezone]
    if isinstance(layout, Rolling):
        return [str(layout.size), str(layout.every), layout.size.timezone]
    return [] if layout is None else [layout.overlap]
