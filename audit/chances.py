"""The chances of the audit's events under ideal noise, worked out without the library."""

import math

import numpy as np
from scipy import stats

from audit.bounds import Chances


def step(epsilon: float) -> Chances:
    """That discrete Laplace noise, or randomized response, shows the higher of two neighbours."""
    return Chances(1 / (1 + math.exp(-epsilon)), 1 / (1 + math.exp(epsilon)))


def upper_half(epsilon: float) -> Chances:
    """An event of chance 1/2 with the id, and e^epsilon times rarer without.

    The slack is for the library's rounding toward more privacy, which is 0.1% at most.
    """
    return Chances(0.4999, 0.5 * math.exp(-0.998 * epsilon))


def both(first: Chances, second: Chances) -> Chances:
    return Chances(first.present * second.present, first.absent * second.absent)


def any_shows(epsilon: float, counted: int, groups: int) -> Chances:
    """That any of these empty groups gets a positive count, if the id is in `counted` of them."""
    high, low = step(epsilon)
    return Chances(1 - low**counted * high ** (groups - counted), 1 - high**groups)


def least_count_shown(epsilon: float, delta: float) -> int:
    """The lowest threshold that a count of 1 plus discrete Laplace noise passes with chance delta
    or less."""
    return 1 + math.ceil(-math.log(delta * (1 + math.exp(-epsilon))) / epsilon)


def gaussian_step(epsilon: float, delta: float, groups: int = 1) -> Chances:
    """As `step`, for discrete Gaussian noise that covers an id in this many groups."""
    rho = _least_rho(epsilon, delta)
    at_zero = 1 / float(np.exp(-(np.arange(-1000, 1001) ** 2) * rho / groups).sum())
    return Chances((1 + at_zero) / 2, (1 - at_zero) / 2)


def sum_passes(
    epsilon: float, delta: float, rows: int, cut: float, shift: float, part: float
) -> Chances:
    """That a signed sum of rows with shared noise passes a cut, which is within an id's shift.

    The sum has no common draw in it, and `part` of the rows' own noise. The slack is for its steps.
    """
    own = part * math.sqrt((rows + math.sqrt(rows)) / (2 * _least_rho(epsilon, delta)))
    noise = stats.norm(0, own * math.sqrt(rows) / 2)
    return Chances(noise.sf(cut - shift) - 0.002, noise.sf(cut) + 0.002)


def unshared_sum_passes(epsilon: float, delta: float, rows: int, cut: float) -> Chances:
    """That the sum of a report's rows passes a cut, if only one of them has the common draw.

    The id is in every row. A term keeps a tenth of its delta for thresholds.
    """
    root, unit = math.sqrt(rows), 1 / (2 * _least_rho(epsilon, 0.9 * delta))
    noise = stats.norm(0, math.sqrt(unit * (rows * (rows + root) + root + 1)) / 2)
    return Chances(noise.sf(cut - rows) - 0.002, noise.sf(cut) + 0.002)


def _least_rho(epsilon: float, delta: float) -> float:
    """This is Canonne, Kamath and Steinke's conversion. A grid of orders can only understate it."""
    orders = 1 + np.geomspace(1e-3, 1e4, 2000)
    spare = (math.log(delta) + np.log(orders - 1) - orders * np.log1p(-1 / orders)) / (orders - 1)
    return 0.998 * float(np.max((epsilon + spare) / orders))


def at_least(count: int, groups: int, each: Chances) -> Chances:
    """That an event happens in this many of the groups, or more."""
    return Chances(*stats.binom.sf(count - 1, groups, each))
