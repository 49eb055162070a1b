"""Running totals, the state that they keep, and what a very large stream would take."""

import math
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer

from benchmarks.report import Section, cpu_seconds
from dpsketch_beam import KorSketch
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY, Listing
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor import touched_count
from dpsketch_beam.transforms import CountDistinct
from dpsketch_beam.wire import state_pb2

DAYS, NEW_IDS, EPSILON = 365, 300, 1.0
EVENTS_A_DAY = 10**10
KEYS = [f"key-{number:02}" for number in range(10)]
BUNDLE = 1000
"""Flink's default on a stream."""

_DAY = 86_400 * 10**6
_inputs: list[Any] = []


def run(quick: bool) -> list[Section]:
    return [_running_error(quick), _running_state(quick), _sizing(quick)]


def _running_error(quick: bool) -> Section:
    trials = 15 if quick else 40
    errors = np.array([list(_errors_of_a_year(seed)) for seed in range(trials)])
    exact, tree, split = np.sqrt(np.mean(errors**2, axis=(0, 1)))
    last = np.sqrt(np.mean(errors[:, -1] ** 2, axis=0))
    section = Section(
        "Running totals",
        f"Distinct ids so far after each of {DAYS} days, with {NEW_IDS} new and as many returning "
        f"ids a day, under epsilon {EPSILON:g} for the year. Default buckets, {trials} hash seeds.",
        ["release", "error over all days, ids", "error on the last day, ids"],
    )
    names = ["no noise (not private)", "`RunningDistinct`", "epsilon split by day"]
    for name, overall, at_end in zip(names, (exact, tree, split), last, strict=True):
        section.rows.append([name, f"{overall:,.0f}", f"{at_end:,.0f}"])
    section.at_most("Error as a multiple of that with no noise", tree / exact, 1.3)
    section.at_most("Error as a multiple of that from splitting epsilon", tree / split, 0.2)
    return section


def _running_gate(template: KorSketch, periods: int) -> Gate:
    request = Request(EPSILON, listing=Listing(span=Window(0, periods * _DAY)))
    return Gate(make_plan(request, Shape(template, False, Grid(_DAY, _DAY), Measure.TOTAL)))


def _errors_of_a_year(seed: int) -> Iterator[list[float]]:
    so_far = KorSketch(counting_template().parameters["buckets"], seed=seed)
    rng, total = (
        np.random.default_rng(seed),
        _running_gate(so_far.copy(), DAYS).running_total(NO_KEY),
    )
    for seen in range(NEW_IDS, DAYS * NEW_IDS + 1, NEW_IDS):
        so_far.update(np.append(np.arange(seen - NEW_IDS, seen), rng.integers(seen, size=NEW_IDS)))
        running = total.draw_next(len(so_far._touched))
        assert running is not None
        split = so_far.private_estimate(EPSILON / DAYS)
        yield [value - seen for value in (so_far.nonprivate_estimate(), running.value, split.value)]


def _running_state(quick: bool) -> Section:
    fewer = 100 if quick else DAYS
    section = Section(
        "State of a running total",
        "One key's state as a runner stores it, at its largest, and the peak of Python's memory "
        "apart from a cache of the last 4,096 estimates. "
        "Each period has 10,000 ids out of the same 100,000. The Flink part measures a whole job.",
        ["periods", "state, bytes", "peak memory, bytes"],
    )
    _state_and_memory(1)  # The first draw of noise imports its library.
    sizes = [_state_and_memory(periods) for periods in (fewer, 10 * fewer)]
    for periods, (state, memory) in zip((fewer, 10 * fewer), sizes, strict=True):
        section.rows.append([f"{periods:,}", f"{state:,}", f"{memory:,}"])
    section.at_most(
        "State over ten times the periods, as a multiple", sizes[1][0] / sizes[0][0], 1.1
    )
    section.at_most(
        "Memory over ten times the periods, as a multiple", sizes[1][1] / sizes[0][1], 1.25
    )
    return section


def _state_and_memory(periods: int) -> tuple[int, int]:
    rng, largest = np.random.default_rng(0), 0
    so_far = counting_template()
    gate, saved = _running_gate(counting_template(), periods), None
    tracemalloc.start()
    for _ in range(periods):
        total = gate.running_total(NO_KEY, saved)
        so_far.update(rng.integers(100_000, size=10_000))
        total.draw_next(len(so_far._touched))
        touched_count._figures.cache_clear()
        saved = total.saved()
        state = state_pb2.RunningTotal(so_far=so_far.to_bytes(), noise=saved).SerializeToString()
        largest = max(largest, len(state))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return largest, peak


def _sizing(quick: bool) -> Section:
    single, rows = (10_000, 500_000) if quick else (20_000, 1_000_000)
    section = Section(
        "Ten billion events a day",
        f"`CountDistinct` on `FnApiRunner`, with {len(KEYS)} keys and ids of 16 characters that "
        f"never repeat, which is the worst case. A stream starts a window every {BUNDLE:,} events, "
        "so that it shuffles as often as bundles of that size do. Arrow input is one bundle. "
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

    events = source | beam.FlatMap(emit) | beam.WindowInto(beam.window.FixedWindows(1))
    return events | CountDistinct.PerKey(EPSILON, 1e-8, max_keys_per_id=bound)


def _cost(count: Callable[..., Any], events: int, bound: int | None) -> tuple[float, int]:
    """(Processor seconds, bytes shuffled)."""
    shuffled, append = [], GroupingBuffer.append
    _inputs[:] = [_events(events)]

    def counting_append(buffer: Any, data: bytes) -> None:
        shuffled.append(len(data))
        append(buffer, data)

    def job() -> None:
        shuffled.clear()
        options = PipelineOptions([], streaming=count is _count_stream)
        with beam.Pipeline("FnApiRunner", options) as pipeline:
            count(pipeline | beam.Impulse(), _input, bound)

    with mock.patch.object(GroupingBuffer, "append", counting_append):
        return cpu_seconds(job, repeats=2), sum(shuffled)


def _input() -> Any:
    """Beam pickles this function by name, so the table is not copied into the job."""
    return _inputs[0]
