"""Tells when a runner may redo work that it has finished, or hand a step an element twice."""

import apache_beam as beam
from apache_beam.options import pipeline_options

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.runners.flink_restarts import EXACTLY_ONCE

_AT_LEAST_ONCE = "streaming_mode_at_least_once"


def why_work_is_redone(pipeline: beam.Pipeline, is_stream: bool) -> str | None:
    """Returns None if the options show no such way. A cluster's own settings cannot be seen."""
    restarts = kinds.restarts_of(pipeline)
    if restarts.starts_from_sources(kinds.runs_as_stream(pipeline, is_stream)):
        return (
            "unless it has --number_of_execution_retries=0, or is a stream with a "
            "--checkpointing_interval, Flink restarts this job from its sources"
        )
    if starts_from_snapshot(pipeline):
        return "with --create_from_snapshot, Dataflow goes back in time"
    if mode := _at_least_once_mode(pipeline, is_stream):
        return f"{mode} repeats steps after a failure"
    if kinds.is_spark(pipeline):
        return "Spark computes a lost executor's results again"
    return None


def check_state_is_kept(pipeline: beam.Pipeline) -> None:
    """A record does not help a stream whose guarantee rests on its state."""
    if reason := why_work_is_redone(pipeline, is_stream=True):
        raise PrivacyError(
            f"{reason}. That would break the guarantee of a running total or of a bound across "
            "windows, even with a record. Change that option, or count each window by itself."
        )


def check_exactly_once(pipeline: beam.Pipeline, is_stream: bool, what: str) -> None:
    if mode := _at_least_once_mode(pipeline, is_stream):
        raise PrivacyError(
            f"{mode} can hand a step an element twice, and {what} would then be wrong. Leave out "
            f"that mode: the default is {EXACTLY_ONCE}."
        )


def check_repeats_are_harmless(
    pipeline: beam.Pipeline, is_stream: bool, template: RawSketch | None
) -> None:
    """Refuses at-least-once modes unless the sketch is known to ignore a repeat."""
    if not isinstance(template, IdSketch) or template._repeats_cancel:
        check_exactly_once(pipeline, is_stream, "a sketch that adds up its input")


def starts_from_snapshot(pipeline: beam.Pipeline) -> bool:
    return bool(pipeline.options.view_as(pipeline_options.GoogleCloudOptions).create_from_snapshot)


def resumes_another(pipeline: beam.Pipeline) -> bool:
    """Tells whether the job goes on from an earlier one's state."""
    is_update = pipeline.options.view_as(pipeline_options.GoogleCloudOptions).update
    return bool(
        is_update or starts_from_snapshot(pipeline) or kinds.restarts_of(pipeline).savepoint
    )


def is_stored(pipeline: beam.Pipeline) -> bool:
    """Tells whether the job becomes a template or a jar, which can be run many times."""
    template = pipeline.options.view_as(pipeline_options.GoogleCloudOptions).template_location
    jar = pipeline.options.view_as(pipeline_options.PortableOptions).output_executable_path
    return bool(template or jar)


def _at_least_once_mode(pipeline: beam.Pipeline, is_stream: bool) -> str | None:
    options = pipeline.options
    services = options.view_as(pipeline_options.GoogleCloudOptions).dataflow_service_options
    if _AT_LEAST_ONCE in f"{services} {options.view_as(pipeline_options.DebugOptions).experiments}":
        return f"Dataflow's {_AT_LEAST_ONCE}"
    mode = kinds.restarts_of(pipeline).mode
    if mode != EXACTLY_ONCE and kinds.replays_from_checkpoints(pipeline, is_stream):
        return f"Flink's --checkpointing_mode={mode}"
    return None
