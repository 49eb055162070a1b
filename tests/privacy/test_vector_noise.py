import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.privacy.budget import lone_budget
from dpsketch_beam.privacy.vector_noise import (
    GAUSSIAN,
    LAPLACE,
    Sensitivity,
    VectorNoise,
    choose_noise,
    noise_for_group,
)
from tests.plans import budget_for
from tests.tolerances import assert_chance, assert_mean

SPREAD = Sensitivity(64 * 2**30, 8 * 2**30)
PEAKED = Sensitivity(2**30, 2**30)


def exact_gaussian_delta(scale, epsilon):
    """Balle and Wang (2018), theorem 8, at sensitivity 1."""
    half, drift = 1 / (2 * scale), epsilon * scale
    return stats.norm.cdf(half - drift) - math.exp(epsilon) * stats.norm.cdf(-half - drift)


def test_without_delta_the_noise_is_laplace_at_the_l1_sensitivity():
    noise = choose_noise(SPREAD, 0.3)
    assert noise.mechanism == LAPLACE
    assert Fraction(noise.scale) * Fraction(0.3) >= SPREAD.l1
    assert noise.scale == pytest.approx(SPREAD.l1 / 0.3)


@pytest.mark.parametrize("epsilon", [1.0, 8.0])
def test_gaussian_noise_meets_its_delta_without_much_waste(epsilon):
    noise = choose_noise(SPREAD, epsilon, 1e-6)
    assert noise.mechanism == GAUSSIAN
    assert exact_gaussian_delta(noise.scale / SPREAD.l2, epsilon) <= 1e-6
    assert exact_gaussian_delta(noise.scale / SPREAD.l2 / 1.15, epsilon) > 1e-6


def test_a_delta_that_buys_nothing_is_not_spent():
    noise, guarantee = noise_for_group(PEAKED, 1e-6, lone_budget(1.0))
    assert (noise.mechanism, guarantee.delta) == (LAPLACE, 0)


def test_an_enormous_epsilon_still_calibrates():
    assert choose_noise(SPREAD, 1e9, 1e-6).mechanism == LAPLACE


def test_noise_delta_is_split_like_epsilon_and_added_to_the_threshold_s():
    budget = budget_for(5.0, 1e-6, max_keys_per_id=2, releases=2)
    noise, guarantee = noise_for_group(SPREAD, 4e-6, budget)
    assert noise == choose_noise(SPREAD, 1.0, 1e-6)
    assert Fraction(guarantee.delta) >= Fraction(1e-6) + Fraction(4e-6)
    assert guarantee.statement == budget.guarantee.statement.replace("1e-06", "5e-06")


def test_deltas_that_add_up_to_one_are_refused():
    with pytest.raises(PrivacyError, match="protects nothing"):
        noise_for_group(SPREAD, 0.5, budget_for(1.0, 0.5))


def test_laplace_moments_are_those_of_the_distribution():
    noise, reference = VectorNoise(LAPLACE, 2.5), stats.dlaplace(1 / 2.5)
    assert noise.variance == pytest.approx(reference.var())
    assert noise.cumulant == pytest.approx(reference.stats("k") * reference.var() ** 2)


@pytest.mark.parametrize(
    ("mechanism", "within_one_scale"), [(LAPLACE, 1 - math.exp(-1)), (GAUSSIAN, math.erf(0.5**0.5))]
)
def test_draws_follow_the_scale(mechanism, within_one_scale):
    noise = VectorNoise(mechanism, 1e9)
    draws = noise.draw_onto([7 * 10**9] * 10_000) - 7e9
    assert np.all(draws == np.round(draws))
    assert_mean(draws, 0, math.sqrt(noise.variance))
    assert_chance(np.sum(np.abs(draws) < 1e9), len(draws), within_one_scale)


def test_no_entry_is_too_large_for_noise():
    noisy = VectorNoise(LAPLACE, 10.0).draw_onto([2**90, -(2**90)])
    assert noisy.tolist() == [2.0**90, -(2.0**90)]


def test_noise_that_could_saturate_is_refused():
    with pytest.raises(PrivacyError, match="epsilon is too small"):
        choose_noise(SPREAD, 1e-9).draw_onto([0])
