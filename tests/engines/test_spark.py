"""Spark runs batch jobs alone, on executors that are processes of their own."""

import itertools

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.transforms.runners import redoing
from engines.spark import start_spark
from tests.beam_runs import timed
from tests.engines import batch_job
from tests.engines.failing import EPSILON, KEYS, values_shown
from tests.engines.observed import SEEN, STOPS_A_LIVE_JOB, keep

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]
# As noise, this makes any two draws differ.
_COUNTER = itertools.count()


@pytest.fixture(scope="module")
def spark():
    with start_spark() as engine:
        yield engine


def test_batch_equals_one_pass(spark, tmp_path):
    empty = batch_job.run([*spark.pipeline_args(), f"--temp_location={tmp_path}/temp"], tmp_path)
    batch_job.check_raw_sketches(tmp_path, empty)
    batch_job.check_releases(tmp_path)


def kill_once(element):
    if not SEEN["killed"]:
        SEEN["killed"].append(SEEN["spark"][0].kill_executors())
    return element


def shown_around_a_lost_executor(spark, record):
    """The executor dies once a value has been shown. Returns every value of each key."""
    SEEN.clear()
    SEEN["spark"].append(spark)
    events = [(0, (key, id)) for key in KEYS for id in range(3000)]
    count = transforms.CountDistinct.PerKey(
        EPSILON, keys=KEYS, max_keys_per_id="auto" if record else None, record=record
    )
    with beam.Pipeline(options=PipelineOptions(spark.pipeline_args())) as pipeline:
        _ = keep(timed(pipeline, events) | count, "shown") | beam.Map(kill_once)
    assert SEEN["killed"] == [1]
    return list(values_shown("shown").values())


def test_a_lost_executor_shows_the_recorded_value(spark, tmp_path):
    shown = shown_around_a_lost_executor(spark, tmp_path)
    assert max(map(len, shown)) > 1
    assert [len(set(each)) for each in shown] == [1] * len(KEYS)
    assert all(each[-1].recorded_at for each in shown)


def test_a_job_with_no_record_is_refused_since_it_would_draw_twice(spark, monkeypatch):
    with pytest.raises(dps.PrivacyError, match="record=FOLDER"):
        shown_around_a_lost_executor(spark, None)
    monkeypatch.setattr(redoing, "why_work_is_redone", lambda *_: None)
    monkeypatch.setattr(IntegerNoise, "draw", lambda _, count: [next(_COUNTER)] * count)
    assert max(len(set(each)) for each in shown_around_a_lost_executor(spark, None)) > 1
