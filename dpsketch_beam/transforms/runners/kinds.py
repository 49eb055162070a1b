"""Tells which runner a pipeline has, and refuses those on which no transform is safe."""

import functools
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.options import pipeline_options
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc
from apache_beam.transforms import userstate

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.transforms.runners.flink_restarts import FINISH_BUNDLES, Restarts
from dpsketch_beam.transforms.runners.savepoints import Savepoint

# Runners are named by their place in Beam, since importing one may need a missing package.
_BUNDLE_BASED = "runners.direct.direct_runner.BundleBasedDirectRunner"
_SWITCHING = "runners.direct.direct_runner.SwitchingDirectRunner"
_DASK = "runners.dask.dask_runner.DaskRunner"
_FLINK = "runners.portability.flink_runner.FlinkRunner"
_FN_API = "runners.portability.fn_api_runner.fn_runner.FnApiRunner"
_PORTABLE = "runners.portability.portable_runner.PortableRunner"
_PRISM = "runners.portability.prism_runner.PrismRunner"
_SPARK = "runners.portability.spark_runner.SparkRunner"
_EXPANSION_SERVICE = "apache_beam.runners.portability.expansion_service"
_BUNDLE_BASED_SOURCES = "testing.test_stream.TestStream", "io.gcp.pubsub.ReadFromPubSub"


def check_runner(pipeline: beam.Pipeline, is_stream: bool) -> None:
    """Refuses a runner that could mix groups or lose a stream's state."""
    if _has_runner(pipeline, _DASK):
        raise PrivacyError("DaskRunner ignores windows, so groups would mix. Use another runner.")
    restarts_of(pipeline)  # This refuses options that Flink could read otherwise than we do.
    if not runs_as_stream(pipeline, is_stream):
        return
    _check_runner_is_known(pipeline)
    if is_spark(pipeline):
        raise PrivacyError(
            "Spark's portable runner loses a stream's state, so its counts would be wrong. Run "
            "streams on Flink, or give Spark bounded input without --streaming."
        )


def _check_runner_is_known(pipeline: beam.Pipeline) -> None:
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    if _EXPANSION_SERVICE in callers:
        raise PrivacyError(
            "an expansion service is not told which runner has this stream, nor when it is run, so "
            "a second draw of the noise cannot be ruled out. Apply the transform in a Python "
            "pipeline; in YAML, use the package's own providers.yaml."
        )
    if _has_runner(pipeline, _SWITCHING) and _endpoint(pipeline) and not is_bundle_based(pipeline):
        raise PrivacyError(
            "DirectRunner may send this stream to --job_endpoint or run it itself, and each needs "
            "other steps to draw the noise just once. Give --runner, or leave out --job_endpoint."
        )


def check_endless_source(pipeline: beam.Pipeline) -> None:
    """Refuses a runner that would stall an endless source that is written in Python."""
    if _has_runner(pipeline, _FN_API) or is_bundle_based(pipeline):
        raise DpSketchError(
            "Beam's in-process runners do not follow this source's watermark, so its windows "
            "would never be released. Use PrismRunner or FlinkRunner."
        )
    if (restarts := restarts_of(pipeline)).has_checkpoints and not restarts.finishes_bundles:
        raise DpSketchError(
            "Flink keeps the output of a bundle that a checkpoint has ended until more input "
            f"comes, which can stall this source for good. Give --{FINISH_BUNDLES}."
        )


def is_bundle_based(pipeline: beam.Pipeline) -> bool:
    """Tells whether BundleBasedDirectRunner will run the steps, by name or as DirectRunner."""
    if _has_runner(pipeline, _BUNDLE_BASED):
        return True
    steps = _steps(pipeline.transforms_stack[0])
    return _has_runner(pipeline, _SWITCHING) and any(map(_needs_bundle_based, steps))


def may_be_prism(pipeline: beam.Pipeline) -> bool:
    """DirectRunner prefers Prism. Of job servers, Prism alone lists no options."""
    if _has_runner(pipeline, _SWITCHING):
        return not is_bundle_based(pipeline)
    return _has_runner(pipeline, _PRISM) or _server_options(pipeline) == []


def replays_from_checkpoints(pipeline: beam.Pipeline, is_stream: bool) -> bool:
    """Tells whether a failure takes the whole job back to a checkpoint, through its shuffles."""
    return runs_as_stream(pipeline, is_stream) and restarts_of(pipeline).has_checkpoints


def may_resume(pipeline: beam.Pipeline) -> bool:
    """Tells whether a stream can go on from saved state. Flink takes a savepoint of any job."""
    if _is_local(pipeline):
        return False  # A Flink job that is tried here still has its flags.
    restarts = restarts_of(pipeline)
    is_flink = _has_runner(pipeline, _FLINK) or "flink_master" in (_server_options(pipeline) or ())
    return is_flink or restarts.has_checkpoints or restarts.savepoint is not None


def savepoint_of(pipeline: beam.Pipeline) -> Savepoint | None:
    """Refuses a job that would not resume from its savepoint exactly once."""
    if (savepoint := restarts_of(pipeline).savepoint) and _is_local(pipeline):
        raise PrivacyError(
            "this runner would ignore the savepoint, start again from the sources and show a "
            "second draw of the noise. Resume with FlinkRunner, or leave out --savepoint_path."
        )
    jar = pipeline.options.view_as(pipeline_options.PortableOptions).output_executable_path
    if savepoint and jar:
        raise PrivacyError(
            "a jar that holds a savepoint's path can be run many times, and each run would draw "
            "the noise again. Leave out --output_executable_path, and submit the job itself."
        )
    return savepoint


def _is_local(pipeline: beam.Pipeline) -> bool:
    if _has_runner(pipeline, _PRISM):
        return not _server_options(pipeline)
    return any(_has_runner(pipeline, kind) for kind in (_FN_API, _BUNDLE_BASED, _SWITCHING))


def runs_as_stream(pipeline: beam.Pipeline, is_stream: bool) -> bool:
    """With --streaming, a runner recovers even a bounded job as it does a stream."""
    return is_stream or bool(pipeline.options.view_as(pipeline_options.StandardOptions).streaming)


def restarts_of(pipeline: beam.Pipeline) -> Restarts:
    is_in_process = _is_a(pipeline.runner, _FN_API)
    return Restarts() if is_in_process else Restarts.of(pipeline.options)


def _is_a(instance: object, place: str) -> bool:
    """A class whose module was never loaded has no instances."""
    module, _, name = f"apache_beam.{place}".rpartition(".")
    return isinstance(instance, getattr(sys.modules.get(module), name, ()))


def _runners(pipeline: beam.Pipeline) -> list[Any]:
    """Returns the pipeline's runner, and those that it wraps, as InteractiveRunner does."""
    found = [pipeline.runner]
    for runner in found:
        held = vars(runner).values()
        found += [r for r in held if isinstance(r, beam.runners.PipelineRunner) and r not in found]
    return found


def _has_runner(pipeline: beam.Pipeline, place: str) -> bool:
    return any(_is_a(runner, place) for runner in _runners(pipeline))


def _steps(applied: Any) -> Iterator[Any]:
    yield applied.transform
    for part in applied.parts:
        yield from _steps(part)


def _needs_bundle_based(step: Any) -> bool:
    if isinstance(step, beam.ParDo):
        timers = userstate.get_dofn_specs(step.dofn)[1]
        return any(timer.time_domain == beam.TimeDomain.REAL_TIME for timer in timers)
    return any(_is_a(step, source) for source in _BUNDLE_BASED_SOURCES)


def is_spark(pipeline: beam.Pipeline) -> bool:
    if _has_runner(pipeline, _SPARK):
        return True
    if not _may_submit_to_endpoint(pipeline):
        return False
    spark = pipeline.options.view_as(pipeline_options.SparkRunnerOptions)
    if spark.get_all_options(drop_default=True, current_only=True):
        return True
    return any(name.startswith("spark_") for name in _server_options(pipeline) or ())


def _may_submit_to_endpoint(pipeline: beam.Pipeline) -> bool:
    is_switching = _has_runner(pipeline, _SWITCHING) and not is_bundle_based(pipeline)
    return _has_runner(pipeline, _PORTABLE) or is_switching


def _server_options(pipeline: beam.Pipeline) -> list[str] | None:
    """Returns None if the job goes to no server."""
    if not _may_submit_to_endpoint(pipeline) or not (endpoint := _endpoint(pipeline)):
        return None
    timeout = pipeline.options.view_as(pipeline_options.PortableOptions).job_server_timeout
    return _option_names(endpoint, timeout)


def _endpoint(pipeline: beam.Pipeline) -> str | None:
    endpoint: str | None = pipeline.options.view_as(pipeline_options.PortableOptions).job_endpoint
    return None if endpoint == "embed" else endpoint


@functools.cache
def _option_names(endpoint: str, timeout: float) -> list[str]:
    """Only the options that a job server lists tell which runner is behind it."""
    with grpc.insecure_channel(endpoint) as channel:
        service = beam_job_api_pb2_grpc.JobServiceStub(channel)
        request = beam_job_api_pb2.DescribePipelineOptionsRequest()
        try:
            answer = service.DescribePipelineOptions(request, timeout=timeout, wait_for_ready=True)
        except grpc.RpcError as error:
            raise PrivacyError(
                f"the job server at {endpoint} did not say which runner it has, and some could "
                "draw the noise twice. Start the server before the pipeline is built."
            ) from error
    return [option.name for option in answer.options]
