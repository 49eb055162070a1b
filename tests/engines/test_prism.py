import collections

import pytest

from engines.prism import start_prism
from tests.engines import batch_job, example_runs, failing, stream_job
from tests.engines.observed import wait_until

pytestmark = pytest.mark.engine


@pytest.fixture(scope="module")
def prism():
    with start_prism() as engine:
        yield engine


def test_batch_equals_one_pass(prism, tmp_path):
    empty = batch_job.run(prism.pipeline_args(), tmp_path)
    batch_job.check_raw_sketches(tmp_path, empty)
    batch_job.check_releases(tmp_path)


def test_a_failure_after_the_noise_shows_no_second_value(prism):
    with pytest.raises(RuntimeError, match="the test asked for"):
        failing.run_batch(prism.pipeline_args(), "failing batch")
    assert {len(shown) for shown in failing.values_shown("failing batch").values()} == {1}


class TestStream(stream_job.Checks):
    @pytest.fixture(scope="class")
    @staticmethod
    def job(prism, tmp_path_factory):
        job = stream_job.start(prism.pipeline_args(streaming=True), tmp_path_factory.mktemp("job"))
        wait_until(lambda: job.result.state in ("DONE", "FAILED"), "the job has ended")
        job.result.wait_until_finish()
        return job

    def test_events_that_are_too_late_are_counted(self, job):
        dropped = collections.Counter()
        for counter in job.result.metrics().query()["counters"]:
            if counter.key.metric.name == "dropped_late":
                dropped[counter.key.step] += counter.result
        (count,) = (count for step, count in dropped.items() if "threshold" in step)
        assert count == len(stream_job.TOO_LATE)


def test_the_example_watches_a_folder(tmp_path):
    with start_prism() as prism:  # Its own, since the job never ends.
        example_runs.check_watched_folder(prism.pipeline_args(), tmp_path)
