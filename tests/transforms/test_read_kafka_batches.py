"""These checks are made when the pipeline is built. tests/engines reads real topics."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from dpsketch_beam import DpSketchError
from dpsketch_beam.transforms import ReadKafkaBatches
from tests.beam_runs import new_pipeline


def read(topic="events", **settings):
    return ReadKafkaBatches(topic, "127.0.0.1:1", id="id", time="at", dead_letters=None, **settings)


def test_it_is_a_stream():
    assert not (beam.Pipeline("PrismRunner", PipelineOptions([])) | read()).is_bounded


@pytest.mark.parametrize("streaming", [False, True])
def test_runners_that_would_never_release_are_refused(streaming):
    with pytest.raises(DpSketchError, match="PrismRunner or FlinkRunner"):
        _ = new_pipeline(streaming) | read()


def test_checkpoints_that_would_stall_it_are_refused():
    flags = ["--checkpointing_interval=1000", "--finish_bundle_before_checkpointing"]
    _ = beam.Pipeline("FlinkRunner", PipelineOptions(flags)) | read()
    with pytest.raises(DpSketchError, match=flags[1]):
        _ = beam.Pipeline("FlinkRunner", PipelineOptions(flags[:1])) | read()


@pytest.mark.parametrize(
    ("settings", "mend"),
    [
        ({"topic": ["a", "b"]}, "one Kafka topic"),
        ({"topic": "../a"}, "one Kafka topic"),
        ({"key": "id"}, "its own field"),
        ({"epoch_unit": "days"}, "one of d, s, ms"),
    ],
)
def test_bad_settings(settings, mend):
    with pytest.raises(DpSketchError, match=mend):
        read(**settings)
