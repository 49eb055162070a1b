"""After a restart Flink has no watermark, and takes old events for new ones. Here, so does Beam."""

import itertools

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows

from dpsketch_beam import KorSketch
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.layout import TICK, Calendar, Grid
from dpsketch_beam.transforms import (
    BuildVectorSketch,
    CountDistinct,
    ReleaseEstimates,
    RunningDistinct,
)
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.steps.schedule import Schedule
from tests.beam_runs import NO_NOISE, counts, run, stream

HOUR = 3600 * 10**6
DAY = 24 * HOUR
SPAN = {"start": 0, "end": 30}


@pytest.fixture(autouse=True)
def every_pane_is_on_time(monkeypatch):
    monkeypatch.setattr(Schedule, "on_time", lambda _, grouped, *__: grouped)
    monkeypatch.setattr(kinds, "may_resume", lambda _: True)


def visits(seconds, ids):
    return [(seconds, id) for id in ids]


def shown(transform, *steps):
    """(the end of its window, count) for each value."""
    windows = beam.WindowInto(FixedWindows(10))
    outputs = run(lambda p: p | stream(*steps, 90) | windows | transform, True)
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


@pytest.mark.parametrize("on_time", [[], [(1, 0)]], ids=["nobody", "one id"])
@pytest.mark.parametrize("kind", [CountDistinct, RunningDistinct])
def test_nobody_has_a_say_in_whose_old_events_count(kind, on_time):
    listing = SPAN if kind is RunningDistinct else {}
    count = kind.PerKey(NO_NOISE, 1e-6, max_keys_per_id=None, **listing)
    keyed = beam.Map(lambda id: ("a", id)) | count | beam.Values()
    assert shown(keyed, on_time, 10, visits(2, range(500))) == []


def test_an_old_sketch_reopens_nothing():
    as_sketches = beam.Map(lambda id: (sketch := KorSketch(), sketch.add(id))[0])
    keyed = as_sketches | beam.WithKeys("a") | ReleaseEstimates(NO_NOISE, 1e-6) | beam.Values()
    assert shown(keyed, visits(1, range(5)), 10, visits(2, range(9))) == [(10, 5)]


def test_an_id_s_vector_is_clipped_once():
    windows, record = beam.WindowInto(FixedWindows(10)), ("ann", "feature", 1.0)
    events = stream([(1, record)], 10, [(2, record)], 90)
    assert len(run(lambda p: p | events | windows | BuildVectorSketch.Globally(), True)) == 1


@pytest.mark.parametrize("leap", [10, 70, 12_340, 1_800_000_000])
def test_a_leap_of_the_watermark_is_measured_to_the_window(leap):
    events = [*visits(leap - 1, range(5)), *visits(leap, range(7))]
    windows = beam.WindowInto(FixedWindows(10))
    count = CountDistinct.Globally(NO_NOISE, 1e-6)
    outputs = run(lambda p: p | stream(leap + 9, events, leap + 50) | windows | count, True)
    assert counts(outputs) == {(None, leap): 7}


@pytest.mark.parametrize("releases", [1, 3])
@pytest.mark.parametrize("lateness", [0, 5 * HOUR + 1, 70 * DAY])
@pytest.mark.parametrize(
    "layout",
    [
        Grid(DAY, DAY, 123_456),
        Grid(60 * HOUR, DAY),
        Grid(HOUR, DAY),
        Calendar(Period.parse("1d", "Europe/Oslo")),
        Calendar(Period.parse("1mo", "America/Vancouver")),
    ],
)
def test_the_next_closing_skips_none(layout, lateness, releases):
    schedule, year = Schedule(True, lateness, releases), Window(20_000 * DAY, 20_366 * DAY)
    around = layout.windows_in(Window(year.start - 200 * DAY, year.end + 200 * DAY))
    closings = sorted({at for window in around for at in schedule.closings(window)})
    for at, following in itertools.pairwise(closings):
        if year.start <= at < year.end:
            assert schedule.next_closing(layout, at) == following
            assert schedule.next_closing(layout, following - TICK) == following
