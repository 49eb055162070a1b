"""A second run into a record must tell nothing of the first run's input that the first did not.

Here the noise is patched out, and a threshold withholds every group of one id. The second run's
input has a crowd in every window, so it would show any window that the first had left open.
"""

import dataclasses

import pytest

from dpsketch_beam.accounts.record import ClosedTime
from dpsketch_beam.privacy import threshold
from dpsketch_beam.transforms import CountDistinct
from dpsketch_beam.transforms.steps import gather, recorded_stream
from tests.beam_runs import counts, run, stream, timed
from tests.neighbours import checks, reference
from tests.neighbours.scenarios import generate
from tests.neighbours.test_neighbours import counts_in_beam

DAY = 86_400
LONER = [(2 * DAY, "loner")]
CROWD = [(day * DAY, id) for day in range(4) for id in range(9)]


@pytest.fixture
def plans(monkeypatch):
    return checks.without_noise(monkeypatch)


def test_a_recorded_stream_with_bounds_and_early_results_equals_the_reference(plans, tmp_path):
    scenario = generate(4, True, "elements", "odd offset", max_releases=2)
    recorded = dataclasses.replace(scenario, options=scenario.options | {"record": tmp_path})
    assert counts_in_beam(recorded) == reference.counts(scenario)


def both_runs(first, second, is_stream, folder):
    def shown(events):
        def build(pipeline):
            ids = pipeline | stream(events) if is_stream else timed(pipeline, events)
            return ids | CountDistinct.Globally(1.0, 1e-6, window="1d", record=folder)

        return counts(run(build, is_stream))

    return shown(first), shown(second)


def check_second_run_hides_the_loner(is_stream, folder):
    with_loner = both_runs(LONER, CROWD, is_stream, folder / "with")
    assert with_loner == both_runs([], CROWD, is_stream, folder / "without")


@pytest.fixture
def withholding(plans, monkeypatch):
    monkeypatch.setattr(threshold, "count_threshold", lambda *_: 5)


@pytest.mark.usefixtures("withholding")
class TestAWindowThatShowedNothing:
    def test_it_is_closed_on_a_stream(self, tmp_path, monkeypatch):
        check_second_run_hides_the_loner(True, tmp_path / "sound")

        # The fault closes time only as far as the last window that had an event.
        def close_as_far_as_the_events(self, after, through, proposed, run):
            return close(self, after, min(through, max(drawn, default=after)), proposed, run)

        def proposal(closes, *rest):
            drawn.append(closes)
            return propose(closes, *rest)

        def forgetting(*args):
            drawn.clear()
            return recorded_blocks(*args)

        drawn, close = [], ClosedTime.close
        propose, recorded_blocks = recorded_stream.proposal, recorded_stream.recorded_blocks
        monkeypatch.setattr(recorded_stream, "proposal", proposal)
        monkeypatch.setattr(recorded_stream, "recorded_blocks", forgetting)
        monkeypatch.setattr(ClosedTime, "close", close_as_far_as_the_events)
        with pytest.raises(AssertionError):
            check_second_run_hides_the_loner(True, tmp_path / "faulty")

    def test_it_is_closed_in_batch(self, tmp_path, monkeypatch):
        check_second_run_hides_the_loner(False, tmp_path / "sound")

        # The fault gives the record nothing when the input is empty.
        def only_with_input(parts, job):
            return all_readings(parts, dataclasses.replace(job, record=None))

        all_readings = gather.all_readings
        monkeypatch.setattr(gather, "all_readings", only_with_input)
        with pytest.raises(AssertionError):
            check_second_run_hides_the_loner(False, tmp_path / "faulty")


@pytest.mark.usefixtures("withholding")
def test_a_recalled_window_shows_whether_or_not_the_second_run_has_events_in_it(tmp_path):
    first, second = both_runs(CROWD, LONER, True, tmp_path)
    assert first == second == {(None, day * DAY): 9 for day in range(4)}
