"""Gathers parts, hands them to the gate, and keeps the one draw in a record or a checkpoint."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration

from dpsketch_beam.accounts.record import ROWS
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.parameters import check_integer
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.release.request import Measure
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.storage.results import RowLabels
from dpsketch_beam.tables.feed import Feed, Hasher
from dpsketch_beam.tables.sampling import IdHash
from dpsketch_beam.transforms.runners.checkpoint import checkpointed
from dpsketch_beam.transforms.runners.submission import before_each_run
from dpsketch_beam.transforms.runners.watermark import still_open
from dpsketch_beam.transforms.steps import bounds, gather, recorded_stream
from dpsketch_beam.transforms.steps.blocks import Block, as_recorded
from dpsketch_beam.transforms.steps.estimates_guard import guarded
from dpsketch_beam.transforms.steps.gather import Job
from dpsketch_beam.transforms.steps.inputs import Input, grouping_of
from dpsketch_beam.transforms.steps.lineage import ReleaseFacts, marked
from dpsketch_beam.transforms.steps.recording import RecordPath, with_record
from dpsketch_beam.transforms.steps.running import running_totals
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, Keyed
from dpsketch_beam.transforms.steps.windows import (
    DeclaredWindows,
    declared,
    in_window,
    untyped,
    with_windowing,
)
from dpsketch_beam.wire.state import digest_of

_MOST_SHARDS = 2**16
# Repeats are dropped within a pool, so a larger one shuffles fewer of them.
_SHARDED_ROWS_AT_ONCE = 2**22


def checked_shards(shards: int | None, is_stream: bool) -> int:
    if shards is None:
        return bounds.STREAM_SHARDS if is_stream else bounds.BATCH_SHARDS
    return check_integer(shards, "shards", 1, _MOST_SHARDS)


def release_ids(
    pcoll: Any,
    source: Input,
    plan: Plan,
    schedule: ClosingSchedule,
    shards: int,
    record: RecordPath | None,
) -> Any:
    """Releases the counts of a transform whose input is ids."""
    template, feed = plan.shape.template, Feed(plan)
    assert isinstance(template, IdSketch)
    job = Job(feed, schedule, shards if feed.samples else 1)
    if bounds.needs_admissions(job):
        job = dataclasses.replace(
            job, schedule=dataclasses.replace(schedule, delay=bounds.TIMER_DELAY)
        )
    job = with_record(job, pcoll.pipeline, record, _columns_read(source))
    id_hash = IdHash.for_run(schedule.is_stream) if feed.samples else None
    hasher = Hasher(template, source.columns.id, source.weight, id_hash, shards)
    new_consumer: Any = functools.partial(gather.ToOutbox, job, hasher)
    grouping = grouping_of(source, plan.shape.layout, plan.listing)
    if feed.samples:
        grouping = dataclasses.replace(grouping, rows_at_once=_SHARDED_ROWS_AT_ONCE)
        new_consumer = functools.partial(
            bounds.ToShards, hasher, job.settings, schedule, feed.rolling
        )
    pooler = source.pooler(grouping, schedule, new_consumer)
    parts = with_windowing(pcoll | "Hash" >> pooler.with_output_types(Keyed), schedule.windowing)
    parts = open_parts(parts, job)
    if feed.samples:
        shards_of_ids = bounds.by_shard(parts, schedule)
        if plan.candidates:
            job = dataclasses.replace(job, side_inputs=(bounds.chosen_bounds(shards_of_ids, job),))
        parts = bounds.sampled(shards_of_ids, job)
    return release_parts(parts, job, pcoll.windowing.windowfn, plan.listing.span, source.where)


def _columns_read(source: Input) -> dict[str, Any]:
    """A filter may list ids, which an error must not show, so a record holds only a digest."""
    columns = source.columns
    filters = sorted([each.column, each.is_negated, sorted(each.values)] for each in columns.where)
    where = digest_of(filters).hex() if filters else None
    return {"id": list(columns.ids), "time": columns.time, "weight": source.weight, "where": where}


def open_parts(parts: Any, job: Job) -> Any:
    """Keeps the parts whose window no run of this job has closed."""
    layout, settings = job.plan.shape.layout, {"plan": job.settings.hex()}
    return still_open(parts, job.schedule, layout, job.inputs_in, job.id_shards, settings)


def release_parts(
    parts: Any, job: Job, given_window_fn: Any, covered: Window | None, where: tuple[str, ...]
) -> Any:
    """Noise is drawn after the last merge, and is durable before anything can show it.

    Events were left out if they lay outside `covered`, or failed a filter in `where`.
    """
    plan, schedule = job.plan, job.schedule
    if job.record is None:
        before_each_run(
            parts.pipeline, plan.run_name, functools.partial(plan.claim_run, "submitted")
        )
    window_fn, lateness = declared(plan.shape.layout, given_window_fn), schedule.lateness
    delay = schedule.delay
    if plan.shape.measure is Measure.TOTAL and plan.listing.span:
        window_fn = DeclaredWindows(plan.shape.layout, plan.listing.span.start)
        delay += bounds.TIMER_DELAY * schedule.is_stream

    if not schedule.is_stream:
        step = beam.FlatMap(_draw_all, job, *job.side_inputs).with_output_types(bytes)
        drawn = gather.all_readings(parts, job) | "DrawNoise" >> step
    elif plan.shape.measure is Measure.TOTAL:
        drawn = running_totals(gather.closed_windows(parts, job, first_only=True), job)
        if job.record:
            drawn |= "Propose" >> beam.Map(recorded_stream.proposed_total, job)
    else:
        step = beam.FlatMap(_draw_window, job).with_output_types(bytes)
        drawn = gather.closed_windows(parts, job) | "DrawNoise" >> step
    if job.record is None:
        blocks = checkpointed(drawn)
    elif schedule.is_stream:
        blocks, delay = recorded_stream.recorded_blocks(drawn, job), delay + bounds.TIMER_DELAY
    else:
        blocks = drawn
    windowing = Windowing(window_fn, allowed_lateness=Duration(micros=lateness + delay))
    released = with_windowing(unblocked(blocks), windowing)
    if plan.shape.measure is not Measure.SKETCH:
        released = guarded(released)
    labels, is_recorded = RowLabels.of(plan, covered, where=where), job.record is not None
    return marked(released, ReleaseFacts(labels, schedule.releases, delay, blocks, is_recorded))


def unblocked(blocks: Any) -> Any:
    """Gives each value alone, or a (key, value) pair, in its group's window."""
    return blocks | "ToElements" >> untyped(beam.FlatMap(_elements))


def _draw_all(everything: tuple[int, Any], job: Job, choice: Any = None) -> Iterator[bytes]:
    def draw() -> Iterator[bytes]:
        return Block(job.settled(choice).gate.release(gather.readings_in(everything[1]))).encoded()

    if job.record is None:
        return draw()
    return (as_recorded(*drawn) for drawn in job.record.once(ROWS, draw))


def _draw_window(
    element: tuple[bytes, list[bytes]], job: Job, closing: Any = beam.DoFn.WindowParam
) -> Iterator[bytes]:
    if job.plan.derives_keys:
        job = job.with_fresh_keys()
    gatherer = job.feed.gathered(job.decoded(element[1]))
    if (window := gather.listed_window(*element, job)) is None:
        return
    released = job.gate.release(job.feed.readings(gatherer), [window])
    blocks = Block(released, job.schedule.until(window, closing)).encoded()
    if job.record is None:
        yield from blocks
    else:
        yield recorded_stream.proposal(job.schedule.closes(closing), element[0], blocks)


def _elements(data: bytes) -> Iterator[Any]:
    block = Block.decode(data)
    placed: dict[Any, Any] = {}
    for (key, window), value in block.entries:
        if window not in placed:
            placed[window] = in_window(None, window, block.until)
        yield placed[window].with_value(value if key is NO_KEY else (key, value))
