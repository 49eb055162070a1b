"""Many independent trials from one pipeline: each has keys of its own."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from audit.case import Draw, Sample

Events = Callable[[int, bool], Iterable[tuple[int, int, int]]]
"""From a trial's number and whether the id is present to (key within the trial, second, id)."""
Build = Callable[[Any, range], Any]
"""From a PCollection of one table (key, time, id) and all the trials' keys to (key, release)."""

# A group that passes any threshold, so that there is always a guarantee to read.
_CROWD = [(-1, 0, person) for person in range(-1000, 0)]
_released: list[tuple[int, Any]] = []


def in_one_pipeline(
    events: Events, build: Build, score: Callable[[Sequence[Any]], float], keys_each: int = 1
) -> Draw:
    """`score` gets a trial's released values, in order of key and window."""

    def draw(trials: int) -> Sample:
        rows = _CROWD + [
            (trial * keys_each + key, second, person)
            for trial in range(2 * trials)
            for key, second, person in events(trial, trial < trials)
        ]
        table = pa.table(dict(zip(("key", "time", "id"), zip(*rows, strict=True), strict=True)))
        keys = range(2 * trials * keys_each)
        released = results_of(lambda pipeline: build(pipeline | beam.Create([table]), keys))
        by_trial = collections.defaultdict(list)
        for _, (key, value) in sorted(released, key=lambda each: (each[1][0], each[0])):
            by_trial[key // keys_each].append(value)
        scores = [score(by_trial[trial]) for trial in range(2 * trials)]
        guarantees = {value.guarantee for _, (_, value) in released}
        return Sample(scores[:trials], scores[trials:], guarantees)

    return draw


def results_of(build: Callable[[Any], Any]) -> list[tuple[int, Any]]:
    """(The end of its window, the element), for each element that the pipeline gives."""
    _released.clear()
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        _ = build(pipeline) | beam.Map(_keep)
    return list(_released)


def as_elements(tables: Any, window_fn: Any = None) -> Any:
    """Timestamped (key, id) pairs."""
    pairs = tables | beam.FlatMap(_pairs).with_output_types(tuple[int, int])
    return pairs if window_fn is None else pairs | beam.WindowInto(window_fn)


def _pairs(table: Any) -> Iterator[Any]:
    for key, second, person in zip(*table.to_pydict().values(), strict=True):
        yield beam.window.TimestampedValue((key, person), second)


def _keep(element: Any, window: Any = beam.DoFn.WindowParam) -> None:
    _released.append((window.max_timestamp().micros, element))
