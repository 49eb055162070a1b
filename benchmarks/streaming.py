"""What a very large stream would take."""

import math
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer

from benchmarks.report import Section, cpu_seconds
from dpsketch_beam.transforms import CountDistinct

EPSILON = 1.0
EVENTS_A_DAY = 10**10
KEYS = [f"key-{number:02}" for number in range(10)]
BUNDLE = 1000
"""Flink's default on a stream."""
BATCH = 10_000

_inputs: list[Any] = []


def run(quick: bool) -> list[Section]:
    return [_sizing(quick)]


def _sizing(quick: bool) -> Section:
    single, rows = (20_000, 500_000) if quick else (200_000, 2_000_000)
    section = Section(
        "Ten billion events a day",
        f"`CountDistinct` on `FnApiRunner`, with {len(KEYS)} keys and ids of 16 characters that "
        f"never repeat, which is the worst case. A stream starts a window every {BUNDLE:,} single "
        f"events, or with each Arrow batch of {BATCH:,} rows, so that it shuffles as often as "
        "bundles of that size do. The batch job's input is one bundle. "
        "The bytes are those that enter Beam's "
        "shuffles, uncompressed. Both figures are beyond those of an empty job, and are then "
        f"multiplied up to {EVENTS_A_DAY:,} events spread evenly over a day. They leave out "
        "reading and parsing, and the runner's own work, which the Flink part includes.",
        [
            "input",
            "bound",
            "events a second a core",
            "shuffled bytes an event",
            "cores",
            "shuffle a day",
        ],
    )
    shapes = [
        (f"batch, Arrow, {rows:,} rows", _count_table, rows),
        ("stream, Arrow batches", _count_batches, rows),
        ("stream, single events", _count_stream, single),
    ]
    for name, count, events in shapes:
        for bound in (None, 1):
            idle, busy = (_cost(count, size, bound) for size in (len(KEYS), events))
            rate, size = events / (busy[0] - idle[0]), (busy[1] - idle[1]) / events
            cores = math.ceil(EVENTS_A_DAY / 86_400 / rate * 100) / 100
            volume = f"{size * EVENTS_A_DAY / 1e9:,.1f} GB"
            bounded = "`max_keys_per_id=1`" if bound else "none"
            section.rows.append([name, bounded, f"{rate:,.0f}", f"{size:.2f}", cores, volume])
    return section


def _events(count: int) -> Any:
    keys = pa.array(KEYS).take(np.arange(count) % len(KEYS))
    return pa.table({"key": keys, "id": pa.array(np.arange(count) + 10**15).cast(pa.string())})


def _count_table(source: Any, table: Callable[[], Any], bound: int | None) -> Any:
    count = CountDistinct.FromBatches(EPSILON, id="id", key="key", keys=KEYS, max_keys_per_id=bound)
    return source | beam.Map(lambda _: table()) | count


def _count_stream(source: Any, table: Callable[[], Any], bound: int | None) -> Any:
    def emit(_: bytes) -> Iterator[Any]:
        for number, pair in enumerate(zip(*table().to_pydict().values(), strict=True)):
            yield beam.window.TimestampedValue(pair, number // BUNDLE)

    count = CountDistinct.PerKey(EPSILON, 1e-8, max_keys_per_id=bound)
    return _as_stream(source | beam.FlatMap(emit)) | count


def _count_batches(source: Any, table: Callable[[], Any], bound: int | None) -> Any:
    def emit(_: bytes) -> Iterator[Any]:
        for number, batch in enumerate(table().combine_chunks().to_batches(BATCH)):
            yield beam.window.TimestampedValue(batch, number)

    count = CountDistinct.FromBatches(EPSILON, 1e-8, id="id", key="key", max_keys_per_id=bound)
    return _as_stream(source | beam.FlatMap(emit)) | count


def _as_stream(events: Any) -> Any:
    """The transforms take a stream's steps for unbounded input, which this runner then ends."""
    events.is_bounded = False
    return events | beam.WindowInto(beam.window.FixedWindows(1))


def _cost(count: Callable[..., Any], events: int, bound: int | None) -> tuple[float, int]:
    """(Processor seconds, bytes shuffled)."""
    shuffled, append = [], GroupingBuffer.append
    _inputs[:] = [_events(events)]

    def counting_append(buffer: Any, data: bytes) -> None:
        shuffled.append(len(data))
        append(buffer, data)

    def job() -> None:
        shuffled.clear()
        options = PipelineOptions([], streaming=count is not _count_table)
        with beam.Pipeline("FnApiRunner", options) as pipeline:
            count(pipeline | beam.Impulse(), _input, bound)

    with mock.patch.object(GroupingBuffer, "append", counting_append):
        return cpu_seconds(job, repeats=2), sum(shuffled)


def _input() -> Any:
    """Beam pickles this function by name, so the table is not copied into the job."""
    return _inputs[0]
