"""The epsilon of discrete Arete noise, bounded from above.

Cut one unit of sensitivity into `cells`. The noise is X - X' cells plus discrete Laplace noise on
the far finer grid of steps, where X and X' are negative binomial with mass p. With g the mass of
X - X', the chance of the grid point at t cells is proportional to

    F(t) = sum over k of g(k) r^|t - k|,    r = exp(-core_rate).

1. For a shape of at most 1, p falls, so g and then F are symmetric and fall from 0 on whole t.
2. Inside a cell F(t) = a r^t + b r^-t with a, b > 0. So it is at most its higher end, and at least
   its lower end over cosh(core_rate / 2), the dip.
3. So for any t, and any shift of up to one unit, the likelihood ratio is at most the dip times
   the greatest F(k) / F(k + s) over whole k >= 0, where s = cells + 1.
4. For k up to `cells`, that ratio is computed. Let R bound it, and p(cells) / p(cells + s) too.
5. For the tail: p(k) / p(k + s) never rises, so R g(k + s) >= g(k) for all k >= cells. Then
   d(k) = R F(k + s) - F(k) has (1 + r^2) d(k) >= r (d(k - 1) + d(k + 1)) there, which rules out
   a negative minimum. As d(cells) >= 0 and d tends to 0, d is nowhere negative: R holds for all k.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

CELLS = 1024
# Each mass is built from positive terms by under 10^5 roundings of 2^-53 each.
ROUNDING_MARGIN = 1e-9
# Far enough above underflow for that count of relative errors to hold.
_LEAST_MASS = 1e-200
# Terms of each sum that are computed, in units of sensitivity. The rest is bounded.
_SUMMED_UNITS = 4


class AreteParameters(NamedTuple):
    """Rates are per cell: the thesis's theta and lambda are 1 / (rate * cells)."""

    shape: float
    """The thesis's alpha."""
    tail_rate: float
    core_rate: float


def certified_epsilon(parameters: AreteParameters, cells: int = CELLS) -> float:
    """Never below the true epsilon. Infinite where the argument above does not apply."""
    shape, tail_rate, core_rate = parameters
    if not (0 < shape <= 1 and tail_rate > 0 and core_rate > 0):
        return math.inf
    shift, summed = cells + 1, _SUMMED_UNITS * cells
    tail, side = side_masses(parameters, summed + cells + shift)
    least = np.correlate(side, side[:summed])  # F(0) to F(cells + shift), from below.
    if min(least[-1], tail[-1]) < _LEAST_MASS:
        return math.inf
    # Each later mass of a side is a mean of the one before and a falling p, and they sum to < 1.
    most = least + max(side[summed], tail[summed])
    ratio = max((most[:shift] / least[shift:]).max(), tail[cells] / tail[cells + shift])
    log_dip = core_rate / 2 + math.log((1 + math.exp(-core_rate)) / 2)
    return math.log(ratio) + log_dip + ROUNDING_MARGIN


def side_masses(
    parameters: AreteParameters, count: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The first masses of X, and of a side: X plus a geometric of ratio r.

    On whole t, F is proportional to the mass of the difference of two sides.
    """
    shape, tail_rate, core_rate = parameters
    k = np.arange(count - 1, dtype=np.float64)
    ratios = math.exp(-tail_rate) * (k + shape) / (k + 1)
    tail = np.cumprod(np.append((-math.expm1(-tail_rate)) ** shape, ratios), dtype=np.float64)
    r = math.exp(-core_rate)
    sums = itertools.accumulate(tail.tolist(), lambda earlier, mass: r * earlier + mass)
    return tail, -math.expm1(-core_rate) * np.fromiter(sums, np.float64, count)
