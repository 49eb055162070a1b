"""Between Beam's windows and this library's: calendar windows, and which windows are safe."""

import datetime
import math
from typing import Any, TypeAlias

from apache_beam.coders.coders import IntervalWindowCoder
from apache_beam.transforms import window as beam_window
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import MAX_WINDOWS, Period, Window, parse_instant
from dpsketch_beam.storage.regrouping import ALL

Instant: TypeAlias = str | datetime.datetime | datetime.date | Timestamp | float
"""ISO 8601 text, a date or datetime (UTC unless it has a zone), or seconds since 1970."""

# Portable runners keep times in milliseconds.
TICK = 1000
LATEST_MICROS = 253_402_300_800 * 10**6  # The year 10,000.
# Beam's timestamp for an element that was given none is about twice this.
_UNSTAMPED_MICROS = -(2**62)
_SECOND = 10**6
_FIXED_UNITS = {"w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1}
_FIRST_MONDAY = 4 * 86_400


class CalendarWindows(beam_window.NonMergingWindowFn):
    """Windows such as "1d", "1w" (from Monday) or "1mo", by the clocks of a time zone."""

    def __init__(self, period: str, timezone: str = "UTC") -> None:
        self.period = Period.parse(period, timezone)

    def assign(self, context: Any) -> list[Any]:
        return [interval(self.period.window_at(context.timestamp.micros))]

    def get_window_coder(self) -> Any:
        return IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CalendarWindows) and self.period == other.period

    def __hash__(self) -> int:
        return hash(self.period)


class StoredWindows(beam_window.FixedWindows):
    """Marks elements that bring their own windows: calendar periods, or of no known pattern.

    To a runner it is FixedWindows, which all support, where Flink refuses any WindowFn written in
    Python. The runner never reassigns an element, so the size is unused.
    """

    def __init__(self, period: Period | None = None, running: bool = False) -> None:
        super().__init__(1)
        self.period, self.running = period, running

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredWindows) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.period)


def declared(window_fn: Any) -> Any:
    """What to declare for output that a DoFn has put in these windows."""
    return StoredWindows(window_fn.period) if isinstance(window_fn, CalendarWindows) else window_fn


def window_fn_of(window: Any) -> Any:
    """A WindowFn from a WindowFn, a Period, or text such as "1d". Beam's own where one fits."""
    if isinstance(window, beam_window.WindowFn):
        return window
    if window == ALL:
        return beam_window.GlobalWindows()
    period = window if isinstance(window, Period) else Period.parse(str(window))
    if period.timezone == "UTC" and period.unit in _FIXED_UNITS:
        offset = _FIRST_MONDAY if period.unit == "w" else 0
        return beam_window.FixedWindows(period.count * _FIXED_UNITS[period.unit], offset)
    return CalendarWindows(str(period), period.timezone)


def period_of(window_fn: Any) -> Period | None:
    """The calendar period that these windows are, if they are one."""
    if isinstance(window_fn, CalendarWindows | StoredWindows):
        return window_fn.period
    if type(window_fn) is beam_window.FixedWindows:
        for unit, seconds in _FIXED_UNITS.items():
            count, spare = divmod(window_fn.size.micros, seconds * _SECOND)
            if not spare and window_fn_of(Period(count, unit)) == window_fn:
                return Period(count, unit)
    return None


def is_global(window_fn: Any) -> bool:
    return isinstance(window_fn, beam_window.GlobalWindows)


def check_windows(window_fn: Any) -> None:
    if window_fn.is_merging():
        raise PrivacyError(
            f"{type(window_fn).__name__} windows take their bounds from the data, which would show "
            "when people were active. Use global, fixed, sliding or calendar windows."
        )


def overlap(window_fn: Any) -> int:
    """The most windows that hold one event."""
    if isinstance(window_fn, beam_window.SlidingWindows):
        return math.ceil(int(window_fn.size.micros) / int(window_fn.period.micros))
    return 1


def layout(window_fn: Any) -> tuple[int, int, int] | None:
    """(size, step, offset) in microseconds, for Beam's fixed and sliding windows."""
    if type(window_fn) is beam_window.FixedWindows:
        return window_fn.size.micros, window_fn.size.micros, window_fn.offset.micros
    if type(window_fn) is beam_window.SlidingWindows:
        return window_fn.size.micros, window_fn.period.micros, window_fn.offset.micros
    return None


def windows_between(window_fn: Any, span: Window) -> list[Window]:
    """Every window that overlaps the span, whether or not it holds data."""
    if (known := layout(window_fn)) is None:
        if period := period_of(window_fn):
            return period.windows_between(*span)
        raise DpSketchError(
            "these windows follow no known pattern, so the empty ones cannot be listed. "
            "Put the data in fixed, sliding or calendar windows, or give delta."
        )
    size, step, offset = known
    starts = range(span.start - size + step - (span.start - size - offset) % step, span.end, step)
    if len(starts) > MAX_WINDOWS:
        raise DpSketchError(f"start and end span more than {MAX_WINDOWS:,} windows. Narrow them.")
    return [Window(start, start + size) for start in starts]


def check_nested(inner: Any, outer: Any) -> None:
    """Refuse to move sketches into windows that cut through the ones they were built in."""
    if inner == outer or is_global(outer):
        return
    # Two years meet every month length and clock change; a few thousand steps, every offset.
    step = (layout(outer) or (0, 86_400 * _SECOND, 0))[1]
    start = parse_instant("2023-01-01")
    sample = Window(start, start + min(3000 * step, 731 * 86_400 * _SECOND))
    if not is_global(inner) and not (_is_listable(inner) and _is_listable(outer)):
        return
    if is_global(inner) or not all(
        _is_edge(inner, edge) for window in windows_between(outer, sample) for edge in window
    ):
        raise DpSketchError(
            "the new windows cut through the windows that the sketches were built in, and a "
            "sketch cannot be split. Use windows that hold whole ones, or build finer sketches."
        )


def check_uncut(window_fn: Any, span: Window) -> None:
    """Refuse a range that ends inside the windows of sketches. Sliding ones have no common edge."""
    has_edges = _is_listable(window_fn) and overlap(window_fn) == 1
    if has_edges and not all(_is_edge(window_fn, edge) for edge in span):
        raise DpSketchError(
            "start or end falls inside a window, and a sketch cannot be split. Move them to the "
            "windows' edges."
        )


def interval(window: tuple[int, int]) -> Any:
    return beam_window.IntervalWindow(Timestamp(micros=window[0]), Timestamp(micros=window[1]))


def bounds_of(window: Any) -> Window | None:
    if isinstance(window, beam_window.GlobalWindow):
        return None
    return Window(window.start.micros, window.end.micros)


def check_stamped(micros: int | None) -> None:
    """Of an element's time or its window's start. Any time range would drop such elements."""
    if micros is not None and micros < _UNSTAMPED_MICROS:
        raise DpSketchError(
            "an element has no timestamp, so no window or time range holds it. Give each one its "
            "time with TimestampedValue before WindowInto, or name a column with time=."
        )


def stamped_bounds(window: Any) -> tuple[int, int] | tuple[None, None]:
    """A group's start and end, from the window of one of its elements."""
    bounds = bounds_of(window) or (None, None)
    check_stamped(bounds[0])
    return bounds


def micros_of(instant: Instant) -> int:
    if isinstance(instant, str | datetime.date):
        return parse_instant(instant)
    return int(Timestamp.of(instant).micros)


def _is_listable(window_fn: Any) -> bool:
    return bool(layout(window_fn) or period_of(window_fn))


def _is_edge(window_fn: Any, micros: int) -> bool:
    return all(
        each.start == micros for each in windows_between(window_fn, Window(micros, micros + 1))
    )
