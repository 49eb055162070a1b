"""Choosing Arete's parameters. Privacy rests on the certificate alone, not on this search."""

import bisect
import math

from dpsketch_beam.privacy.scalar.arete import mean_absolute_error
from dpsketch_beam.privacy.scalar.arete_certificate import CELLS, AreteParameters, certified_epsilon

# theta = 1/2. A wider tail takes a little off the absolute error and adds much to the variance.
_TAIL_RATE = 2 / CELLS
_CORE_RUNGS_PER_DOUBLING = 6
_SHAPE_RUNGS_PER_DOUBLING = 64


def search_arete(epsilon: float) -> AreteParameters | None:
    """The certified parameters of least mean absolute error on a fixed ladder, if there are any.

    The ladder makes machines agree, unless a certificate lies within rounding error of epsilon.
    """
    # The core balances the tail's error at about lambda = exp((1 - epsilon) / 2).
    middle = round(_CORE_RUNGS_PER_DOUBLING * math.log2(math.exp((epsilon - 1) / 2) / CELLS))
    found = [
        _lightest_tail(epsilon, _rung(index, _CORE_RUNGS_PER_DOUBLING))
        for index in range(middle - 10, middle + 8)
    ]
    certified = [each for each in found if certified_epsilon(each) <= epsilon]
    return min(certified, key=mean_absolute_error, default=None)


def _lightest_tail(epsilon: float, core_rate: float) -> AreteParameters:
    """The least shape from 2^-16 to 1 that is certified, or 1 if none is."""

    def at(index: int) -> AreteParameters:
        return AreteParameters(_rung(index, _SHAPE_RUNGS_PER_DOUBLING), _TAIL_RATE, core_rate)

    rungs = range(-16 * _SHAPE_RUNGS_PER_DOUBLING, 0)
    too_light = bisect.bisect_left(rungs, True, key=lambda i: certified_epsilon(at(i)) <= epsilon)
    return at(rungs.start + too_light)


def _rung(index: int, per_doubling: int) -> float:
    """Four digits, so that the last bit of a machine's pow() does not show."""
    return float(f"{2 ** (index / per_doubling):.4g}")
