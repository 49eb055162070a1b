"""The exact samplers against SciPy's mass functions."""

import collections
import math
from fractions import Fraction

import pytest
from scipy import stats

from dpsketch_beam.privacy.scalar import sampling
from tests.tolerances import assert_chance

DRAWS = 4000


def assert_masses(draw, distribution, values):
    counts = collections.Counter(draw() for _ in range(DRAWS))
    for value in values:
        assert_chance(counts[value], DRAWS, distribution.pmf(value))
    beyond = sum(count for value, count in counts.items() if value > values[-1])
    assert_chance(beyond, DRAWS, distribution.sf(values[-1]))


@pytest.mark.parametrize("rate", [Fraction(1, 3), Fraction(7, 4), Fraction(0.3)])
def test_geometric(rate):
    expected = stats.nbinom(1, -math.expm1(-rate))
    assert_masses(lambda: sampling.draw_geometric(rate), expected, range(-1, 8))


@pytest.mark.parametrize("shape", [Fraction(1, 20), Fraction(1, 2), Fraction(0.9)])
def test_negative_binomial(shape):
    rate = Fraction(1, 5)
    expected = stats.nbinom(float(shape), -math.expm1(-rate))
    assert_masses(lambda: sampling.draw_negative_binomial(shape, rate), expected, range(-1, 12))


def test_shares_sum_to_discrete_laplace():
    def draw():
        return sum(sampling.draw_difference(Fraction(1, 3), Fraction(1, 2)) for _ in range(3))

    assert_masses(draw, stats.dlaplace(0.5), range(-6, 7))


def test_draws_past_64_bits_keep_their_low_bits():
    draws = [sampling.draw_geometric(Fraction(1, 2**80)) for _ in range(2000)]
    assert_chance(sum(draw >= 2**80 for draw in draws), len(draws), math.exp(-1))
    assert_chance(sum(draw % 2 for draw in draws), len(draws), 0.5)
