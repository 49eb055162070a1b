import collections
import time

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.worker import statesampler

from dpsketch_beam import transforms
from dpsketch_beam.release.running_total import RunningTotal
from dpsketch_beam.transforms.runners.kinds import may_be_prism
from dpsketch_beam.transforms.steps import schedule
from engines.prism import start_prism
from engines.scripted import scripted
from tests.beam_runs import DAY, NO_NOISE
from tests.engines import batch_job, example_runs, failing, stream_job
from tests.engines.observed import SEEN, keep, wait_until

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


def test_slow_timers_beside_new_events_release_each_total_once(prism, monkeypatch):
    """Each day half of the keys have events and half only a timer, and they share bundles."""
    keys, days, draw_next = list("abcdef"), 5, RunningTotal.draw_next

    def slowly(total, *step):
        time.sleep(0.25)  # Prism splits a bundle that has made no progress for a tenth of a second.
        return draw_next(total, *step)

    monkeypatch.setattr(RunningTotal, "draw_next", slowly)
    steps = []
    for day in range(days):
        steps += [[(day * DAY, (key, day)) for key in keys[day % 2 :: 2]], (day + 1) * DAY + 1]
    public = {"keys": keys, "start": 0, "end": days * DAY, "max_keys_per_id": None}
    with beam.Pipeline(options=PipelineOptions(prism.pipeline_args(streaming=True))) as pipeline:
        assert may_be_prism(pipeline)
        events = scripted(pipeline, *steps) | beam.WindowInto(beam.window.FixedWindows(DAY))
        keep(events | transforms.RunningDistinct.PerKey(NO_NOISE, **public), "slow")
    shown = [(key, end / DAY, round(total.value)) for (key, total), (_, end), _ in SEEN["slow"]]
    assert sorted(shown) == [
        (key, day, (day + 1 - at % 2) // 2)
        for at, key in enumerate(keys)
        for day in range(1, days + 1)
    ]
    assert "split on a bundle with timers" not in prism.log.read_text()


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
