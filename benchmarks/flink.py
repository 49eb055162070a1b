"""Speed and state on Flink. Run it inside `python -m engines run`."""

import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from benchmarks.report import Section
from dpsketch_beam.transforms import CountDistinct, RunningDistinct
from engines.errors import EngineError
from engines.flink import start_flink
from engines.scripted import Step, scripted

KEYS = [f"key-{number}" for number in range(10)]
DAY = 86_400
_SHARDS = 20
_DAYS_A_STEP = 5
_PATIENCE_SECONDS = 180

# Workers are threads of this process, so what they note arrives here.
_moments: list[float] = []
_days_released: list[int] = []


def run(quick: bool) -> list[Section]:
    return [_speed(quick), _state()]


def _speed(quick: bool) -> Section:
    events = 20_000 if quick else 100_000
    section = Section(
        "Events a second on Flink",
        f"{events:,} (key, id) events in one window, with {len(KEYS)} keys and each id twice, "
        "at parallelism 2. Wall time from the first event to the last result. Events reach the "
        "transform through a shuffle, one at a time, as they would from a source written in Java. "
        "Both workers are threads of one Python process, and share the machine with Flink. "
        "There are no checkpoints.",
        ["transform", "batch", "stream"],
    )
    counts: dict[str, Callable[[], Any]] = {
        "`Count` alone (not distinct, not private)": beam.combiners.Count.PerKey,
        "`Distinct`, then `Count` (not private)": lambda: (
            beam.Distinct() | beam.combiners.Count.PerKey()
        ),
        "`CountDistinct`": lambda: CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=None),
        "`CountDistinct`, `max_keys_per_id=1`": lambda: CountDistinct.PerKey(
            1.0, 1e-8, max_keys_per_id=1
        ),
    }
    with start_flink() as flink:
        modes = [flink.pipeline_args(), [*flink.pipeline_args(), "--streaming"]]
        for mode in modes:  # Warms the JVM.
            _seconds(mode, counts["`CountDistinct`"](), 10_000)
        for name, count in counts.items():
            rates = [events / _seconds(mode, count(), events) for mode in modes]
            section.rows.append([name, *(f"{rate:,.0f}" for rate in rates)])
    return section


def _seconds(arguments: list[str], count: Any, events: int) -> float:
    _moments.clear()
    with beam.Pipeline(options=PipelineOptions(arguments)) as pipeline:
        if "--streaming" in arguments:  # Only unbounded input makes a job a stream.
            shards = scripted(pipeline, [(0, shard) for shard in range(_SHARDS)])
        else:
            shards = pipeline | beam.Create(range(_SHARDS))
        _ = (
            shards
            | beam.FlatMap(_events_of_shard, events).with_output_types(tuple[str, str])
            | beam.Reshuffle()
            | beam.WindowInto(beam.window.FixedWindows(DAY))
            | "Count" >> count
            | beam.Map(_note_moment)
        )
    return max(_moments) - min(_moments)


def _events_of_shard(shard: int, events: int) -> Iterator[Any]:
    _note_moment(None)
    for number in range(shard, events, _SHARDS):
        id = number // 2
        yield beam.window.TimestampedValue((KEYS[id % len(KEYS)], f"{id:016}"), 0)


def _note_moment(_: object) -> None:
    _moments.append(time.monotonic())


def _state() -> Section:
    # A job remembers a closed group for a week, so the first stop comes after that.
    fewer, ids = 10, 50
    stops = (fewer, 10 * fewer)
    section = Section(
        "State on Flink",
        "One job with `RunningDistinct` and a `CountDistinct` with `max_keys_per_id=1`, over daily "
        f"windows of the same {len(KEYS) * ids} ids in {len(KEYS)} keys. The stream pauses for "
        "each measurement. Memory is the resident size of the process that holds both workers.",
        ["windows closed", "checkpoint, bytes", "Python's memory, MB"],
    )
    found: list[tuple[int, int]] = []

    def events_of(days: range) -> list[tuple[int, Any]]:
        pairs = [(key, f"{key}-{id}") for key in KEYS for id in range(ids)]
        return [(day * DAY, pair) for day in days for pair in pairs]

    steps: list[Step] = []
    for end in range(_DAYS_A_STEP, stops[1] + 1, _DAYS_A_STEP):
        steps += [events_of(range(end - _DAYS_A_STEP, end)), end * DAY]
        if end == fewer:
            steps.append(lambda: found)
    _days_released.clear()
    with start_flink() as flink:
        pipeline = beam.Pipeline(options=PipelineOptions(flink.pipeline_args(streaming=True)))
        days = scripted(pipeline, *steps, lambda: False) | beam.WindowInto(
            beam.window.FixedWindows(DAY)
        )
        total = RunningDistinct.PerKey(
            1.0, keys=KEYS, max_keys_per_id=None, start=0, end=2 * stops[1] * DAY
        )
        _ = days | "Total" >> total | beam.Map(_note_day)
        _ = days | "Count" >> CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=1)
        pipeline.run()
        for stop in stops:
            found.append(_sizes_after(stop, flink.log))
    for stop, (checkpoint, memory) in zip(stops, found, strict=True):
        section.rows.append([stop, f"{checkpoint:,}", memory // 10**6])
    for name, first, last in zip(("Checkpoint", "Memory"), *found, strict=True):
        section.at_most(f"{name} after ten times the windows, as a multiple", last / first, 1.25)
    return section


def _note_day(_: object, window: Any = beam.DoFn.WindowParam) -> None:
    _days_released.append(int(window.end) // DAY)


def _sizes_after(days: int, log: Path) -> tuple[int, int]:
    """(The checkpoint, this process), in bytes, once the job has settled after so many days."""

    def checkpoints() -> list[str]:
        return re.findall(r"Completed checkpoint \d+ for job \w+ \((\d+) bytes", log.read_text())

    wait_until(lambda: _days_released.count(days) == len(KEYS), log)
    settled = len(checkpoints()) + 5
    wait_until(lambda: len(checkpoints()) >= settled, log)
    (resident,) = re.findall(r"VmRSS:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(checkpoints()[-1]), int(resident) * 1024


def wait_until(condition: Callable[[], bool], log: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise EngineError(f"the job made no progress. See {log}.")
        time.sleep(0.2)
