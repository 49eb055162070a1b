"""A report's windows as ranges of dates. They are the same dates in every time zone."""

import dataclasses
import functools
import itertools
from datetime import date, timedelta
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.layout import Rolling

DAY = timedelta(1)
_EPOCH = date(1970, 1, 1).toordinal()
_MICROS_A_DAY = Period(1, "d").length
_LAST_DAY = date.max.toordinal()


class Span(NamedTuple):
    """A span holds the days from `start` up to, and not including, `end`."""

    start: date
    end: date

    @property
    def length(self) -> int:
        return (self.end - self.start).days

    def days(self) -> list[date]:
        return [self.start + DAY * at for at in range(self.length)]

    def __str__(self) -> str:
        return f"{self.start}/{self.end}"


@dataclasses.dataclass(frozen=True)
class Timeline:
    origin: date
    """Events count from this day on."""
    cuts: tuple[date, ...] = ()
    """The report ends, or once ended, on these days. A window that holds one is cut there."""

    def whole_windows(self, size: str, every: str | None, due: Span) -> list[Span]:
        """Lists those whose last day is in `due`, and that start on or after the origin."""
        found = _rolling(size, every, due) if every else _calendar(size, due)
        return [each for each in found if each.start >= self.origin and each.end <= due.end]

    def windows(self, size: str, every: str | None, due: Span) -> list[Span]:
        """Calendar windows that the origin or a cut shortens are listed too."""
        if every:
            return self.whole_windows(size, every, due)
        found = (
            Span(max(start, self.origin), end)
            for start, whole_end in _calendar(size, due)
            for end in (*(cut for cut in self.cuts if start < cut < whole_end), whole_end)
        )
        return [each for each in found if max(due.start, each.start) < each.end <= due.end]

    def periods(self, size: str, due: Span) -> list[Span]:
        """Works as `windows` does, but a window goes on from a cut, so that no day is in two."""
        return [
            Span(max([start, *(cut for cut in self.cuts if cut < end)]), end)
            for start, end in self.windows(size, None, due)
        ]


def shifted(day: date, size: str, times: int = 1) -> date:
    """Moves a day by whole windows, and no further than dates go."""
    period = _period(size)
    try:
        if period.unit == "mo":
            return day + relativedelta(months=times * period.count)
        return day + DAY * (times * period.length // _MICROS_A_DAY)
    except (OverflowError, ValueError):
        return date.max if times > 0 else date.min


def window_before(window: Span, size: str) -> Span:
    return Span(shifted(window.start, size, -1), window.start)


def is_whole(window: Span, size: str) -> bool:
    return shifted(window.start, size) == window.end


def is_multiple(size: str, every: str) -> bool:
    """Tells whether a window that moves by `every` starts where an earlier one has ended."""
    whole, step = _period(size), _period(every)
    return (whole.unit == "mo") == (step.unit == "mo") and not whole.length % step.length


@functools.lru_cache(maxsize=256)  # A run asks for the same windows many times.
def _calendar(size: str, due: Span) -> tuple[Span, ...]:
    return tuple(map(_span, _period(size).windows_between(*_window(due))))


@functools.lru_cache(maxsize=256)
def _rolling(size: str, every: str, due: Span) -> tuple[Span, ...]:
    # The layout refuses a range that holds no window, so this one has room for some.
    start = shifted(shifted(due.start, size, -1), every, -2)
    layout = Rolling(_period(size), _period(every), _window(Span(start, max(due))))
    return tuple(
        itertools.dropwhile(lambda each: each.end <= due.start, map(_span, layout.windows))
    )


def _window(span: Span) -> Window:
    return Window(*((each.toordinal() - _EPOCH) * _MICROS_A_DAY for each in span))


def _span(window: Window) -> Span:
    ordinals = (edge // _MICROS_A_DAY + _EPOCH for edge in window)
    return Span(*(date.fromordinal(min(max(each, 1), _LAST_DAY)) for each in ordinals))


_period = functools.lru_cache(maxsize=256)(Period.parse)
