"""After a restart Flink has no watermark, and takes old events for new ones. Here, so does Beam."""

import collections
import itertools

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, IntervalWindow

from dpsketch_beam import KorSketch, LinearKorSketch, PrivacyError, SjltSketch
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.layout import TICK, Calendar, Grid
from dpsketch_beam.transforms import (
    BuildSketch,
    BuildVectorSketch,
    CountDistinct,
    ReleaseEstimates,
    RunningDistinct,
)
from dpsketch_beam.transforms.runners import kinds, watermark
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, key_in
from tests import beam_runs
from tests.beam_runs import NO_NOISE, counts, run, stream

HOUR = 3600 * 10**6
DAY = 24 * HOUR
SPAN = {"start": 0, "end": 30}


@pytest.fixture(autouse=True)
def every_pane_is_on_time(monkeypatch):
    monkeypatch.setattr(ClosingSchedule, "on_time", lambda _, grouped, *__: grouped)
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
@pytest.mark.parametrize("passed", [25, 50], ids=["midway", "after the last"])
def test_a_running_total_never_steps_back(delta, passed):
    listing = {"delta": delta} if delta else {"keys": ["a"]}
    total = RunningDistinct.PerKey(NO_NOISE, max_keys_per_id=None, **listing, **SPAN)
    keyed = beam.Map(lambda id: ("a", id)) | total | beam.Values()
    steps = visits(1, range(5)), passed, passed + 1, visits(2, range(9))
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


def test_an_old_repeat_makes_no_second_linear_sketch():
    events = stream([(1, "ann")], 10, [(2, "ann")], 90)
    build = beam.WindowInto(FixedWindows(10)) | BuildSketch.Globally(LinearKorSketch())
    assert len(run(lambda p: p | events | build, True)) == 1


def saved_digest(transform, lateness=0, size=10):
    windows = beam.WindowInto(FixedWindows(size), allowed_lateness=lateness)
    pipeline = beam_runs.new_pipeline(streaming=True)
    _ = pipeline | stream() | windows | transform
    dofns = (getattr(step, "dofn", None) for step in kinds._steps(pipeline.transforms_stack[0]))
    (digest,) = (each._digest for each in dofns if isinstance(each, watermark._DropClosed))
    return digest


def test_each_setting_that_saved_state_depends_on_is_on_record():
    def count(epsilon=1.0, **options):
        return CountDistinct.PerKey(epsilon, 1e-6, max_keys_per_id=1, **options)

    vector = BuildVectorSketch.Globally
    digests = [
        *map(saved_digest, [count(), count(2.0), count(shards=9), count(max_releases=2)]),
        *map(saved_digest, [vector(), vector(SjltSketch(l1_bound=7.0))]),
        *(saved_digest(make(), lateness=5) for make in (count, vector)),
        *(saved_digest(make(), size=20) for make in (count, vector)),
    ]
    assert len(set(digests)) == len(digests)
    assert saved_digest(count()) == digests[0]


@pytest.mark.parametrize("later", [[], visits(12, range(9))], ids=["quiet", "more events"])
def test_a_job_that_resumes_with_other_settings_shows_no_more(later, monkeypatch):
    """State and timers stay. From the marker on, the job has another digest."""

    def resume_at_marker(id):
        from dpsketch_beam.transforms.runners import watermark  # Beam would copy the globals.

        if id == "marker":
            watermark._DropClosed._digest = property(lambda _: b"other")
        return [] if id == "marker" else [id]

    monkeypatch.setattr(watermark._DropClosed, "_digest", None, raising=False)
    monkeypatch.setattr(beam_runs, "_outputs", outputs := collections.defaultdict(list))
    count = beam.FlatMap(resume_at_marker) | CountDistinct.Globally(NO_NOISE, **SPAN)
    with pytest.raises(PrivacyError, match="Resume with the same settings"):
        shown(count, visits(1, range(5)), 11, 12, [(12, "marker")], 13, later, 14)
    assert [[each.window for each in of_run] for of_run in outputs.values()] == [[(0, 10)]]


def test_each_bundle_has_the_first_shard_check_the_settings():
    """Shards that a resumed job has gained hold no record to check against."""
    step, closing = watermark._ToShards(8), IntervalWindow(0, 10)
    for _ in range(2):
        step.start_bundle()
        sent = (step.process((key_in(None, b"\5"), b""), closing, 1) for _ in range(2))
        assert [each.value[0] for each in itertools.chain(*sent)] == [0, 5, 5]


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
    schedule, year = ClosingSchedule(True, lateness, releases), Window(20_000 * DAY, 20_366 * DAY)
    around = layout.windows_in(Window(year.start - 200 * DAY, year.end + 200 * DAY))
    closings = sorted({at for window in around for at in schedule.closings(window)})
    for at, following in itertools.pairwise(closings):
        if year.start <= at < year.end:
            assert schedule.next_closing(layout, at) == following
            assert schedule.next_closing(layout, following - TICK) == following
