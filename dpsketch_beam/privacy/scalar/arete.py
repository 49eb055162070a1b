"""Arete noise (Stausholm Nielsen's thesis, chapter 5): near Staircase's error, and in shares."""

import math
from fractions import Fraction

import numpy as np

from dpsketch_beam.privacy.integer_noise import laplace_noise
from dpsketch_beam.privacy.scalar.arete_certificate import CELLS, AreteParameters, side_masses
from dpsketch_beam.privacy.scalar.grid import COVERAGE, STEPS, ScalarNoise
from dpsketch_beam.privacy.scalar.sampling import draw_difference

_CELL_STEPS = STEPS // CELLS


class AreteNoise(ScalarNoise):
    """A rare, wide tail in whole cells, plus a narrow Laplace core in steps.

    Its epsilon is `certified_epsilon(parameters)`, which describes the distribution.
    """

    mechanism = "arete"
    parameters: AreteParameters

    def __init__(self, parameters: AreteParameters) -> None:
        shape, tail_rate, core_rate = self.parameters = parameters
        self.variance = (shape * laplace_noise(tail_rate).variance + 2 / core_rate**2) / CELLS**2
        self.mean_absolute_error = mean_absolute_error(parameters)
        self.reach = _reach(parameters)

    def draw_share(self, parties: int) -> int:
        shape, tail_rate, core_rate = map(Fraction, self.parameters)
        tail = draw_difference(shape / parties, tail_rate)
        core = draw_difference(Fraction(1, parties), core_rate / _CELL_STEPS)
        return tail * _CELL_STEPS + core


def mean_absolute_error(parameters: AreteParameters) -> float:
    """With the tail at k cells, the noise's mean size is |k| + exp(-core_rate |k|) / core_rate."""
    tail, side = side_masses(parameters, _cells_that_matter(parameters))
    below = np.cumsum(tail)
    from_tail = 2 * below @ (1 - below)
    from_core = side @ side / math.tanh(parameters.core_rate / 2) / parameters.core_rate
    return float(from_tail + from_core) / CELLS


def _reach(parameters: AreteParameters) -> float:
    """In whole cells. A cell's chance is the mean of the two-sided masses at its ends."""
    _, side = side_masses(parameters, _cells_that_matter(parameters))
    covered, cells, inner = 0.0, 0, float(side @ side)
    while covered < COVERAGE:
        cells += 1
        outer = float(side[cells:] @ side[:-cells])
        covered, inner = covered + inner + outer, outer
    return cells / CELLS


def _cells_that_matter(parameters: AreteParameters) -> int:
    """About e^-16 of the tail and of the core lies further out."""
    return math.ceil(16 / parameters.tail_rate + 16 / parameters.core_rate)
