"""Runs a pipeline over event files for `count` and `sketch`. Importing this imports Beam."""

import collections
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions

from dpsketch_beam.cli.reading import read_batches, tell_of_rows
from dpsketch_beam.cli.terminal import progress, tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import EventColumns, EventSource, ReadOptions
from dpsketch_beam.transforms.steps.counters import METRICS, count

_IN_PROCESS_RUNNERS = ("FnApiRunner", "BundleBasedDirectRunner")
# A runner in another process reports one of this library's errors in this form.
_OWN_ERROR = re.compile(r"dpsketch_beam\.[\w.]+Error: (.*)")
_STEP_NAME = re.compile(r" \[while running .*", re.DOTALL)

# Workers in this process report to the progress bar here.
_progress_bars: list[Callable[[int], None]] = []


class _ReadEvents(beam.DoFn):
    def __init__(self, columns: EventColumns, options: ReadOptions) -> None:
        super().__init__()
        self._columns, self._options = columns, options

    def process(self, sources: Sequence[EventSource]) -> Iterator[Any]:
        yield from read_batches(sources, self._columns, self._options, _advance, count)


def _advance(amount: int) -> None:
    for advance in _progress_bars:
        advance(amount)


def run_job(
    sources: Sequence[EventSource],
    columns: EventColumns,
    reading: ReadOptions,
    steps: Sequence[Any],
    beam_arguments: Sequence[str],
) -> None:
    """Reads the sources as Arrow batches, and applies each step in turn."""
    pipeline = new_pipeline(beam_arguments)
    # A lone worker takes all the sources at once, so that its threads can share them out.
    shares = [list(sources)] if _has_one_worker(pipeline) else [[source] for source in sources]
    read = "ReadEvents" >> beam.ParDo(_ReadEvents(columns, reading))
    pcoll = pipeline | beam.Create(shares) | read
    for step in steps:
        pcoll |= step
    with progress("Reading events", sum(source.size for source in sources)) as advance:
        _progress_bars.append(advance)
        try:
            result = run_to_end(pipeline)
        finally:
            _progress_bars.clear()
    _report_rows(result)


def run_to_end(pipeline: Any) -> Any:
    """Returns the job's result. A worker's error of this library is raised as one."""
    try:
        result = pipeline.run()
        result.wait_until_finish()
    except Exception as error:
        if (message := _own_message(error)) is None:
            raise
        raise DpSketchError(message) from None
    return result


def new_pipeline(beam_arguments: Sequence[str]) -> Any:
    try:
        options = PipelineOptions(list(beam_arguments))
        standard = options.view_as(StandardOptions)
        # DirectRunner, Beam's own default, would download a runner.
        standard.runner = standard.runner or "FnApiRunner"
        if options.view_as(DirectOptions).direct_running_mode != "in_memory":
            tell("Warning: in this mode Beam listens on every interface, with no authentication.")
        return beam.Pipeline(options=options)
    except ValueError as error:
        raise DpSketchError(f"Beam refused its arguments: {error}") from None


def _has_one_worker(pipeline: Any) -> bool:
    is_in_memory = pipeline.options.view_as(DirectOptions).direct_running_mode == "in_memory"
    return is_in_memory and type(pipeline.runner).__name__ in _IN_PROCESS_RUNNERS


def _own_message(error: BaseException | None) -> str | None:
    while error is not None:
        if isinstance(error, DpSketchError):
            return _STEP_NAME.sub("", str(error))
        if match := _OWN_ERROR.search(str(error)):
            return _STEP_NAME.sub("", match[1])
        error = error.__cause__ or error.__context__
    return None


def _report_rows(result: Any) -> None:
    totals = collections.Counter[str]()
    for counter in result.metrics().query()["counters"]:
        if counter.key.metric.namespace == METRICS:
            totals[counter.key.metric.name] += counter.result or 0
    tell_of_rows(totals)
