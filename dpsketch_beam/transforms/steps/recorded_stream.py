"""Passes a stream's values through its record, which shows the first draw of each window.

Timers that no element sets drive this step. Were it driven by the windows that have events, a
second run would tell which windows those were. Step and state names are in savepoints.
"""

import dataclasses
import functools
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.accounts.record import ClosedTime, Record, begun_by_another_error
from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.periods import format_instant
from dpsketch_beam.release.request import Measure
from dpsketch_beam.tables.tally import warn_once
from dpsketch_beam.transforms.runners import kinds, redoing
from dpsketch_beam.transforms.runners.checkpoint import checkpointed
from dpsketch_beam.transforms.runners.ladder import Ladder
from dpsketch_beam.transforms.runners.submission import before_each_run
from dpsketch_beam.transforms.runners.timers import emitting_from_timers, timer_set
from dpsketch_beam.transforms.steps.blocks import Block, as_recorded
from dpsketch_beam.transforms.steps.bounds import TIMER_DELAY
from dpsketch_beam.transforms.steps.gather import Job
from dpsketch_beam.transforms.steps.recording import remembers_across_windows
from dpsketch_beam.transforms.steps.schedule import Keyed
from dpsketch_beam.transforms.steps.windows import with_windowing
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, read_state

_START = b""


def proposal(closes: int, name: bytes, blocks: Iterable[bytes]) -> bytes:
    """Encodes one draw, even if it shows nothing. Of draws that share a name, one counts."""
    message = state_pb2.Proposal(version=STATE_VERSION, closes=closes, name=name, blocks=blocks)
    return message.SerializeToString()


def proposed_total(data: bytes, job: Job) -> bytes:
    """Makes a proposal of one block of running totals."""
    group = Block.decode(data).entries[0][0]
    assert group.window is not None
    return proposal(job.schedule.closings(group.window)[-1], repr(group.key).encode(), [data])


def recorded_blocks(proposals: Any, job: Job) -> Any:
    """Turns proposals into the blocks that the record holds. They come `TIMER_DELAY` later."""
    record, pipeline, ladder = job.record, proposals.pipeline, _ladder(job)
    assert record is not None
    if is_series := remembers_across_windows(job):
        # The state behind these values must be as durable as they are.
        proposals = checkpointed(proposals)
    if not redoing.resumes_another(pipeline):
        check = functools.partial(_check_new_run, record, ladder, is_series)
        before_each_run(pipeline, record.store.root, check)
    keyed = proposals | "ToRecord" >> beam.FlatMap(_to_one_key).with_output_types(Keyed)
    start = pipeline | "RecordFromTheStart" >> beam.Impulse()
    start |= "StartRecord" >> beam.Map(lambda _: (b"", _START)).with_output_types(Keyed)
    both = (with_windowing(keyed, Windowing(GlobalWindows())), start) | "Proposed" >> beam.Flatten()
    closing = _CloseInRecord(record, ladder, is_series, kinds.is_bundle_based(pipeline))
    return emitting_from_timers(both, "Record", closing, bytes)


def _ladder(job: Job) -> Ladder:
    plan, schedule = job.plan, job.schedule
    offset = schedule.delay + TIMER_DELAY * (plan.shape.measure is Measure.TOTAL)
    if not (ladder := Ladder.over(schedule, plan.shape.layout, offset)):
        raise PrivacyError(
            "a record closes every window in turn, and these windows follow no known pattern. Use "
            "fixed, sliding or calendar windows."
        )
    if not (span := plan.listing.span):
        return ladder
    last = max(schedule.closings(window)[-1] for window in plan.listed_windows() if window)
    # An early release of a window that the start cuts can close before the start.
    first = min(window.start for window in plan.listed_windows() if window)
    return dataclasses.replace(ladder, first=min(first, span.start), last=last)


def _check_new_run(record: Record, ladder: Ladder, is_series: bool) -> None:
    if (through := ClosedTime(record).through()) is None:
        return
    is_over = through >= ladder.last
    if is_series and not is_over:
        raise begun_by_another_error(record.store.root)
    closed = "all of this job's windows" if is_over else f"the time to {format_instant(through)}"
    warn_once(
        f"the record {record.store.root} has closed {closed}. For those windows the job shows "
        "the recorded values, whatever its input."
    )


def _to_one_key(data: bytes, time: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
    yield GlobalWindows.windowed_value((b"", data), time)


class _CloseInRecord(beam.DoFn):
    """One entry closes all the time that a bundle's timers have passed.

    On BundleBasedDirectRunner, what the ladder's later rounds emit is late. So there each value
    that is to show also `gets_timer` of its own, which tells nothing that the value does not.
    """

    _WAITING = userstate.BagStateSpec("waiting", beam.coders.BytesCoder())
    _PASSED = userstate.ReadModifyWriteStateSpec("passed", beam.coders.VarIntCoder())
    _WRITER = userstate.ReadModifyWriteStateSpec("writer", beam.coders.BytesCoder())
    _LADDER = userstate.TimerSpec("ladder", beam.TimeDomain.WATERMARK)

    def __init__(self, record: Record, ladder: Ladder, is_series: bool, gets_timer: bool) -> None:
        super().__init__()
        self._gets_timer = gets_timer
        self._record, self._ladder, self._is_series = record, ladder, is_series
        self._run: str | None = None

    def setup(self) -> None:
        self._closed, self._grant = ClosedTime(self._record), self._record.grant().fields["name"]

    def start_bundle(self) -> None:
        self._passing: list[int] = []
        self._due: dict[tuple[int, bytes], state_pb2.Proposal] = {}

    def process(
        self,
        element: Keyed,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        passed: Any = beam.DoFn.StateParam(_PASSED),
        writer: Any = beam.DoFn.StateParam(_WRITER),
        timer: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> Iterator[Any]:
        if element[1] != _START:
            waiting.add(element[1])
            proposed = read_state(state_pb2.Proposal(), element[1])
            if self._gets_timer and proposed.blocks and self._closed.is_open(proposed.closes):
                yield self._set_own(timer, proposed.closes)
            return
        if self._gets_timer:
            yield from (self._set_own(timer, closes) for closes in self._closed.times_with_values())
        self._take_up(writer)
        if (lowest := self._ladder.set(timer, passed.read())) is not None:
            yield timer_set(lowest)

    @userstate.on_timer(_LADDER)
    def climb(
        self,
        now: Any = beam.DoFn.TimestampParam,
        rung: Any = beam.DoFn.DynamicTimerTagParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        passed: Any = beam.DoFn.StateParam(_PASSED),
        writer: Any = beam.DoFn.StateParam(_WRITER),
        timer: Any = beam.DoFn.TimerParam(_LADDER),
    ) -> Iterator[Any]:
        self._take_up(writer)
        known = passed.read()
        watermark = self._ladder.reached(now, known)
        passed.write(watermark)
        self._passing += [self._ladder.first if known is None else known, watermark]
        held = [(read_state(state_pb2.Proposal(), data), data) for data in waiting.read()]
        if any(each.closes <= watermark for each, _ in held):
            waiting.clear()
            for each, data in held:
                if each.closes > watermark:
                    waiting.add(data)
                else:
                    self._due.setdefault((each.closes, each.name), each)
        if (lowest := self._ladder.set(timer, watermark, rung.split()[0])) is not None:
            yield timer_set(lowest)

    def finish_bundle(self) -> Iterator[Any]:
        if not self._passing:
            return
        due = (
            (closes, data)
            for closes, name in sorted(self._due)
            for data in self._due[closes, name].blocks
        )
        after, through = min(self._passing), max(self._passing)
        for closes, drawn in self._closed.close(after, through, due, self._run):
            time = Timestamp(micros=closes + self._ladder.offset)
            yield GlobalWindows.windowed_value(as_recorded(*drawn), time)

    def _set_own(self, timer: Any, closes: int) -> Any:
        time = closes + self._ladder.offset
        timer.set(Timestamp(micros=time), dynamic_timer_tag=f"0 for {closes}")
        return timer_set(time)

    def _take_up(self, writer: Any) -> None:
        """A job that resumes goes on as the run that it was saved from, and in the same record."""
        if not (saved := writer.read()):
            # The name is drawn here, so it lasts exactly as long as the job's state does.
            self._run = secrets.token_hex(16) if self._is_series else None
            own = state_pb2.RecordWriter(version=STATE_VERSION, grant=self._grant, run=self._run)
            writer.write(own.SerializeToString())
            return
        own = read_state(state_pb2.RecordWriter(), saved)
        if own.grant != self._grant:
            raise PrivacyError(
                f"this job was saved with another record than {self._record.store.root}, so "
                "windows could get a second draw of the noise. Resume with the same record."
            )
        self._run = own.run or None
