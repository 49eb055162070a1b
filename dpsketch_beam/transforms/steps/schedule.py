"""When groups close, and how their parts wait until then.

In batch, parts sit in the global window. On a stream they sit in a closing window, which ends when
their own window's allowed lateness does. Its on-time pane holds every event that is to be counted,
and each of its late panes holds only events that came too late.
"""

import dataclasses
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.layout import TICK, Calendar, Grid, Layout
from dpsketch_beam.transforms.steps.counters import count
from dpsketch_beam.transforms.steps.windows import DeclaredWindows, interval

Keyed = tuple[bytes, bytes]
"""These pairs are shuffled. On a stream the key starts with the window of the value."""

# For this much longer, late data still reaches `dropped_late`. After that the runner drops it and
# counts it in a metric of its own.
_COUNTING_GRACE = 7 * 86_400 * 10**6
_DAY = 86_400 * 10**6
_WINDOW = struct.Struct(">qq")


@dataclasses.dataclass(frozen=True)
class ClosingSchedule:
    """Times are microseconds. A job is a stream exactly when its input is unbounded."""

    is_stream: bool = False
    lateness: int = 0
    releases: int = 1
    window_size: int = _DAY
    delay: int = 0
    """A closed window waits this much longer, for what an earlier step's timers emit."""

    @classmethod
    def of(
        cls, pcoll: Any, layout: Layout | None, releases: int | None = None
    ) -> "ClosingSchedule":
        if pcoll.is_bounded:
            return cls()
        if layout is None:
            raise DpSketchError(
                "a stream in the global window never closes. Use WindowInto, or RunningDistinct."
            )
        lateness = Duration.of(pcoll.windowing.allowed_lateness).micros
        return cls(True, lateness, releases or 1, layout.size if isinstance(layout, Grid) else _DAY)

    @property
    def windowing(self) -> Any:
        return self._windowing(_COUNTING_GRACE)

    @property
    def windowing_by_id(self) -> Any:
        """A runner remembers each key through the grace. Where keys are many, it is kept short."""
        return self._windowing(min(self.window_size, _COUNTING_GRACE))

    def closings(self, window: Window) -> list[int]:
        """Says when each of the window's releases closes.

        Early releases close at even steps through the window. Those times are public, where the
        times at which a trigger fires would tell of the data.
        """
        first, ticks = window.start // TICK, (window.end - window.start) // TICK
        cuts = {first + ticks * step // self.releases for step in range(1, self.releases)}
        last = -(-(window.end + self.lateness) // TICK)
        return [tick * TICK for tick in (*sorted(cuts - {first}), last)]

    def next_closing(self, layout: Grid | Calendar, micros: int) -> int:
        """Finds the first time after this one at which a release of any window closes."""
        reach = layout.step if isinstance(layout, Grid) else 2 * layout.period.length
        near = (Window(at, at + reach + 1) for at in (micros - self.lateness, micros))
        windows = {window for span in near for window in layout.windows_in(span)}
        return min(at for window in windows for at in self.closings(window) if at > micros)

    def first_release(self, window: Window | None, micros: int) -> int:
        """Returns the index of the first release that counts an event at this time."""
        if self.releases == 1 or window is None:
            return 0
        return sum(cut <= micros for cut in self.closings(window)[:-1])

    def placed(self, name: bytes, value: Any, window: Window | None, first: int = 0) -> Any:
        """Gives a pair of a key and the value, in each window that is to gather it."""
        if not self.is_stream:
            return GlobalWindows.windowed_value((key_in(window, name), value))
        assert window is not None
        return self.placed_at(name, value, window, self.closings(window)[first:])

    def placed_at(self, name: bytes, value: Any, window: Window, closings: list[int]) -> Any:
        start = window.start // TICK * TICK
        ends = [closes + self.delay for closes in closings]
        # Prism holds its watermark at a waiting element's time, which would delay other windows.
        time = Timestamp(micros=ends[0] - TICK)
        windows = [interval((start, end)) for end in ends]
        return WindowedValue((key_in(window, name), value), time, windows)

    def closes(self, closing: Any) -> int:
        """Returns the time at which a closing window closes."""
        return int(closing.end.micros) - self.delay

    def until(self, window: Window, closing: Any) -> int | None:
        """Returns the end of the time that an early release covers."""
        return self.closes(closing) if self.closes(closing) < window.end else None

    def on_time(self, grouped: Any, inputs_in: Callable[[Any], int], label: str) -> Any:
        """Keeps only the on-time pane of each (key, values) pair in a closing window.

        Flink adds an empty pane when a window expires. If the watermark passes the window's end
        and its expiry in one step, that pane is also marked as the first and on time.
        """

        def route(
            element: tuple[bytes, Iterable[Any]],
            closing: Any = beam.DoFn.WindowParam,
            pane: Any = beam.DoFn.PaneInfoParam,
        ) -> Iterator[Any]:
            key, values = element
            if not any(True for _ in values):
                return
            if pane.timing != PaneInfoTiming.LATE and pane.index <= 0:
                yield element
            elif self.until(window_in(key), closing) is None:  # The last has what early ones miss.
                yield beam.TaggedOutput("late", sum(map(inputs_in, values)))

        routing = beam.FlatMap(route).with_output_types(tuple[bytes, Any])
        routed = grouped | label >> routing.with_outputs("late", main="on_time")
        _ = routed.late | f"{label}CountLate" >> beam.Map(_count_late).with_input_types(Any)
        return routed.on_time

    def _windowing(self, grace: int) -> Any:
        if not self.is_stream:
            return Windowing(GlobalWindows())
        return Windowing(DeclaredWindows(), allowed_lateness=Duration(micros=grace))


def key_in(window: Window | None, name: bytes) -> bytes:
    return _WINDOW.pack(*window or (0, 0)) + name


def window_in(key: bytes) -> Window:
    return Window(*_WINDOW.unpack_from(key))


def name_in(key: bytes) -> bytes:
    return key[_WINDOW.size :]


def is_default_trigger(fires: Any) -> bool:
    on_watermark = type(fires) is trigger.AfterWatermark and not fires.early and not fires.late
    return on_watermark or isinstance(fires, trigger.DefaultTrigger)


def check_fires_once(fires: Any) -> None:
    if not is_default_trigger(fires):
        raise PrivacyError(
            f"the trigger {fires!r} can fire more than once, or at a time that depends on the "
            "data, and each firing would spend epsilon again. Use the default trigger (late data "
            "within allowed_lateness still counts), or give max_releases to split epsilon."
        )


def _count_late(inputs: int) -> None:
    count("dropped_late", inputs)
