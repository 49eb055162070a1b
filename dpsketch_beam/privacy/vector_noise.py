"""Discrete Laplace or Gaussian noise on a vector of integers, calibrated by OpenDP."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.privacy.budget import GroupBudget, divide_down, split_epsilon
from dpsketch_beam.privacy.concentrated import rho_for
from dpsketch_beam.privacy.guarantee import Guarantee, with_delta
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE, IntegerNoise
from dpsketch_beam.privacy.threshold import THRESHOLD_SHARE

# OpenDP's draws saturate at 2^63. Up to this scale the chance of that is e^-128 or less.
_MAX_SCALE = 2.0**56
# Outweighs the rounding of the few float operations between a sensitivity and a scale.
_MARGIN = 1 + 1e-12


class Sensitivity(NamedTuple):
    """The most that one unit moves the integer vector, in each norm."""

    l1: int
    l2: float


class VectorNoise(IntegerNoise):
    """Independent integer noise of mean 0 on each entry."""

    @property
    def cumulant(self) -> float:
        """The fourth: E[z^4] - 3 E[z^2]^2."""
        return 0.0 if self.mechanism == GAUSSIAN else self.variance * (1 + 3 * self.variance)

    def check_drawable(self) -> None:
        if self.scale > _MAX_SCALE:
            raise PrivacyError(
                "epsilon is too small for this projection: its noise would not fit in 64 bits. "
                f"Make it at least {math.ceil(self.scale / _MAX_SCALE):,} times as large."
            )

    def draw_onto(self, exact: Sequence[int]) -> NDArray[np.float64]:
        """The sums are Python integers, which no data can overflow. Only then are they rounded."""
        self.check_drawable()
        draws = self.draw(len(exact))
        return np.array([float(entry + draw) for entry, draw in zip(exact, draws, strict=True)])


def choose_noise(sensitivity: Sensitivity, epsilon: float, delta: float = 0.0) -> VectorNoise:
    """Laplace, which spends no delta, unless the delta buys Gaussian noise of lower variance."""
    laplace = VectorNoise(LAPLACE, sensitivity.l1 / epsilon * _MARGIN)
    if not delta:
        return laplace
    unit_scale = 1 / math.sqrt(2 * rho_for(epsilon, delta))
    gaussian = VectorNoise(GAUSSIAN, sensitivity.l2 * unit_scale * _MARGIN)
    return gaussian if gaussian.variance < laplace.variance else laplace


def epsilon_after_threshold(budget: GroupBudget) -> float:
    """What `spend_on_threshold` leaves, known before the threshold is tried."""
    return split_epsilon(budget.epsilon, THRESHOLD_SHARE)[1] if budget.delta else budget.epsilon


def noise_for_group(
    sensitivity: Sensitivity, noise_delta: float, budget: GroupBudget
) -> tuple[VectorNoise, Guarantee]:
    """One group's noise, and the release's guarantee with any delta that the noise spends.

    `noise_delta` is for the whole release, so it is split over as many draws as epsilon was.
    """
    whole = budget.guarantee
    draws = math.floor(Fraction(whole.epsilon) / Fraction(budget.epsilon))
    noise = choose_noise(
        sensitivity, epsilon_after_threshold(budget), divide_down(noise_delta, draws)
    )
    return noise, _with_more_delta(whole, noise_delta) if noise.mechanism == GAUSSIAN else whole


def _with_more_delta(guarantee: Guarantee, extra: float) -> Guarantee:
    delta = guarantee.delta + extra
    if Fraction(delta) < Fraction(guarantee.delta) + Fraction(extra):
        delta = math.nextafter(delta, math.inf)
    if delta >= 1:
        raise PrivacyError(
            f"delta and noise_delta add up to {delta:g}, which protects nothing. Lower them."
        )
    return with_delta(guarantee, delta)
