import pyarrow as pa
import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.privacy import selection
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import layout_of
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.tables.grouping import Columns, Grouping
from dpsketch_beam.tables.in_process import release_tables, sketch_tables

DAY = 86_400
SPAN = Window(0, 3 * DAY * 10**6)
COLUMNS = Columns("id", ("key",), "time")
# Each day has 20 ids, half of them from the day before. Every id is under both keys.
TABLES = [
    pa.table({"id": range(10 * day, 10 * day + 20), "key": [key] * 20, "time": [day * DAY] * 20})
    for day in range(3)
    for key in "ab"
]


def released(monkeypatch, window="1d", every=None, measure=Measure.ESTIMATE, **options):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)
    layout = layout_of(Period.parse(window), every, SPAN)
    shape = Shape(counting_template(), True, layout, measure, ("key",), has_ids=True)
    request = Request(**{"epsilon": 1.0, **options}, listing=Listing(("a", "b"), SPAN))
    groups, tally = release_tables(make_plan(request, shape), COLUMNS, iter(TABLES))
    return [round(estimate.value) for _, estimate in groups], tally


def test_days_rolling_windows_and_running_totals(monkeypatch):
    assert released(monkeypatch)[0] == [20] * 6
    assert released(monkeypatch, "2d", "1d")[0] == [30] * 4
    assert released(monkeypatch, measure=Measure.TOTAL)[0] == [20, 30, 40] * 2


def test_a_bound_holds_across_tables(monkeypatch):
    counts, tally = released(monkeypatch, max_keys_per_id=1)
    assert [a + b for a, b in zip(counts[:3], counts[3:], strict=True)] == [20] * 3
    assert (tally.bounded_pairs, tally.dropped_by_bounds) == (120, 60)


def test_the_automatic_bound_that_is_drawn_is_enforced(monkeypatch):
    monkeypatch.setattr(selection, "draw_bound", lambda limits, *_: min(limits))
    counts, _ = released(monkeypatch, max_keys_per_id="auto")
    assert sum(counts) == 60


@pytest.mark.parametrize("kind", [dps.KorSketch, dps.LinearKorSketch])
def test_sketches_hold_each_id_once(kind):
    sketches, _ = sketch_tables(kind(), Grouping(Columns("id", ("key",))), TABLES * 40)
    expected = kind()
    expected.update(range(40))
    assert {group.key: each for group, each in sketches} == {"a": expected, "b": expected}


def test_sketches_within_a_bound():
    grouping = Grouping(Columns("id", ("key",)))
    sketches, tally = sketch_tables(counting_template(), grouping, TABLES, bounds=Bounds(1))
    assert sum(len(each._touched) for _, each in sketches) == tally.dropped_by_bounds == 40
