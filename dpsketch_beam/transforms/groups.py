"""Elements as (group, value), and the windows in which a group is gathered exactly once.

A group is (keys, start, end): `keys` is () or (key,), and the times are microseconds or None.
In batch, groups sit in the global window. On a stream, a group sits in a closing window, which
ends when its own window's allowed lateness does. That window's on-time pane holds every event that
is to be counted, and each of its late panes holds only events that came too late.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import window as beam_window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.transforms.steps.windows import (
    TICK,
    StoredWindows,
    bounds_of,
    interval,
    is_global,
    layout,
    stamped_bounds,
)

Group = tuple[tuple[Any, ...], Any, Any]

METRICS = "dpsketch"
_LATE_DROPS = beam.metrics.Metrics.counter(METRICS, "dropped_late")
# For this many more seconds, late data still reaches _LATE_DROPS. After that the runner drops it
# and counts it in a metric of its own.
_COUNTING_GRACE = 7 * 86_400
_DAY_MICROS = 86_400 * 10**6


class Schedule(NamedTuple):
    """When groups close."""

    streaming: bool = False
    lateness: int = 0
    releases: int = 1
    window_size: int = 0

    @property
    def windowing(self) -> Any:
        if self.streaming:
            return Windowing(StoredWindows(), allowed_lateness=_COUNTING_GRACE)
        return Windowing(beam_window.GlobalWindows())

    @property
    def windowing_by_id(self) -> Any:
        """A runner remembers each key through the grace. Where keys are ids, it is kept short."""
        if not self.streaming:
            return self.windowing
        grace = min(Duration(micros=self.window_size), Duration(_COUNTING_GRACE))
        return Windowing(StoredWindows(), allowed_lateness=grace)

    def placed(self, group: Group, value: Any, micros: int) -> Any:
        """The element in each window that is to gather it.

        Early releases close at even steps through the window. Those times are public, where the
        times at which a trigger fires would tell of the data.
        """
        if not self.streaming:
            return beam_window.GlobalWindows.windowed_value((group, value))
        _, start, end = group
        ticks = (end - start) // TICK
        cuts = {start + ticks * step // self.releases * TICK for step in range(1, self.releases)}
        closes = [*sorted(cut for cut in cuts if cut > micros), end + self.lateness]
        # Prism holds its watermark at a waiting element's time, which would delay other windows.
        time = Timestamp(micros=closes[0] - TICK)
        return WindowedValue((group, value), time, [interval((start, at)) for at in closes])


def schedule_of(pcoll: Any, window_fn: Any, releases: int = 1) -> Schedule:
    windowed = not is_global(window_fn)
    if not pcoll.is_bounded and not windowed:
        raise DpSketchError(
            "a stream in the global window never closes. Use WindowInto, or RunningDistinct."
        )
    options = pcoll.pipeline.options.view_as(StandardOptions)
    if not windowed or (pcoll.is_bounded and not options.streaming):
        return Schedule()
    size = (layout(window_fn) or [_DAY_MICROS])[0]
    return Schedule(True, Duration.of(pcoll.windowing.allowed_lateness).micros, releases, size)


def with_windowing(pcoll: Any, windowing: Any) -> Any:
    """Declare the windows that a DoFn gave its output, as Beam's own Reshuffle does."""
    pcoll._windowing = windowing
    return pcoll


def to_groups(pcoll: Any, schedule: Schedule, keyed: bool | None, label: str = "ToGroups") -> Any:
    """`keyed` None: a pair has a key, and anything else has none."""

    def regroup(
        element: Any, window: Any = beam.DoFn.WindowParam, time: Any = beam.DoFn.TimestampParam
    ) -> Iterator[Any]:
        keys, value = split_key(element, keyed)
        start, end = stamped_bounds(window)
        if keys and type(keys[0]) is not str:
            keys = canonical_key(keys)
        yield schedule.placed((keys, start, end), value, time.micros)

    return with_windowing(pcoll | label >> untyped(beam.FlatMap(regroup)), schedule.windowing)


def from_groups(pcoll: Any, windowing: Any) -> Any:
    """Back to the caller's shape and windows. A timestamp is the public end of what it counts."""

    def restore(element: tuple[Group, Any], closing: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        (keys, _, end), value = element
        closes = bounds_of(closing)
        early = closes.end if closes and closes.end < end else None
        yield in_window((*keys, value) if keys else value, window_of(element[0]), early)

    return with_windowing(pcoll | "FromGroups" >> untyped(beam.FlatMap(restore)), windowing)


def in_window(element: Any, window: Window | None, until: int | None = None) -> Any:
    if window is None:
        return beam_window.GlobalWindows.windowed_value_at_end_of_window(element)
    return WindowedValue(
        element, Timestamp(micros=(until or window.end) - TICK), [interval(window)]
    )


def window_of(group: Group) -> Window | None:
    return None if group[1] is None else Window(group[1], group[2])


def split_key(element: Any, keyed: bool | None) -> tuple[tuple[Any, ...], Any]:
    is_pair = isinstance(element, tuple | list) and len(element) == 2
    if keyed and not is_pair:
        raise DpSketchError(f"expected (key, value) pairs, not {type(element).__name__}.")
    return ((element[0],), element[1]) if is_pair and keyed is not False else ((), element)


def on_time(combined: Any, count_inputs: Callable[[Any], int], label: str) -> Any:
    """Of ((..., start, end), value) pairs in closing windows, each one's on-time pane alone.

    Flink adds an empty pane when a window expires. If the watermark passes the window's end and
    its expiry in one step, that pane is also marked as the first and on time.
    """

    def route(
        element: tuple[Any, Any],
        closing: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        if not (inputs := count_inputs(element[1])):
            return
        if pane.timing != PaneInfoTiming.LATE and pane.index <= 0:
            yield element
        elif closing.end.micros >= element[0][2]:  # What misses an early release is in the last.
            yield beam.TaggedOutput("late", inputs)

    routed = combined | label >> untyped(beam.FlatMap(route)).with_outputs("late", main="on_time")
    _ = routed.late | f"{label}CountLate" >> beam.Map(_count_late)
    return routed.on_time


def _count_late(inputs: int) -> None:
    _LATE_DROPS.inc(inputs)


def untyped(transform: Any) -> Any:
    """Beam infers WindowedValue as the element type of a DoFn that sets windows."""
    return transform.with_output_types(Any)
