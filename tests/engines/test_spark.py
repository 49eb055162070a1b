"""Spark runs batch jobs alone, on executors that are processes of their own."""

import pytest

from engines.spark import start_spark
from tests.engines import batch_job
from tests.engines.observed import STOPS_A_LIVE_JOB

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]


@pytest.fixture(scope="module")
def spark():
    with start_spark() as engine:
        yield engine


def test_batch_equals_one_pass(spark, tmp_path):
    empty = batch_job.run([*spark.pipeline_args(), f"--temp_location={tmp_path}/temp"], tmp_path)
    batch_job.check_raw_sketches(tmp_path, empty)
    batch_job.check_releases(tmp_path)
