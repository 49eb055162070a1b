"""Staircase noise (Geng and Viswanath): the least mean absolute error, but it has no shares."""

import math
from fractions import Fraction
from secrets import randbelow

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.scalar.grid import COVERAGE, STEPS, ScalarNoise
from dpsketch_beam.privacy.scalar.sampling import draw_geometric


class StaircaseNoise(ScalarNoise):
    """A flat top over |z| <= `top`, then on each side flat stairs that are STEPS wide.

    A shift of up to STEPS crosses at most one edge on a side, and no edge drops by more than a
    factor of e^epsilon.
    """

    mechanism = "staircase"

    def __init__(self, epsilon: float) -> None:
        self._rate = Fraction(epsilon)
        self.top = round(STEPS / (1 + math.exp(epsilon / 2)))  # The paper's gamma, in steps.
        # The odds at which the first drop is e^epsilon, cut by more than expm1's rounding error.
        odds = Fraction(math.expm1(epsilon) * (1 - 1e-12)) * Fraction(2 * self.top + 1, 2 * STEPS)
        self.top_chance = odds / (1 + odds)

        # The continuous distribution's figures; the grid is too fine to move them.
        width, on_top, below = self.top / STEPS, float(self.top_chance), float(1 / (1 + odds))
        stairs_passed = 1 / math.expm1(epsilon)
        mean_below = width + stairs_passed + 1 / 2
        variance_below = stairs_passed * (1 + stairs_passed) + 1 / 12
        self.mean_absolute_error = on_top * width / 2 + below * mean_below
        self.variance = on_top * width**2 / 3 + below * (mean_below**2 + variance_below)
        if on_top >= COVERAGE:
            reach = width * COVERAGE / on_top
        else:
            whole, part = divmod(math.log(below / (1 - COVERAGE)), epsilon)
            reach = width + whole + math.expm1(-part) / math.expm1(-epsilon)
        self.reach = reach + 1 / STEPS

    def draw_share(self, parties: int) -> int:
        if parties != 1:
            raise DpSketchError("Staircase noise cannot be split into shares. Use Arete noise.")
        if randbelow(self.top_chance.denominator) < self.top_chance.numerator:
            return randbelow(2 * self.top + 1) - self.top
        size = self.top + 1 + STEPS * draw_geometric(self._rate) + randbelow(STEPS)
        return size if randbelow(2) else -size
