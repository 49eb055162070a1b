"""Laplace noise, in shares."""

import math
from fractions import Fraction

from dpsketch_beam.privacy.integer_noise import laplace_noise
from dpsketch_beam.privacy.scalar.grid import COVERAGE, STEPS, ScalarNoise
from dpsketch_beam.privacy.scalar.sampling import draw_difference


class LaplaceNoise(ScalarNoise):
    """z steps with chance proportional to exp(-epsilon |z| / STEPS)."""

    mechanism = "laplace"

    def __init__(self, epsilon: float) -> None:
        self._rate = Fraction(epsilon) / STEPS
        rate = float(self._rate)
        self.variance = laplace_noise(rate).variance / STEPS**2
        self.mean_absolute_error = 2 * math.exp(-rate) / -math.expm1(-2 * rate) / STEPS
        self.reach = laplace_noise(rate).rarely_reached((1 - COVERAGE) / 2) / STEPS

    def draw_share(self, parties: int) -> int:
        return draw_difference(Fraction(1, parties), self._rate)
