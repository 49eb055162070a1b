"""Tolerances for statistical tests, each derived from the flake rate of one assertion."""

import math

import numpy as np
from scipy import stats

FLAKE_RATE = 1e-10


def assert_chance(successes, trials, chance):
    """Exact binomial test, both sides."""
    low, high = stats.binom.interval(1 - FLAKE_RATE, trials, chance)
    assert low <= successes <= high, f"{successes} of {trials} does not fit a chance of {chance}"


def assert_chance_at_least(successes, trials, chance):
    assert successes >= stats.binom.ppf(FLAKE_RATE, trials, chance), f"{successes} of {trials}"


def assert_chance_at_most(successes, trials, chance):
    assert successes <= stats.binom.isf(FLAKE_RATE, trials, chance), f"{successes} of {trials}"


def normal_reach(deviation):
    """A normal error stays within this. The rate is cut a thousandfold for near-normal tails."""
    return stats.norm.isf(FLAKE_RATE / 2000) * deviation


def laplace_reach(scale):
    """Laplace noise, discrete or not, stays within this."""
    return scale * math.log(2 / FLAKE_RATE)


def assert_mean(values, mean, deviation):
    """For many independent values, each with at most this standard deviation."""
    error = abs(np.mean(values) - mean)
    assert error <= normal_reach(deviation / math.sqrt(len(values))), f"the mean is off by {error}"


def assert_covers(estimates, truth, coverage=0.93):
    assert_chance_at_least(
        sum(e.low <= truth <= e.high for e in estimates), len(estimates), coverage
    )
