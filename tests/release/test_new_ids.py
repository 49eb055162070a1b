"""Counts of the ids that each window sees first."""

import itertools

import numpy as np
import pyarrow as pa
import pytest

from dpsketch_beam import KorSketch, PrivacyError
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY, Listing
from dpsketch_beam.release.layout import Calendar
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.tables.grouping import Columns
from dpsketch_beam.tables.in_process import release_tables
from tests.tolerances import assert_chance_at_least, assert_chance_at_most, assert_mean

DAY = Period(1, "d")


def plan_of(days, buckets=2**20, epsilon=1.0):
    request = Request(epsilon, listing=Listing(span=Window(0, days * DAY.length)))
    return make_plan(request, Shape(KorSketch(buckets), False, Calendar(DAY), Measure.NEW))


def test_an_id_is_new_once_and_a_quiet_day_has_none(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)
    table = pa.table(
        {"id": list("abcabdd"), "time": [86_400 * day for day in (0, 0, 1, 1, 3, 3, 3)]}
    )
    released, _ = release_tables(plan_of(4), Columns("id", time="time"), [table])
    assert [round(estimate.value) for _, estimate in released] == [2, 1, 0, 1]


def test_a_series_ends_with_its_plan_and_a_plan_gives_only_its_own_measure():
    gate = Gate(plan_of(2))
    series = gate.new_ids(NO_KEY)
    series.draw_next(5)
    resumed = gate.for_attempt().new_ids(NO_KEY, series.saved())
    resumed.draw_next(5)
    with pytest.raises(PrivacyError, match="every period"):
        resumed.draw_next(5)
    with pytest.raises(PrivacyError, match="not in the plan"):
        gate.running_total(NO_KEY)


@pytest.mark.parametrize(
    ("buckets", "epsilon", "first", "daily"),
    [(2**20, 0.1, 1000, 200), (256, 1e6, 500, 500), (1024, 1.0, 20_000, 1000), (64, 1e6, 5000, 40)],
)
def test_intervals_cover_and_are_not_wide(buckets, epsilon, first, daily):
    plan, later = plan_of(11, buckets, epsilon), []
    edges = [0, *range(first, first + 11 * daily, daily)]
    for trial in range(100):
        sketch, series = KorSketch(buckets, seed=trial), Gate(plan).new_ids(NO_KEY)
        for start, end in itertools.pairwise(edges):
            before = len(sketch._touched)
            sketch.update(np.arange(start, end))
            estimate = series.draw_next(len(sketch._touched) - before)
            later += [estimate] * bool(start)
    assert_chance_at_least(sum(at.low <= daily <= at.high for at in later), len(later), 0.93)
    if buckets > 64:  # There, half of the days touch no new cell.
        close = sum(abs(at.value - daily) < (at.high - at.low) / 8 for at in later)
        assert_chance_at_most(close, len(later), 0.6)
        assert_mean(
            [at.value for at in later], daily, 1.5 * np.mean([at.std_error for at in later])
        )
