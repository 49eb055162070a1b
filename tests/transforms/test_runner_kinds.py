"""Runners are known by type, and those that could draw noise twice are refused."""

import contextlib
import socket
import sys
import types
from concurrent import futures

import apache_beam as beam
import grpc
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import (
    beam_expansion_api_pb2,
    beam_job_api_pb2,
    beam_job_api_pb2_grpc,
)
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.expansion_service import ExpansionServiceServicer
from apache_beam.runners.portability.spark_runner import SparkRunner
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import FixedWindows

from dpsketch_beam import PrivacyError
from dpsketch_beam.transforms import CountDistinct, RunningDistinct
from dpsketch_beam.transforms.runners.checkpoint import checkpointed
from dpsketch_beam.transforms.runners.kinds import check_runner, is_bundle_based, may_resume
from tests import beam_runs


class Wrapper(beam.runners.PipelineRunner):
    def __init__(self, inner):
        self.inner = inner


class Renamed(BundleBasedDirectRunner):
    pass


def on(runner, *flags, **settings):
    return beam.Pipeline(runner, PipelineOptions(list(flags), **settings))


@contextlib.contextmanager
def job_server(*option_names):
    class Service(beam_job_api_pb2_grpc.JobServiceServicer):
        def DescribePipelineOptions(self, request, context):
            options = [{"name": name} for name in option_names]
            return beam_job_api_pb2.DescribePipelineOptionsResponse(options=options)

    server = grpc.server(futures.ThreadPoolExecutor(1))
    beam_job_api_pb2_grpc.add_JobServiceServicer_to_server(Service(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield f"--job_endpoint=127.0.0.1:{port}"
    server.stop(None)


def test_dask_is_refused_under_any_name(monkeypatch):
    module = types.SimpleNamespace(DaskRunner=type("Dask", (BundleBasedDirectRunner,), {}))
    monkeypatch.setitem(sys.modules, "apache_beam.runners.dask.dask_runner", module)
    with pytest.raises(PrivacyError, match="ignores windows"):
        check_runner(on(Wrapper(module.DaskRunner())), is_stream=False)


@pytest.mark.parametrize(
    ("runner", "flags"),
    [
        (SparkRunner(), []),
        (Wrapper(SparkRunner()), []),
        ("PortableRunner", ["--spark_master_url=local[2]"]),
    ],
)
def test_spark_is_refused_for_streams_alone(runner, flags):
    check_runner(on(runner, *flags), is_stream=False)
    with pytest.raises(PrivacyError, match="Spark"):
        check_runner(on(runner, *flags), is_stream=True)
    with pytest.raises(PrivacyError, match="Spark"):
        check_runner(on(runner, "--streaming", *flags), is_stream=False)


def test_a_job_server_is_asked_which_runner_it_has():
    with job_server("flink_master") as flink, job_server("spark_master") as spark:
        check_runner(on("PortableRunner", flink), is_stream=True)
        with pytest.raises(PrivacyError, match="Spark"):
            check_runner(on("PortableRunner", spark), is_stream=True)


def test_prism_s_runner_can_submit_to_flink():
    with job_server("flink_master") as flink:
        assert may_resume(on("PrismRunner", flink))
    assert not may_resume(on("PrismRunner", "--checkpointing_interval=1000"))


def test_direct_runner_with_a_job_server_is_refused_for_streams_alone():
    with job_server("flink_master") as flink:
        check_runner(on("DirectRunner", flink), is_stream=False)
        with pytest.raises(PrivacyError, match="Give --runner"):
            check_runner(on("DirectRunner", flink), is_stream=True)


class Counted(beam.PTransform):
    def expand(self, pipeline):
        return pipeline | beam.Create(["ann"]) | CountDistinct.Globally(1.0)


@pytest.mark.parametrize("is_stream", [False, True])
def test_an_expansion_service_is_refused_for_streams_alone(is_stream, monkeypatch):
    monkeypatch.setitem(beam.PTransform._known_urns, "counted", (None, lambda *_: Counted()))
    request = beam_expansion_api_pb2.ExpansionRequest(
        transform={"unique_name": "Count", "spec": {"urn": "counted"}}
    )
    service = ExpansionServiceServicer(PipelineOptions([], streaming=is_stream))
    error = service.Expand(request).error
    assert "an expansion service is not told" in error if is_stream else not error


@pytest.mark.parametrize("runner", ["DirectRunner", "BundleBasedDirectRunner", "PrismRunner"])
def test_a_local_run_does_not_use_up_a_savepoint(runner):
    with pytest.raises(PrivacyError, match="Resume with FlinkRunner"):
        _ = on(runner, "--savepoint_path=saved", "--flink_master=host:1") | Counted()


def test_a_program_s_own_arguments_are_not_logged(caplog):
    check_runner(on("FlinkRunner", "daily", "--password=secret", token="secret"), is_stream=True)
    assert "secret" not in caplog.text


def test_a_silent_job_server_is_not_trusted():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        endpoint = f"--job_endpoint=127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(PrivacyError, match="Start the server"):
            check_runner(on("PortableRunner", endpoint, job_server_timeout=0.1), is_stream=True)


@pytest.mark.parametrize(
    ("flags", "mend"),
    [
        ("--checkpointing_interval -1 --number_of_execution_retries=3", "equals sign"),
        ("--checkpointing_interval=1000 --number_of_execution_retries -1", "equals sign"),
        ("--checkpointing_interval=1000 --allow_non_restored_state", "keep the steps' labels"),
        ("--savepoint_path=saved", "ignore the savepoint"),
        ("--savepoint_path= --flink_master=host:1", "ignore the savepoint"),
        ("--savepoint_path=saved --flink_master=host:1 --flink_submit_uber_jar", "ignore the"),
        ("--savepointPath=saved --flink_master=host:1", "as --savepoint_path"),
        ("--checkpointing_interval=1s", "whole number"),
        ("--checkpointing-interval=1000", "as --checkpointing_interval"),
        ("-checkpointing_interval 1000", "as --checkpointing_interval"),
        ("--numberOfExecutionRetries=3", "as --number_of_execution_retries"),
    ],
)
def test_options_that_flink_could_misread(flags, mend):
    with pytest.raises(PrivacyError, match=mend):
        check_runner(on("FlinkRunner", *flags.split()), is_stream=True)


def test_options_count_as_keywords_and_with_a_space():
    check_runner(on("FlinkRunner", "--checkpointing_interval", "1000"), is_stream=True)
    with pytest.raises(PrivacyError, match="from its sources"):
        on("FlinkRunner", number_of_execution_retries=1) | Counted()


def test_the_bundle_based_runner_is_known_in_any_guise():
    direct = on("DirectRunner")
    assert not is_bundle_based(direct)
    _ = direct | beam_runs.stream()
    assert is_bundle_based(direct)
    assert is_bundle_based(on(Wrapper(Renamed())))
    assert not is_bundle_based(on("FnApiRunner"))


def test_running_totals_close_with_the_stream_on_a_subclass(monkeypatch):
    monkeypatch.setattr(beam_runs, "new_pipeline", lambda _: on(Renamed(), "--streaming"))
    events = beam_runs.stream([(10, "ann")], 70) | beam.WindowInto(FixedWindows(60))
    totals = RunningDistinct.Globally(beam_runs.NO_NOISE, start=0, end=180)
    assert [round(total.value) for total in beam_runs.values(lambda p: p | events | totals)] == [
        1
    ] * 3


def running_totals_on(pipeline):
    ticks = pipeline | PeriodicImpulse(0, 1) | beam.WindowInto(FixedWindows(60))
    return ticks | RunningDistinct.Globally(1.0, start=0, end=180)


@pytest.mark.parametrize("runner", ["DirectRunner", "PrismRunner"])
def test_prism_may_not_split_bundles_with_timers(runner, monkeypatch):
    monkeypatch.setattr(beam, "__version__", "2.78.0")
    options = running_totals_on(on(runner, "--experiments=own")).pipeline.options
    assert {"own", "prism_disable_sdf_split"} <= set(options.get_all_options()["experiments"])
    monkeypatch.setattr(beam, "__version__", "2.77.0")
    with pytest.raises(PrivacyError, match=r"upgrade Beam to 2\.78"):
        running_totals_on(on(runner))


def test_an_older_beam_keeps_its_timers_on_other_runners(monkeypatch):
    monkeypatch.setattr(beam, "__version__", "2.72.0")
    with job_server("flink_master") as flink, job_server() as prism:
        running_totals_on(on("PortableRunner", flink))
        with pytest.raises(PrivacyError, match="Prism"):
            running_totals_on(on("PortableRunner", prism))


def test_checkpointed_values_keep_their_windows_and_times():
    events = [(10, b"a"), (70, b"")]
    outputs = beam_runs.run(lambda p: checkpointed(beam_runs.timed(p, events, FixedWindows(60))))
    assert sorted(outputs) == [(b"", (60, 120), 70), (b"a", (0, 60), 10)]
