"""Remembers the watermark for Flink, which saves none.

Until the first watermark after a restart, Flink takes no event for late. An old one could reopen
its window for a second draw, or be sampled apart from the rest of its id's events.

What is remembered comes from timers that no element sets, so nobody's events have a say in whose
are left out. A timer waits at the next closing, and holds the later steps' watermark there, so
they never close a window that this step still lets in. Step and state names are in savepoints.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.release.layout import TICK, Layout, layout_facts
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.runners.ladder import Ladder
from dpsketch_beam.transforms.steps.counters import count
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, name_in, window_in
from dpsketch_beam.transforms.steps.windows import interval, with_windowing
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, digest_of, read_state

_Sharded = tuple[int, tuple[bytes, Any]]
"""The key comes after its closing window's edges. An empty one has an order for its value."""
_START, _CHECK_SETTINGS = b"start", b"check"
_EDGES = struct.Struct(">qq")


def still_open(
    placed: Any,
    schedule: ClosingSchedule,
    layout: Layout | None,
    inputs_in: Callable[[Any], int],
    shards: int,
    settings: Mapping[str, Any],
) -> Any:
    """Keeps what `Schedule.placed` gave, unless its window has closed in this or an earlier run.

    A job that resumes with other windows, shards or `settings` fails before any window closes.
    """
    if not schedule.is_stream or not kinds.may_resume(placed.pipeline):
        return placed
    if not (ladder := Ladder.over(schedule, layout, -TICK)):
        raise PrivacyError(
            "after a restart Flink could reopen these windows, which follow no known pattern. Use "
            "fixed, sliding or calendar windows."
        )
    pair, with_shard = placed.element_type, beam.typehints.Tuple[int, placed.element_type]
    sharded = placed | "ToWatch" >> beam.ParDo(_ToShards(shards)).with_output_types(with_shard)
    starting = beam.FlatMap(lambda _: ((shard, (b"", _START)) for shard in range(shards)))
    starts = placed.pipeline | "WatchFromTheStart" >> beam.Impulse()
    starts |= "EveryShard" >> starting.with_output_types(with_shard)
    both = (with_windowing(sharded, Windowing(GlobalWindows())), starts) | "Watch" >> beam.Flatten()
    timing = [layout_facts(ladder.layout), schedule.lateness, schedule.releases]
    digest = digest_of([*timing, shards, sorted(settings.items())])
    dropping = beam.ParDo(_DropClosed(ladder, inputs_in, digest)).with_output_types(pair)
    return with_windowing(both | "DropClosed" >> dropping, placed.windowing)


class _ToShards(beam.DoFn):
    """A resumed job may have gained shards, which know nothing. So each bundle asks the first."""

    def __init__(self, shards: int) -> None:
        super().__init__()
        self._shards = shards

    def start_bundle(self) -> None:
        self._has_asked = False

    def process(
        self,
        element: tuple[bytes, Any],
        closing: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        if not self._has_asked:
            self._has_asked = True
            yield GlobalWindows.windowed_value((0, (b"", _CHECK_SETTINGS)), time)
        key, value = element
        edges = _EDGES.pack(closing.start.micros, closing.end.micros)
        shard = int.from_bytes(name_in(key)[-4:]) % self._shards
        yield GlobalWindows.windowed_value((shard, (edges + key, value)), time)


class _DropClosed(beam.DoFn):
    _PASSED = userstate.ReadModifyWriteStateSpec("passed", beam.coders.VarIntCoder())
    _WATCH = userstate.ReadModifyWriteStateSpec("watch", beam.coders.BytesCoder())
    _LADDER = userstate.TimerSpec("ladder", beam.TimeDomain.WATERMARK)

    def __init__(self, ladder: Ladder, inputs_in: Callable[[Any], int], digest: bytes) -> None:
        super().__init__()
        self._ladder, self._inputs_in, self._digest = ladder, inputs_in, digest

    def process(
        self,
        element: _Sharded,
        time: Any = beam.DoFn.TimestampParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        watch: Any = beam.DoFn.StateParam(_WATCH),
        ladder: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> Iterator[Any]:
        (name, value), watermark = element[1], passed.read()
        if name:
            closing, key = interval(_EDGES.unpack_from(name)), name[_EDGES.size :]
            if watermark is None or closing.end.micros > watermark:
                yield WindowedValue((key, value), time, [closing])
            elif self._ladder.schedule.until(window_in(key), closing) is None:
                count("dropped_late", self._inputs_in(value))
            return
        self._check_settings(watch)
        if value == _START:
            started = state_pb2.Watch(version=STATE_VERSION, settings=self._digest)
            watch.write(started.SerializeToString())
            self._ladder.set(ladder, watermark)

    @userstate.on_timer(_LADDER)
    def climb(
        self,
        now: Any = beam.DoFn.TimestampParam,
        rung: Any = beam.DoFn.DynamicTimerTagParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        watch: Any = beam.DoFn.StateParam(_WATCH),
        ladder: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> None:
        self._check_settings(watch)
        watermark = self._ladder.reached(now, passed.read())
        passed.write(watermark)
        self._ladder.set(ladder, watermark, rung)

    def _check_settings(self, watch: Any) -> None:
        if saved := watch.read():
            read_state(state_pb2.Watch(), saved, self._digest)
