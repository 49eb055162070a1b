"""Whatever the options, ids reach no more groups than their plan has charged for."""

import datetime
import decimal
import itertools

import pyarrow as pa
import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Calendar, Grid, Rolling
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Request, Shape
from dpsketch_beam.tables.grouping import Columns
from dpsketch_beam.tables.in_process import release_tables
from tests.beam_runs import NO_NOISE

SECOND = 10**6
KEYS, SPAN = tuple(itertools.product("ab", "xyz")), Window(0, 12 * SECOND)
LAYOUTS = [
    Grid(SECOND, SECOND),
    Grid(2 * SECOND, SECOND),
    Rolling(Period(2, "s"), Period(1, "s"), SPAN),
]
# One id is everywhere, or has another key in each window.
VISITS = [list(itertools.product(range(12), KEYS)), [(2 * at, key) for at, key in enumerate(KEYS)]]


def counts(plan, columns, table):
    released, _ = release_tables(plan, columns, [table])
    return {group: round(estimate.value) for group, estimate in released}


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: f"{layout!r:.24}")
@pytest.mark.parametrize("rollup", [False, True])
@pytest.mark.parametrize("protect", [None, "id"])
def test_an_id_is_in_no_more_groups_than_are_charged(layout, rollup, protect):
    shape = Shape(
        dps.KorSketch(), True, layout, key_columns=("k", "j"), rollup=rollup, has_ids=True
    )
    for keys, windows, visits in itertools.product([None, 1, 2, 6], [None, 2, 3, 99], VISITS):
        bounds = {"max_keys_per_id": keys, "max_windows_per_id": windows}
        plan = make_plan(
            Request(NO_NOISE, protect=protect, listing=Listing(KEYS, SPAN), **bounds), shape
        )
        table = pa.Table.from_pylist([{"id": 1, "t": at, "k": k, "j": j} for at, (k, j) in visits])
        reached = sum(counts(plan, Columns("id", ("k", "j"), "t"), table).values())
        assert 0 < reached / plan.budget.noise.scale <= plan.budget.per_id.epsilon * (1 + 1e-9), (
            bounds
        )
        if plan.budget.guarantee.unit == "id":
            assert plan.budget.per_id.epsilon == NO_NOISE


def test_a_date_is_that_day_in_the_windows_own_zone():
    layout = Calendar(Period(1, "d", "America/New_York"))
    plan = make_plan(Request(NO_NOISE, 0.5), Shape(dps.KorSketch(), layout=layout, has_ids=True))
    table = pa.table({"id": [1, 2], "day": [datetime.date(1970, 3, 2)] * 2})
    ((_, window),) = counts(plan, Columns("id", time="day"), table)
    assert window.start == (60 * 24 + 5) * 3600 * SECOND


@pytest.mark.parametrize("listed", [("0.00", "1.50", "2.00"), ("0", "1.50", "2")])
def test_a_decimal_key_is_found_with_or_without_its_zeros(listed):
    request = Request(NO_NOISE, listing=Listing(listed))
    plan = make_plan(request, Shape(dps.KorSketch(), keyed=True, has_ids=True))
    table = pa.table(
        {"id": [1, 2, 3], "price": [decimal.Decimal(n).scaleb(-2) for n in (0, 150, 200)]}
    )
    assert counts(plan, Columns("id", ("price",)), table) == {(key, None): 1 for key in listed}
