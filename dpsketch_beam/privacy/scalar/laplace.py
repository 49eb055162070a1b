"""Laplace noise, in shares."""

import math
from fractions import Fraction

from dpsketch_beam.privacy.noise import laplace_reach, laplace_variance
from dpsketch_beam.privacy.scalar.grid import COVERAGE, STEPS, ScalarNoise
from dpsketch_beam.privacy.scalar.sampling import draw_difference


class LaplaceNoise(ScalarNoise):
    """z steps with chance proportional to exp(-epsilon |z| / STEPS)."""

    mechanism = "laplace"

    def __init__(self, epsilon: float) -> None:
        self._rate = Fraction(epsilon) / STEPS
        rate = float(self._rate)
        self.variance = laplace_variance(rate) / STEPS**2
        self.mean_absolute_error = 2 * math.exp(-rate) / -math.expm1(-2 * rate) / STEPS
        self.reach = laplace_reach(rate, (1 - COVERAGE) / 2) / STEPS

    def draw_share(self, parties: int) -> int:
        return draw_difference(Fraction(1, parties), self._rate)
