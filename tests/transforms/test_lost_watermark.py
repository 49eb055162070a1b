"""After a restart Flink has no watermark, and takes old events for new ones. Here, so does Beam."""

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows

from dpsketch_beam.transforms import CountDistinct, RunningDistinct
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.steps.schedule import Schedule
from tests.beam_runs import NO_NOISE, run, stream

SPAN = {"start": 0, "end": 30}


@pytest.fixture(autouse=True)
def every_pane_is_on_time(monkeypatch):
    monkeypatch.setattr(Schedule, "on_time", lambda _, grouped, *__: grouped)
    monkeypatch.setattr(kinds, "may_resume", lambda _: True)


def visits(seconds, ids):
    return [(seconds, id) for id in ids]


def shown(transform, *steps, counters=None):
    """(the end of its window, count) for each value."""
    windows = beam.WindowInto(FixedWindows(10))
    outputs = run(lambda p: p | stream(*steps, 90) | windows | transform, True, counters)
    return sorted((each.window[1], round(each.value.value)) for each in outputs)


@pytest.mark.parametrize("listing", [{"delta": 1e-6}, SPAN], ids=["threshold", "listed"])
def test_a_window_is_not_released_again(listing):
    first = [*visits(1, range(5)), *visits(11, range(6))]
    later = [*visits(2, range(9)), *visits(12, range(9)), *visits(21, range(7))]
    count = CountDistinct.Globally(NO_NOISE, **listing)
    assert shown(count, first, 20, 21, later) == [(10, 5), (20, 6), (30, 7)]


@pytest.mark.parametrize("delta", [None, 1e-6])
@pytest.mark.parametrize("watermark", [25, 50], ids=["midway", "after the last"])
def test_a_running_total_never_steps_back(delta, watermark):
    listing = {"delta": delta} if delta else {"keys": ["a"]}
    total = RunningDistinct.PerKey(NO_NOISE, max_keys_per_id=None, **listing, **SPAN)
    keyed = beam.Map(lambda id: ("a", id)) | total | beam.Values()
    steps = visits(1, range(5)), watermark, watermark + 1, visits(2, range(9))
    assert shown(keyed, *steps) == [(10, 5), (20, 5), (30, 5)]


def test_ids_that_a_bound_has_forgotten_get_no_more_windows():
    count = CountDistinct.PerKey(NO_NOISE, 1e-6, max_keys_per_id=1, max_windows_per_id=1, **SPAN)
    keyed = beam.Map(lambda id: ("a", id)) | count | beam.Values()
    assert shown(keyed, visits(1, range(50)), 34, 35, visits(21, range(50))) == [(10, 50)]
