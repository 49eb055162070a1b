"""Remembers the watermark for Flink, which saves none.

Until the first watermark after a restart, Flink takes no event for late. An old one could reopen
its window for a second draw, or be sampled apart from the rest of its id's events.

What is remembered comes from timers that no element sets, so nobody's events have a say in whose
are left out. A timer waits at the next closing, and holds the later steps' watermark there, so
they never close a window that this step still lets in. Step and state names are in savepoints.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.periods import parse_instant
from dpsketch_beam.release.layout import TICK, Calendar, Grid, Layout, Rolling
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.steps.counters import count
from dpsketch_beam.transforms.steps.schedule import Schedule, name_in, window_in
from dpsketch_beam.transforms.steps.windows import interval, with_windowing

_Sharded = tuple[int, tuple[bytes, Any]]
"""The key comes after its closing window's edges. An empty one starts the shard's timers."""
_EDGES = struct.Struct(">qq")
_FIRST, _LAST = parse_instant("1900-01-01"), parse_instant("9000-01-01")


def still_open(
    placed: Any,
    schedule: Schedule,
    layout: Layout | None,
    inputs_in: Callable[[Any], int],
    shards: int,
) -> Any:
    """Of what `Schedule.placed` gave, all whose window has not closed in this or an earlier run."""
    if not schedule.is_stream or not kinds.may_resume(placed.pipeline):
        return placed
    layout = Calendar(layout.pane) if isinstance(layout, Rolling) else layout
    if not isinstance(layout, Grid | Calendar):
        raise PrivacyError(
            "after a restart Flink could reopen these windows, which follow no known pattern. Use "
            "fixed, sliding or calendar windows."
        )
    pair, with_shard = placed.element_type, beam.typehints.Tuple[int, placed.element_type]
    sharded = placed | "ToWatch" >> beam.FlatMap(_sharded, shards).with_output_types(with_shard)
    starting = beam.FlatMap(lambda _: ((shard, (b"", b"")) for shard in range(shards)))
    starts = placed.pipeline | "WatchFromTheStart" >> beam.Impulse()
    starts |= "EveryShard" >> starting.with_output_types(with_shard)
    both = (with_windowing(sharded, Windowing(GlobalWindows())), starts) | "Watch" >> beam.Flatten()
    dropping = beam.ParDo(_DropClosed(schedule, layout, inputs_in)).with_output_types(pair)
    return with_windowing(both | "DropClosed" >> dropping, placed.windowing)


def _sharded(
    element: tuple[bytes, Any],
    shards: int,
    closing: Any = beam.DoFn.WindowParam,
    time: Any = beam.DoFn.TimestampParam,
) -> Iterator[Any]:
    key, value = element
    edges = _EDGES.pack(closing.start.micros, closing.end.micros)
    shard = int.from_bytes(name_in(key)[-4:]) % shards
    yield GlobalWindows.windowed_value((shard, (edges + key, value)), time)


class _DropClosed(beam.DoFn):
    """A timer tells only that the watermark has passed it. So rung k of a ladder of timers waits
    about 2^k windows ahead, and a leap of the watermark is measured in a few rounds."""

    _PASSED = userstate.ReadModifyWriteStateSpec("passed", beam.coders.VarIntCoder())
    _LADDER = userstate.TimerSpec("ladder", beam.TimeDomain.WATERMARK)

    def __init__(
        self, schedule: Schedule, layout: Grid | Calendar, inputs_in: Callable[[Any], int]
    ) -> None:
        super().__init__()
        self._schedule, self._layout, self._inputs_in = schedule, layout, inputs_in
        step = layout.step if isinstance(layout, Grid) else layout.period.length
        self._step = -(-step // TICK) * TICK
        self._rungs = ((_LAST - _FIRST) // self._step).bit_length() + 1

    def process(
        self,
        element: _Sharded,
        time: Any = beam.DoFn.TimestampParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        ladder: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> Iterator[Any]:
        (name, value), watermark = element[1], passed.read()
        if name:
            closing, key = interval(_EDGES.unpack_from(name)), name[_EDGES.size :]
            if watermark is None or closing.end.micros > watermark:
                yield WindowedValue((key, value), time, [closing])
            elif self._schedule.until(window_in(key), closing) is None:
                count("dropped_late", self._inputs_in(value))
        else:
            self._set(ladder, self._rungs, _FIRST if watermark is None else watermark)

    @userstate.on_timer(_LADDER)
    def climb(
        self,
        now: Any = beam.DoFn.TimestampParam,
        rung: Any = beam.DoFn.DynamicTimerTagParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        ladder: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> None:
        known = passed.read()
        watermark = max(now.micros + TICK, _FIRST if known is None else known)
        passed.write(watermark)
        if watermark < _LAST:
            self._set(ladder, int(rung) + 1, watermark)

    def _set(self, ladder: Any, rungs: int, watermark: int) -> None:
        closes = self._schedule.next_closing(self._layout, watermark)
        for rung in range(rungs):
            time = min(closes + (2**rung - 1) * self._step, _LAST)
            ladder.set(Timestamp(micros=time - TICK), dynamic_timer_tag=str(rung))
