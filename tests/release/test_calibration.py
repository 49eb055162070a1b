"""The short cut past the Gaussian's calibration changes no choice."""

import itertools

import pytest

from dpsketch_beam.privacy.budget import Allowance
from dpsketch_beam.privacy.gaussian_delta import rho_for_moves, rho_out_of_reach
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE
from dpsketch_beam.release import calibration
from dpsketch_beam.release.calibration import Draws, calibrate

BUDGETS = list(itertools.product([1e-4, 1.0, 50.0], [1e-30, 1e-6, 0.3]))


@pytest.mark.parametrize(("epsilon", "delta"), BUDGETS)
def test_no_calibration_gives_the_rho_that_is_out_of_reach(epsilon, delta):
    assert rho_for_moves(epsilon, delta, 10**6) < rho_out_of_reach(epsilon, delta)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(("epsilon", "delta"), [*BUDGETS, (100.0, 1e-6)])
def test_the_choice_is_the_better_of_each_mechanism_alone(epsilon, delta, is_shared):
    allowance = Allowance(epsilon, delta, 0.9, is_shared)
    for count in (1, 8, 9, 10, 100):
        draws = Draws(count, is_thresholded=False)
        alone = [calibrate(allowance, draws, [each]) for each in (LAPLACE, GAUSSIAN)]
        better = min(alone, key=lambda each: each.usual_variance)
        assert calibrate(allowance, draws, [LAPLACE, GAUSSIAN]) == better


def test_a_usual_release_calibrates_no_gaussian(monkeypatch):
    monkeypatch.delattr(calibration.Allowance, "gaussian_terms")
    draws = Draws(1, is_thresholded=True)
    assert calibrate(Allowance(1.0, 1e-8), draws, [LAPLACE, GAUSSIAN]).noise.mechanism == LAPLACE
