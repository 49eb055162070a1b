"""Running totals on a stream: each key's state, and the timer that steps through its periods."""

import struct
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.release.layout import TICK
from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.part_bytes import encode_part
from dpsketch_beam.transforms.runners.kinds import is_bundle_based
from dpsketch_beam.transforms.runners.timers import emitting_from_timers, timer_set
from dpsketch_beam.transforms.steps.blocks import Block
from dpsketch_beam.transforms.steps.gather import Job
from dpsketch_beam.transforms.steps.schedule import Keyed, window_in
from dpsketch_beam.transforms.steps.windows import with_windowing
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, read_state

_PERIOD = struct.Struct(">q")


def running_totals(closed: Any, job: Job) -> Any:
    """Turns the output of `closed_windows` into encoded blocks of running totals."""
    by_key = closed | "ByKey" >> beam.ParDo(_ByKey(job)).with_output_types(Keyed)
    by_key = with_windowing(by_key, Windowing(GlobalWindows()))
    closing = _CloseEachPeriod(job, sets_all_timers=is_bundle_based(closed.pipeline))
    return emitting_from_timers(by_key, "ClosePeriods", closing, bytes)


class _WithPeriods(beam.DoFn):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def setup(self) -> None:
        self._periods = [window for window in self._job.plan.listed_windows() if window]

    def _closes(self, period: int) -> int:
        schedule = self._job.schedule
        return schedule.closings(self._periods[period])[-1] + schedule.delay


class _ByKey(_WithPeriods):
    """Gives (a key's label, a period's index and its part). Listed keys all get the first."""

    def setup(self) -> None:
        super().setup()
        self._index_of = {window: index for index, window in enumerate(self._periods)}

    def process(self, element: tuple[bytes, list[bytes]]) -> Iterator[Any]:
        job, window = self._job, window_in(element[0])
        sketches = dict(job.feed.gathered(job.decoded(element[1])).sketches())
        if job.placeholder in element[1]:
            for group in (Group(key, window) for key in job.plan.listed_keys()):
                sketches.setdefault(group, job.plan.empty_sketch(group))
        for group, sketch in sketches.items():
            if job.gate.allows(group):
                period = self._index_of[window]
                part = encode_part(Part.of_sketches([(group, sketch)]), job.settings)
                time = Timestamp(micros=self._closes(period) - TICK)
                yield GlobalWindows.windowed_value(
                    (label_of(group.key), _PERIOD.pack(period) + part), time
                )


class _CloseEachPeriod(_WithPeriods):
    """A timer steps through the periods, quiet ones too, and leaves no state after the last."""

    _WAITING = userstate.BagStateSpec("waiting", beam.coders.BytesCoder())
    _TOTAL = userstate.ReadModifyWriteStateSpec("total", beam.coders.BytesCoder())
    _DUE = userstate.ReadModifyWriteStateSpec("due", beam.coders.VarIntCoder())
    _CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)

    def __init__(self, job: Job, sets_all_timers: bool) -> None:
        """On BundleBasedDirectRunner, a timer that another timer sets may fire too late."""
        super().__init__(job)
        self._sets_all_timers = sets_all_timers

    def process(
        self,
        element: Keyed,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        due: Any = beam.DoFn.StateParam(_DUE),
        timer: Any = beam.DoFn.TimerParam(_CLOSE),
    ) -> Iterator[Any]:
        # A period's sketch holds the watermark back, so it is here before its timer can fire.
        (period,), earliest = _PERIOD.unpack_from(element[1]), due.read()
        waiting.add(element[1])
        if earliest is None or period < earliest:
            due.write(period)
            for each in range(period, len(self._periods) if self._sets_all_timers else period + 1):
                yield self._set(each, timer)

    @userstate.on_timer(_CLOSE)
    def close(
        self,
        label: Any = beam.DoFn.KeyParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        stored: Any = beam.DoFn.StateParam(_TOTAL),
        due: Any = beam.DoFn.StateParam(_DUE),
        timer: Any = beam.DoFn.TimerParam(_CLOSE),
    ) -> Iterator[Any]:
        job, period, saved = self._job, due.read(), stored.read()
        if period is None:
            return
        parts = {_PERIOD.unpack_from(data)[0]: data for data in waiting.read()}
        for state in (waiting, stored, due):
            state.clear()
        if not saved and period and job.plan.is_public:
            return  # A listed key starts in the first period. This one would start with its data.
        key, own = key_of(label), parts.pop(period, b"")[_PERIOD.size :]
        message = read_state(state_pb2.RunningTotal(), saved, job.settings) if saved else None
        total = job.gate.running_total(key, message.noise if message else None)
        so_far: Any = from_bytes(message.so_far) if message else job.plan.empty_sketch(Group(key))
        for part in job.decoded([own] if own else []):
            so_far.merge(part.sketches[0])
        step = period, self._periods[period], len(so_far._touched)
        yield from Block(list(total.release(key, [step]))).encoded()
        if period + 1 < len(self._periods):
            for data in parts.values():
                waiting.add(data)
            state = state_pb2.RunningTotal(
                version=STATE_VERSION,
                settings=job.settings,
                so_far=so_far.to_bytes(),
                noise=total.saved(),
            )
            stored.write(state.SerializeToString())
            due.write(period + 1)
            if not self._sets_all_timers:
                yield self._set(period + 1, timer)

    def _set(self, period: int, timer: Any) -> Any:
        tag = str(period) if self._sets_all_timers else ""
        timer.set(Timestamp(micros=self._closes(period)), dynamic_timer_tag=tag)
        return timer_set(self._closes(period))
