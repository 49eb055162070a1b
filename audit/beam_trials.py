"""Many independent trials from one pipeline."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from audit.case import Draw, Sample
from dpsketch_beam import Estimate

Row = tuple[int, int, int]
Events = Callable[[int, bool], Iterable[Row]]
"""From a trial's number and whether the id is present to (key within the trial, second, id)."""
Build = Callable[[Any, range], Any]
"""From a PCollection of one table (key, time, id) and all the trials' keys to (key, release)."""
Score = Callable[[Sequence[Any]], float]
"""From a trial's released values, in order of key and window."""


class _Result(NamedTuple):
    key: Any
    last_micro: int
    value: Any


# A group that passes any threshold, so that there is always a guarantee to read.
_CROWD = [(-1, 0, person) for person in range(-1000, 0)]
_released: list[_Result] = []


def alone_in(keys: int, seconds: int) -> Events:
    """Each trial has an id of its own, with an event in each of these keys and seconds."""
    places = [(key, second) for key in range(keys) for second in range(seconds)]
    return lambda trial, present: [(*place, trial) for place in places] * present


def positives(estimates: Sequence[Estimate]) -> int:
    return sum(estimate.value > 0 for estimate in estimates)


def in_one_pipeline(
    events: Events, build: Build, score: Score, keys_each: int = 1, is_stream: bool = False
) -> Draw:
    """Each trial has keys of its own."""

    def draw(trials: int) -> Sample:
        rows = _CROWD + [
            (trial * keys_each + key, second, person)
            for trial in range(2 * trials)
            for key, second, person in events(trial, trial < trials)
        ]
        released = _results(rows, build, range(2 * trials * keys_each), is_stream)
        return _scored([(each.key // keys_each, each.value) for each in released], trials, score)

    return draw


def second_by_second(events: Events, build: Build, score: Score) -> Draw:
    """Each trial has a window of its own, one second long, so the keys can be few.

    `build` gets all the trials' seconds in place of their keys.
    """

    def draw(trials: int) -> Sample:
        rows = [
            (key, trial, person)
            for trial in range(2 * trials)
            for key, _, person in events(trial, trial < trials)
        ]
        released = _results(rows, build, range(2 * trials), is_stream=False)
        return _scored([(each.last_micro // 10**6, each.value) for each in released], trials, score)

    return draw


def as_elements(tables: Any, window_fn: Any = None) -> Any:
    """Timestamped (key, id) pairs."""
    pairs = tables | beam.FlatMap(_pairs).with_output_types(tuple[int, int])
    return pairs if window_fn is None else pairs | beam.WindowInto(window_fn)


def _results(rows: list[Row], build: Build, trials: range, is_stream: bool) -> list[_Result]:
    _released.clear()
    runner = "BundleBasedDirectRunner" if is_stream else "FnApiRunner"
    with beam.Pipeline(runner, PipelineOptions([], streaming=is_stream)) as pipeline:
        tables = pipeline | (_stream(rows) if is_stream else beam.Create([_table(rows)]))
        _ = build(tables, trials) | beam.Map(_keep)
    return sorted(_released, key=lambda each: (each.key, each.last_micro))


def _stream(rows: list[Row]) -> Any:
    """Each second's window closes before the next second's events arrive."""
    stream = TestStream()
    for second in sorted({second for _, second, _ in rows}):
        table = _table([row for row in rows if row[1] == second])
        stream.advance_watermark_to(second).add_elements([TimestampedValue(table, second)])
    return stream.advance_watermark_to_infinity()


def _table(rows: list[Row]) -> Any:
    return pa.table(dict(zip(("key", "time", "id"), zip(*rows, strict=True), strict=True)))


def _scored(released: list[tuple[int, Any]], trials: int, score: Score) -> Sample:
    by_trial = collections.defaultdict(list)
    for trial, value in released:
        by_trial[trial].append(value)
    scores = [score(by_trial[trial]) for trial in range(2 * trials)]
    return Sample(scores[:trials], scores[trials:], {value.guarantee for _, value in released})


def _pairs(table: Any) -> Iterator[Any]:
    for key, second, person in zip(*table.to_pydict().values(), strict=True):
        yield TimestampedValue((key, person), second)


def _keep(element: Any, window: Any = beam.DoFn.WindowParam) -> None:
    key, value = element if isinstance(element, tuple) else (0, element)
    _released.append(_Result(key, window.max_timestamp().micros, value))
