import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpsketch_beam import DpSketchError
from dpsketch_beam.privacy.budget import divide_down, split_epsilon
from dpsketch_beam.privacy.guarantee import assuming, combined, make_guarantee
from tests.plans import budget_for


@given(st.floats(1e-6, 1e6), st.integers(1, 10_000), st.floats(0.01, 0.99))
def test_parts_never_add_up_to_more_than_the_whole(total, parts, share):
    assert Fraction(divide_down(total, parts)) * parts <= Fraction(total)
    assert sum(map(Fraction, split_epsilon(total, share))) <= Fraction(total)


@pytest.mark.parametrize("epsilon", [0, -1, math.nan, math.inf, "1", True, 1e-12])
def test_a_bad_epsilon_is_refused(epsilon):
    with pytest.raises(DpSketchError, match="epsilon must be"):
        budget_for(epsilon)


def test_combining_adds_up_and_keeps_the_weakest_unit_and_every_assumption():
    promised = assuming(make_guarantee(1.0, 1e-8, "id in each key"), "pigs fly")
    both = combined([promised, make_guarantee(0.5)])
    assert (both.epsilon, both.delta, both.unit) == (1.5, 1e-8, "id in each group")
    assert "only if pigs fly" in both.statement
