"""What is refused while a streaming pipeline is built."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions, ProfilingOptions
from apache_beam.portability import common_urns
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.transforms import BuildSketch, CountDistinct, ReleaseEstimates, RunningDistinct
from tests import beam_runs
from tests.beam_runs import new_pipeline, stream, timed

MODES = trigger.AccumulationMode
STABLE_INPUT = common_urns.requirements.REQUIRES_STABLE_INPUT.urn
RELEASES = [
    lambda: CountDistinct.Globally(1.0, 1e-8),
    lambda: BuildSketch.Globally() | ReleaseEstimates(1.0, 1e-8),
    lambda: BuildSketch.Globally() | transforms.PublishSketches(1.0, 1e-8),
    lambda: RunningDistinct.Globally(1.0, start=0, end=100),
]


def windowed(window_fn=None, pipeline=None, **windowing):
    windows = beam.WindowInto(window_fn or FixedWindows(10), **windowing)
    return (pipeline or new_pipeline(streaming=True)) | stream([(1, "a")]) | windows


def with_flags(*flags):
    return beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(list(flags)))


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(
    "fires",
    [
        trigger.Repeatedly(trigger.AfterCount(5)),
        trigger.AfterWatermark(early=trigger.AfterProcessingTime(5)),
        trigger.AfterWatermark(late=trigger.AfterCount(1)),
    ],
)
def test_a_trigger_that_can_fire_twice(release, fires):
    with pytest.raises(dps.PrivacyError, match="more than once"):
        _ = windowed(trigger=fires, accumulation_mode=MODES.DISCARDING) | release()


@pytest.mark.parametrize("release", RELEASES)
def test_sessions(release):
    with pytest.raises(dps.PrivacyError, match="Sessions"):
        _ = windowed(Sessions(10)) | release()


def test_a_stream_in_the_global_window():
    with pytest.raises(dps.DpSketchError, match="never closes"):
        _ = new_pipeline(streaming=True) | stream([(1, "a")]) | CountDistinct.Globally(1.0)


def test_windows_that_are_neither_public_nor_thresholded():
    with pytest.raises(dps.PrivacyError, match="start and end"):
        _ = windowed() | CountDistinct.Globally(1.0)


def test_a_running_total_of_sliding_windows():
    with pytest.raises(dps.DpSketchError, match="fixed or calendar"):
        _ = windowed(SlidingWindows(20, 10)) | RunningDistinct.Globally(1.0, start=0, end=100)


def test_one_secret_key_for_many_windows():
    build = BuildSketch.Globally(dps.HllSketch(dps.SecretKey.generate(), epsilon=1.0))
    with pytest.raises(dps.PrivacyError, match="one secret key"):
        _ = windowed() | build | ReleaseEstimates(1.0, start=0, end=100)


def test_accumulating_panes_of_a_sum():
    panes = windowed(allowed_lateness=5, accumulation_mode=MODES.ACCUMULATING)
    sums = panes | beam.CombineGlobally(transforms.SjltCombineFn()).without_defaults()
    with pytest.raises(dps.PrivacyError, match="DISCARDING"):
        _ = sums | ReleaseEstimates(1.0, start=0, end=100)


@pytest.mark.parametrize(
    "flags",
    [
        ["--number_of_execution_retries=1"],
        ["--number_of_execution_retries=1", "--streaming"],
        ["--checkpointing_interval=1000"],
    ],
)
def test_a_flink_job_that_would_restart_from_its_sources(flags):
    with pytest.raises(dps.PrivacyError, match="second draw"):
        _ = timed(with_flags(*flags), [(1, "a")]) | CountDistinct.Globally(1.0)


def test_flags_that_beam_takes_from_the_command_line(monkeypatch):
    monkeypatch.setattr("sys.argv", ["job.py", "--number_of_execution_retries=1"])
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(streaming=True))
    with pytest.raises(dps.PrivacyError, match="second draw"):
        _ = windowed(pipeline=pipeline) | CountDistinct.Globally(1.0, 1e-8)


def test_a_flag_whose_default_the_program_declares(monkeypatch):
    declare_its_own = ProfilingOptions._add_argparse_args

    def declare(_, parser):
        declare_its_own(parser)
        parser.add_argument("--number_of_execution_retries", default=3)

    # Beam would keep a new class of options for the rest of the process.
    monkeypatch.setattr(ProfilingOptions, "_add_argparse_args", classmethod(declare))
    with pytest.raises(dps.PrivacyError, match="second draw"):
        _ = windowed() | CountDistinct.Globally(1.0, 1e-8)


@pytest.mark.parametrize("runner", ["DirectRunner", "BundleBasedDirectRunner"])
def test_a_flink_job_that_is_tried_in_process_loses_nothing(runner, monkeypatch):
    options = PipelineOptions(["--streaming", "--checkpointing_interval=1000"])
    monkeypatch.setattr(beam_runs, "new_pipeline", lambda _: beam.Pipeline(runner, options))
    events = stream([(1, id) for id in range(60)], 3, 11, 16, 90)
    count = BuildSketch.Globally() | ReleaseEstimates(beam_runs.NO_NOISE, start=0, end=10)
    (shown,) = beam_runs.values(lambda p: p | events | beam.WindowInto(FixedWindows(10)) | count)
    assert round(shown.value) == 60


@pytest.mark.parametrize("flags", [[], ["--checkpointing_interval=1000"]])
def test_stable_input_is_asked_for_just_when_there_are_checkpoints(flags):
    pipeline = with_flags("--streaming", *flags)
    _ = windowed(pipeline=pipeline) | CountDistinct.Globally(1.0, 1e-8)
    assert (STABLE_INPUT in pipeline.to_runner_api().requirements) == bool(flags)
