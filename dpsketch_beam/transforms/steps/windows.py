"""Translates between Beam's windows and a plan's layouts, and refuses unsafe windows."""

import datetime
from typing import Any, TypeAlias

from apache_beam.transforms import window as beam_window
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import Period, Window, parse_instant
from dpsketch_beam.release.layout import TICK, Calendar, Grid, Layout, Rolling, Unpatterned
from dpsketch_beam.storage.regrouping import ALL
from dpsketch_beam.transforms.calendar_windows import CalendarWindows

Instant: TypeAlias = str | datetime.datetime | datetime.date | Timestamp | float
"""A time is ISO 8601 text, a date or datetime (UTC unless it has a zone), or seconds since 1970."""
Windows: TypeAlias = str | Period | beam_window.WindowFn
"""Windows are text such as "1d", a `Period`, or a WindowFn."""

# Beam's timestamp for an element that was given none is about twice this.
_UNSTAMPED_MICROS = -(2**62)
_SECOND = 10**6
_DAY = 86_400 * _SECOND
_FIXED_UNITS = ("w", "d", "h", "m", "s")
_FIRST_MONDAY = 4 * _DAY


class DeclaredWindows(beam_window.FixedWindows):
    """Marks elements that a step has already put in windows of this layout.

    To a runner it is FixedWindows, which all support, where Flink refuses any WindowFn written in
    Python. The runner never reassigns an element, so the size is unused. A running total's windows
    start at `running_from` and end with the layout's.
    """

    def __init__(self, layout: Layout | None = None, running_from: int | None = None) -> None:
        super().__init__(1)
        self.layout, self.running_from = layout or Unpatterned(), running_from

    def assign(self, context: Any) -> list[Any]:
        """Beam calls this only to find a side input's window, by the last moment of the main's."""
        time = context.timestamp.micros
        if isinstance(self.layout, Unpatterned):
            raise DpSketchError(
                "these windows follow no known pattern, so they cannot be a side input. Put them "
                "in the global window first, or read them with ReadSketches(window=...)."
            )
        windows = self.layout.windows_in(Window(time, time + 1))
        start, end = next((each for each in windows if each.end > time), Window(time, time + 1))
        return [interval((start if self.running_from is None else self.running_from, end))]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DeclaredWindows) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.layout)


def layout_in(window_fn: Any) -> Layout | None:
    """Returns None for the global window."""
    if window_fn.is_merging():
        raise PrivacyError(
            f"{type(window_fn).__name__} windows take their bounds from the data, which would show "
            "when people were active. Use global, fixed, sliding or calendar windows."
        )
    if isinstance(window_fn, beam_window.GlobalWindows):
        return None
    if isinstance(window_fn, DeclaredWindows):
        return window_fn.layout if window_fn.running_from is None else Unpatterned()
    if isinstance(window_fn, CalendarWindows):
        return _layout_of_period(window_fn.period)
    if type(window_fn) is beam_window.FixedWindows:
        return Grid(window_fn.size.micros, window_fn.size.micros, window_fn.offset.micros)
    if isinstance(window_fn, beam_window.SlidingWindows):
        grid = Grid(window_fn.size.micros, window_fn.period.micros, window_fn.offset.micros)
        return grid if type(window_fn) is beam_window.SlidingWindows else Unpatterned(grid.overlap)
    return Unpatterned()


def layout_named(window: Any) -> Layout | None:
    """Reads the `window` option: a WindowFn, a Period, or text such as "1d"."""
    if isinstance(window, beam_window.WindowFn):
        return layout_in(window)
    if window == ALL:
        return None
    return _layout_of_period(window if isinstance(window, Period) else Period.parse(str(window)))


def declared(layout: Layout | None, given: Any = None) -> Any:
    """Returns the WindowFn of this layout. `given` is the input's, if the layout came from it."""
    if layout is None:
        return beam_window.GlobalWindows()
    if isinstance(layout, Unpatterned) and given is not None:
        return given
    if not isinstance(layout, Grid):
        return DeclaredWindows(layout)
    size, step, offset = (
        Duration(micros=layout.size),
        Duration(micros=layout.step),
        Timestamp(micros=layout.offset),
    )
    if layout.size == layout.step:
        return beam_window.FixedWindows(size, offset)
    return beam_window.SlidingWindows(size, step, offset)


def period_of(layout: Layout | None) -> Period | None:
    """Returns the calendar period that these windows are, if they are one."""
    if isinstance(layout, Grid):
        for unit in _FIXED_UNITS:
            count, spare = divmod(layout.size, Period(1, unit).length)
            if not spare and _layout_of_period(Period(count, unit)) == layout:
                return Period(count, unit)
    return layout.period if isinstance(layout, Calendar) else None


def check_nested(inner: Layout | None, outer: Layout | None) -> None:
    """Refuses to move sketches into windows that cut through the ones they were built in."""
    if inner == outer or outer is None:
        return
    if inner is not None and (isinstance(inner, Unpatterned) or isinstance(outer, Unpatterned)):
        return
    # Two years meet every month length and clock change; a few thousand steps, every offset.
    start = parse_instant("2023-01-01")
    step = outer.step if isinstance(outer, Grid) else _DAY
    step = outer.period.length if isinstance(outer, Calendar) else step
    sample = Window(start, start + min(3000 * step, 731 * _DAY))
    if inner is None or not all(
        _is_edge(inner, edge) for window in outer.windows_in(sample) for edge in window
    ):
        raise DpSketchError(
            "the new windows cut through the windows that the sketches were built in, and a "
            "sketch cannot be split. Use windows that hold whole ones, or build finer sketches."
        )


def check_uncut(layout: Layout, span: Window) -> None:
    """Refuses a range that ends inside the windows of sketches. Sliding ones share no edge."""
    has_edges = not isinstance(layout, Unpatterned | Rolling) and layout.overlap == 1
    if has_edges and not all(_is_edge(layout, edge) for edge in span):
        raise DpSketchError(
            "start or end falls inside a window, and a sketch cannot be split. Move them to the "
            "windows' edges."
        )


def interval(window: tuple[int, int]) -> Any:
    return beam_window.IntervalWindow(Timestamp(micros=window[0]), Timestamp(micros=window[1]))


def in_window(element: Any, window: Window | None, until: int | None = None) -> Any:
    """Its timestamp is the last moment that it covers, which is public."""
    if window is None:
        return beam_window.GlobalWindows.windowed_value_at_end_of_window(element)
    time = Timestamp(micros=max((until or window.end) - TICK, window.start))
    return WindowedValue(element, time, [interval(window)])


def bounds_of(window: Any) -> Window | None:
    if isinstance(window, beam_window.GlobalWindow):
        return None
    return Window(window.start.micros, window.end.micros)


def check_stamped(micros: int) -> None:
    """Refuses an element that was given no time, since any time range would drop it."""
    if micros < _UNSTAMPED_MICROS:
        raise DpSketchError(
            "an element has no timestamp, so no window or time range holds it. Give each one its "
            "time with TimestampedValue before WindowInto, or name a column with time=."
        )


def stamped_bounds(window: Any) -> Window | None:
    if (bounds := bounds_of(window)) is not None:
        check_stamped(bounds.start)
    return bounds


def span_between(start: Instant | None, end: Instant | None) -> Window | None:
    if start is None and end is None:
        return None
    if start is None or end is None:
        raise DpSketchError("give both start and end, or neither.")
    span = Window(micros_of(start), micros_of(end))
    if span.start >= span.end:
        raise DpSketchError(f"start ({start}) must come before end ({end}).")
    return span


def with_windowing(pcoll: Any, windowing: Any) -> Any:
    """Declares the windows that a DoFn gave its output, as Beam's own Reshuffle does."""
    pcoll._windowing = windowing
    return pcoll


def untyped(transform: Any) -> Any:
    """Beam infers WindowedValue as the element type of a DoFn that sets windows."""
    return transform.with_output_types(Any)


def micros_of(instant: Instant) -> int:
    if isinstance(instant, str | datetime.date):
        return parse_instant(instant)
    return int(Timestamp.of(instant).micros)


def _layout_of_period(period: Period) -> Layout:
    """Prefers Beam's own windows where they fit."""
    if period.timezone == "UTC" and period.unit in _FIXED_UNITS:
        return Grid(period.length, period.length, _FIRST_MONDAY * (period.unit == "w"))
    return Calendar(period)


def _is_edge(layout: Layout, micros: int) -> bool:
    return all(each.start == micros for each in layout.windows_in(Window(micros, micros + 1)))
