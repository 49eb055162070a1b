"""Enforces bounds: rows go to the shard of their id, and what it keeps is gathered."""

import dataclasses
import struct
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.accounts.record import BOUNDS
from dpsketch_beam.periods import Window
from dpsketch_beam.release.auto_bounds import Census
from dpsketch_beam.release.layout import TICK, Rolling, Unpatterned
from dpsketch_beam.tables.feed import Hasher, kept_part
from dpsketch_beam.tables.grouping import Rows
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.part_bytes import decode_part, encode_part
from dpsketch_beam.tables.sampling import Admissions, IdRows
from dpsketch_beam.tables.spreading import rolled
from dpsketch_beam.tables.tally import warn_once
from dpsketch_beam.transforms.runners.checkpoint import checkpointed
from dpsketch_beam.transforms.runners.timers import emitting_from_timers, timer_set
from dpsketch_beam.transforms.steps.counters import counted
from dpsketch_beam.transforms.steps.gather import CHOICE, Job, Outbox
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, Keyed, name_in, window_in
from dpsketch_beam.transforms.steps.windows import with_windowing

BATCH_SHARDS, STREAM_SHARDS = 128, 8
# A timer fires once the watermark has passed its time, so what it emits is a tick later.
TIMER_DELAY = 2 * TICK
_SHARD = struct.Struct(">I")
_CLOSES = struct.Struct(">q")


@dataclasses.dataclass(frozen=True)
class ToShards:
    """This `Consumer` sends rows to their shards. On a stream, each window has its own."""

    hasher: Hasher
    settings: bytes
    schedule: ClosingSchedule
    rolling: Rolling | None = None

    def add(self, rows: Rows, first_release: int) -> Iterator[Any]:
        for shard, part in self.hasher.sharded(rows):
            for window, own in self._by_window(part):
                data = encode_part(own, self.settings)
                yield self.schedule.placed(_SHARD.pack(shard), data, window, first_release)

    def flush(self) -> Iterable[Any]:
        return ()

    def _by_window(self, part: Part) -> list[tuple[Window | None, Part]]:
        if not self.schedule.is_stream:
            return [(None, part)]
        moved = rolled(part, self.rolling) if self.rolling else [part]
        return [each for one in moved for each in one.by_window()]


def needs_admissions(job: Job) -> bool:
    """Tells whether a stream's bound reaches across windows, and so needs state and timers."""
    bounds = job.plan.bounds
    spans_windows = bounds.windows is not None or (bounds.keys_span_windows and bool(bounds))
    return job.schedule.is_stream and spans_windows


def by_shard(sharded: Any, schedule: ClosingSchedule) -> Any:
    """Groups what `ToShards` gave."""
    return with_windowing(sharded, schedule.windowing_by_id) | "ByShard" >> beam.GroupByKey()


def chosen_bounds(shards: Any, job: Job) -> Any:
    """Gives the side input of `Job.settled`. Every step that reads it must get the same draw."""

    def census(_: bytes, parts: Iterable[bytes]) -> Iterator[tuple[int, Census]]:
        return ((0, each) for each in job.feed.census(job.decoded(parts)))

    counted_shards = shards | "Census" >> beam.FlatMapTuple(census).with_output_types(
        tuple[int, Any]
    )
    spare = shards.pipeline | "EvenIfNoIds" >> beam.Impulse()
    spare |= "NoCensus" >> beam.Map(lambda _: (0, None)).with_output_types(tuple[int, Any])
    together = (
        (counted_shards, spare) | "AllShards" >> beam.Flatten() | "Whole" >> beam.GroupByKey()
    )
    drawn = together | "DrawBounds" >> beam.Map(_draw_bounds, job)
    if job.record is None:
        drawn |= "KeepBounds" >> beam.ptransform_fn(checkpointed)()
    return beam.pvalue.AsSingleton(drawn)


def _draw_bounds(everything: tuple[int, Iterable[Census | None]], job: Job) -> bytes:
    def draw() -> list[bytes]:
        whole = Census.of_all(job.plan.candidates, filter(None, everything[1]))
        return [CHOICE.pack(*job.plan.draw_bounds(whole))]

    return job.record.once(BOUNDS, draw)[0].data if job.record else draw()[0]


def sampled(shards: Any, job: Job) -> Any:
    """Turns the shards of `by_shard` into parts for `gather`."""
    if not job.schedule.is_stream:
        step = beam.ParDo(_SampleShards(job), *job.side_inputs).with_output_types(Keyed)
        return with_windowing(shards | "Sample" >> step, job.schedule.windowing)

    prompt = dataclasses.replace(job.schedule, delay=0)
    closed = prompt.on_time(shards, job.inputs_in, "ShardOnTime")
    if not needs_admissions(job):
        step = beam.FlatMap(_sample_window, job).with_output_types(Keyed)
        return with_windowing(closed | "Sample" >> step, job.schedule.windowing)
    if _expiry(job) is None:
        warn_once("max_windows_per_id with no start and end keeps each id's state for ever.")
    waiting = closed | "ToOwner" >> beam.FlatMap(_to_owner, job).with_output_types(Keyed)
    waiting = with_windowing(waiting, Windowing(GlobalWindows()))
    admitted = emitting_from_timers(waiting, "AdmitInOrder", _AdmitInOrder(job), Keyed)
    return with_windowing(admitted, job.schedule.windowing)


class _SampleShards(beam.DoFn):
    """In batch, what a bundle's shards keep leaves together, as fewer and larger sketches."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def start_bundle(self) -> None:
        self._outbox: Outbox | None = None

    def process(self, shard: tuple[bytes, Iterable[bytes]], choice: Any = None) -> Iterator[Any]:
        job = self._job.settled(choice)
        self._outbox = self._outbox or Outbox(job)
        with counted() as tally:
            for part in job.feed.sampled(job.decoded(shard[1]), tally):
                yield from self._outbox.add(part)

    def finish_bundle(self) -> Iterable[Any]:
        return self._outbox.flush() if self._outbox else ()


def _sample_window(
    element: tuple[bytes, Iterable[bytes]], job: Job, closing: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    with counted() as tally:
        part = kept_part(IdRows.of(job.decoded(element[1])), job.plan.bounds, tally)
    return Outbox.at_once(job, part, window_in(element[0]), closing.end.micros)


def _to_owner(
    element: tuple[bytes, Iterable[bytes]], job: Job, closing: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    """Keys are sampled within the window here. What reaches across windows must wait its turn."""
    bounds, closes = job.plan.bounds, closing.end.micros
    within = dataclasses.replace(
        bounds, keys=None if bounds.keys_span_windows else bounds.keys, windows=None
    )
    rows = IdRows.of(job.decoded(element[1]))
    with counted() as tally:
        kept = rows.where(rows.sample(within, tally)).part()
        tally.bounded_pairs = len(rows.rows)
    data = _CLOSES.pack(closes) + encode_part(kept, job.settings)
    yield GlobalWindows.windowed_value((name_in(element[0]), data), Timestamp(micros=closes - TICK))


class _AdmitInOrder(beam.DoFn):
    """Takes a shard's windows in the order in which they close, whatever order they arrive in.

    Only on-time panes come here, so nothing can arrive after its shard's state has expired.
    """

    _WAITING = userstate.BagStateSpec("waiting", beam.coders.BytesCoder())
    _ADMITTED = userstate.BagStateSpec("admitted", beam.coders.BytesCoder())
    _TURN = userstate.TimerSpec("turn", beam.TimeDomain.WATERMARK)
    _EXPIRY = userstate.TimerSpec("expiry", beam.TimeDomain.WATERMARK)

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job, self._expires = job, _expiry(job)

    def process(
        self,
        element: Keyed,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        turn: Any = beam.DoFn.TimerParam(_TURN),
        expiry: Any = beam.DoFn.TimerParam(_EXPIRY),
    ) -> Iterator[Any]:
        (closes,) = _CLOSES.unpack_from(element[1])
        waiting.add(element[1])
        turn.set(Timestamp(micros=closes), dynamic_timer_tag=str(closes))
        if self._expires is not None:
            expiry.set(Timestamp(micros=self._expires))
        yield timer_set(closes)

    @userstate.on_timer(_TURN)
    def admit(
        self,
        now: Any = beam.DoFn.TimestampParam,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        admitted: Any = beam.DoFn.StateParam(_ADMITTED),
    ) -> Iterator[Any]:
        job, due, held = self._job, [], list(waiting.read())
        waiting.clear()
        for data in held:
            if (closes := _CLOSES.unpack_from(data)[0]) > now.micros:
                waiting.add(data)
            else:
                ((window, part),) = decode_part(data[_CLOSES.size :], job.settings).by_window()
                due.append((closes, window, part))
        admissions = Admissions(job.plan.bounds, admitted.read() if due else (), job.settings)
        for closes, window, part in sorted(due, key=lambda each: each[:2]):
            assert window is not None
            rows = IdRows(part.groups, part.codes(), part.rows)
            with counted() as tally:
                is_kept, entries = admissions.admit(rows, tally)
            admitted.add(entries)
            yield from Outbox.at_once(job, rows.without_ids(is_kept), window, closes)

    @userstate.on_timer(_EXPIRY)
    def forget(
        self,
        waiting: Any = beam.DoFn.StateParam(_WAITING),
        admitted: Any = beam.DoFn.StateParam(_ADMITTED),
        now: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        # Timers that are due together may fire in any order.
        yield from self.admit(now, waiting, admitted)
        admitted.clear()


def _expiry(job: Job) -> int | None:
    """After the last public window has closed, nothing needs remembering."""
    span, layout = job.plan.listing.span, job.plan.shape.layout
    if span is None or layout is None or isinstance(layout, Unpatterned):
        return None
    last = layout.windows_in(Window(span.end - 1, span.end))[-1]
    return job.schedule.closings(last)[-1] + TIMER_DELAY
