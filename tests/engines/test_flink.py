"""Each streaming job has a Flink of its own, since only stopping Flink ends it."""

import pytest

from engines.flink import start_flink
from tests.engines import batch_job, example_runs, failing, stream_job
from tests.engines.observed import STOPS_A_LIVE_JOB, wait_until

pytestmark = [pytest.mark.engine, STOPS_A_LIVE_JOB]


class TestBatch:
    @pytest.fixture(scope="class")
    @staticmethod
    def flink():
        with start_flink() as engine:
            yield engine

    def test_it_equals_one_pass(self, flink, tmp_path):
        empty = batch_job.run(flink.pipeline_args(), tmp_path)
        batch_job.check_raw_sketches(tmp_path, empty)
        batch_job.check_releases(tmp_path)

    def test_a_failure_after_the_noise_shows_no_second_value(self, flink):
        with pytest.raises(RuntimeError, match="the test asked for"):
            failing.run_batch(flink.pipeline_args(), "failing batch")
        assert {len(shown) for shown in failing.values_shown("failing batch").values()} == {1}

    def test_with_a_record_it_may_restart(self, flink, tmp_path):
        # The embedded Flink restarts bounded input only if it runs it as a stream.
        arguments = [*flink.pipeline_args(restarts=1), "--streaming"]
        failing.run_batch(arguments, "restarting batch", tmp_path)
        shown = failing.values_shown("restarting batch").values()
        assert max(map(len, shown)) == 2
        assert [len(set(each)) for each in shown] == [1] * len(failing.KEYS)


class TestStream(stream_job.Checks):
    @pytest.fixture(scope="class")
    @staticmethod
    def job(tmp_path_factory):
        with start_flink() as flink:
            job = stream_job.start(
                flink.pipeline_args(streaming=True), tmp_path_factory.mktemp("job")
            )
            wait_until(lambda: stream_job.is_complete(job.folder), "all is written", job.result)
        return job


def test_the_example_watches_a_folder(tmp_path):
    with start_flink() as flink:
        example_runs.check_watched_folder(flink.pipeline_args(streaming=True), tmp_path)
