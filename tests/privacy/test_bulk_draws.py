"""Draws in bulk have the exact distribution, by floats and by the exact arithmetic behind them."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from dpsketch_beam.privacy import bulk_draws
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE, IntegerNoise
from tests.tolerances import FLAKE_RATE, assert_chance


def assert_fits(noise, count):
    """Each of about 60 stretches of values gets an exact binomial test, at a share of the rate."""
    draws = np.array(noise.draw(count))
    assert len(draws) == count
    reach = math.ceil(40 * noise.scale) + 2
    values = np.arange(-reach, reach + 1)
    distances = np.abs(values) / noise.scale
    weights = np.exp(-(distances if noise.mechanism == LAPLACE else distances**2 / 2))
    edges = np.unique(np.r_[-1, 0, 1, 2, np.round(np.linspace(-8, 8, 57) * noise.scale)])
    chances = np.bincount(edges.searchsorted(values, "right"), weights / weights.sum())
    seen = np.bincount(edges.searchsorted(draws, "right"), minlength=len(chances))
    low, high = stats.binom.interval(1 - FLAKE_RATE / len(chances), count, np.minimum(chances, 1))
    assert np.all((low <= seen) & (seen <= high))


@pytest.mark.parametrize("scale", [0.01, 0.4, 1.0, 3.7, 8.0, 1234.5])
@pytest.mark.parametrize("mechanism", [LAPLACE, GAUSSIAN])
def test_draws_fit_their_distribution(mechanism, scale):
    assert_fits(IntegerNoise(mechanism, scale), 300_000)


@pytest.mark.parametrize("mechanism", [LAPLACE, GAUSSIAN])
def test_exact_arithmetic_settles_each_coin_as_floats_do(mechanism, monkeypatch):
    words = np.random.default_rng(0)

    def draws():
        words.bit_generator.state = np.random.default_rng(0).bit_generator.state
        return IntegerNoise(mechanism, 3.7).draw(1000)

    monkeypatch.setattr(
        bulk_draws, "draw_words", lambda n: words.integers(2**64, size=n, dtype="u8")
    )
    by_floats = draws()
    monkeypatch.setattr(bulk_draws, "_DOUBT", 1e200)
    assert draws() == by_floats


def test_a_coin_that_its_first_bits_cannot_settle_has_the_rest_of_its_chance():
    # exp(-36) is 2.089 steps of 2^-53, so a number that starts with 2 is below it 8.9% of the time.
    chance = math.exp(-36) * 2**53 - 2
    heads = sum(bulk_draws._is_below(2, Fraction(36)) for _ in range(3000))
    assert_chance(heads, 3000, chance)


def test_a_chance_too_small_for_floats_is_not_rounded_to_zero(monkeypatch):
    monkeypatch.setattr(bulk_draws, "draw_words", lambda count: np.zeros(count, np.uint64))
    monkeypatch.setattr(bulk_draws.secrets, "randbits", lambda _: 0)
    assert bulk_draws._coins(np.array([800.0]), lambda _: Fraction(800)).all()
