"""The chances of the audit's events under ideal noise, worked out without the library."""

import math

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
