import collections

import pytest
from apache_beam.runners.worker import statesampler

from dpsketch_beam.transforms.steps import schedule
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


class _Tapped:
    """Counts, and also keeps what each step adds."""

    def __init__(self, count):
        self._count, self.added = count, []

    def __call__(self, name, amount):
        step = statesampler.get_current_tracker().current_state().name_context.step_name
        self.added.append((step, amount))
        self._count(name, amount)


class TestStream(stream_job.Checks):
    @pytest.fixture(scope="class")
    @staticmethod
    def late_drops():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(schedule, "count", _Tapped(schedule.count))
            yield schedule.count

    @pytest.fixture(scope="class")
    @staticmethod
    def job(prism, late_drops, tmp_path_factory):
        job = stream_job.start(prism.pipeline_args(streaming=True), tmp_path_factory.mktemp("job"))
        wait_until(lambda: job.result.state in ("DONE", "FAILED"), "the job has ended")
        job.result.wait_until_finish()
        return job

    def test_events_that_are_too_late_are_counted(self, job, late_drops):
        counted = sum(amount for step, amount in late_drops.added if "threshold" in step)
        assert counted == len(stream_job.TOO_LATE)
        dropped = collections.Counter()
        for counter in job.result.metrics().query()["counters"]:
            if counter.key.metric.name == "dropped_late":
                dropped[counter.key.step] += counter.result
        (reported,) = (count for step, count in dropped.items() if "threshold" in step)
        # Of bundles that report a counter before Prism has learnt its name, it keeps only one.
        assert 0 < reported <= counted


def test_the_example_watches_a_folder(tmp_path):
    with start_prism() as prism:  # Its own, since the job never ends.
        example_runs.check_watched_folder(prism.pipeline_args(), tmp_path)
