import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpsketch_beam import DpSketchError
from dpsketch_beam.privacy.budget import divide_down, plan_release, split_epsilon
from dpsketch_beam.privacy.guarantee import assuming, combined, make_guarantee

BOTH = {"keyed": True, "windowed": True}


@pytest.mark.parametrize(
    ("settings", "draws", "unit"),
    [
        ({}, 1, "id"),
        ({"max_keys_per_id": 5, "max_windows_per_id": 5}, 1, "id"),
        ({"keyed": True}, 1, "id in each group"),
        ({"keyed": True, "max_keys_per_id": 4}, 4, "id"),
        (BOTH, 1, "id in each group"),
        ({**BOTH, "max_keys_per_id": 2}, 2, "id in each window"),
        ({**BOTH, "max_windows_per_id": 3}, 3, "id in each key"),
        ({**BOTH, "max_keys_per_id": 2, "max_windows_per_id": 3}, 6, "id"),
        ({"windowed": True, "overlap": 7}, 7, "id in each period"),
        ({**BOTH, "overlap": 7}, 7, "id in each key and period"),
        ({"windowed": True, "overlap": 7, "max_windows_per_id": 10}, 10, "id"),
        ({"windowed": True, "max_releases": 3}, 3, "id in each group"),
    ],
)
def test_epsilon_and_delta_are_split_over_all_that_the_unit_can_reach(settings, draws, unit):
    budget = plan_release(1.0, 1e-6, **settings)
    assert (budget.epsilon, budget.delta) == pytest.approx((1 / draws, 1e-6 / draws), rel=1e-12)
    assert (budget.guarantee.epsilon, budget.guarantee.delta, budget.guarantee.unit) == (
        1,
        1e-6,
        unit,
    )
    assert ("m times epsilon" in budget.guarantee.statement) == (unit != "id")


@given(st.floats(1e-6, 1e6), st.integers(1, 10_000), st.floats(0.01, 0.99))
def test_parts_never_add_up_to_more_than_the_whole(total, parts, share):
    assert Fraction(divide_down(total, parts)) * parts <= Fraction(total)
    assert sum(map(Fraction, split_epsilon(total, share))) <= Fraction(total)


@pytest.mark.parametrize("epsilon", [0, -1, math.nan, math.inf, "1", None, True, 1e-12])
def test_a_bad_epsilon_is_refused(epsilon):
    with pytest.raises(DpSketchError, match="epsilon must be"):
        plan_release(epsilon)


@pytest.mark.parametrize(
    "settings",
    [
        {"delta": 1},
        {"delta": -1e-9},
        {"max_keys_per_id": 0},
        {"max_keys_per_id": 1.5},
        {"max_windows_per_id": 6, "windowed": True, "overlap": 7},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(DpSketchError, match=next(iter(settings))):
        plan_release(1.0, **settings)


def test_combining_adds_up_and_keeps_the_weakest_unit_and_every_assumption():
    promised = assuming(make_guarantee(1.0, 1e-8, "id in each key"), "pigs fly")
    both = combined([promised, make_guarantee(0.5)])
    assert (both.epsilon, both.delta, both.unit) == (1.5, 1e-8, "id in each group")
    assert "only if pigs fly" in both.statement
