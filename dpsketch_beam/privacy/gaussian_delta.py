"""The delta of discrete Gaussian noise on counts that one unit moves by 1 each.

Converting rho holds for any mechanism, and so asks about 7% more noise than this one needs. A
release that stands alone uses the mechanism's own privacy loss instead.
"""

import functools
import math
from collections.abc import Callable

from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.shared_noise import shared_scales

# From this scale, a sum of discrete Gaussians is one itself to within a factor of
# exp(10 * moves * e^-88) (Kairouz, Liu and Steinke, 2021), which `_ROUNDING` covers.
_LEAST_SCALE = 3.0
_MOST_EPSILON = 50.0
_LEAST_DELTA = 1e-100
_ROUNDING = 1e-11
_SEARCH_STEPS = 20


def delta_for_moves(rho: float, moves: int, epsilon: float) -> float:
    """Bound the delta of noise that spends rho on this many moved counts.

    The privacy loss is mu * z + mu^2 / 2, where mu^2 = 2 rho and z is the sum of their noise over
    its deviation. Delta is the mean of 1 - e^(epsilon - loss) where that is positive. As a sum over
    whole numbers of a function with one peak, it is at most the integral plus the largest term.
    """
    general = concentrated.delta_for(rho, epsilon)
    if not rho or epsilon > _MOST_EPSILON or general < _LEAST_DELTA:
        return general
    mu, scale = math.sqrt(2 * rho), math.sqrt(moves / (2 * rho))
    first = epsilon / mu - mu / 2  # From this z on, the loss passes epsilon.
    if scale < _LEAST_SCALE or first <= 0:
        return general
    integral = _tail(first) * (1 + _ROUNDING) - math.exp(epsilon) * _tail(first + mu)
    # At z = first + u, the density is down by e^(-first * u), and what it weighs is under mu * u.
    density = math.exp(-(first**2) / 2) / math.sqrt(2 * math.pi * moves) / scale
    return min(general, (integral + density * mu / (math.e * first)) * (1 + _ROUNDING))


@functools.lru_cache(maxsize=256)
def rho_for_moves(epsilon: float, delta: float, moves: int) -> float:
    """Returns a rho that gives (epsilon, delta) on this many moved counts, close to the largest."""
    return _largest_rho(epsilon, delta, lambda rho: delta_for_moves(rho, moves, epsilon))


def delta_for_pools(rho: float, counts: int, pools: int, epsilon: float) -> float:
    """Bound the delta of shared noise that spends rho on `pools` pools of this many counts.

    The privacy loss is rho + S / var Z[j] + S0 / var Z0, where S sums the shifted Z[j] and S0 the
    Z0. A discrete Gaussian passes no value more often than a continuous one does once 1 is added
    to it (Canonne, Kamath and Steinke, 2020). So the loss is at most that of continuous noise, plus
    1 / var Z[j] + 1 / var Z0.
    """
    general = concentrated.delta_for(rho, epsilon)
    if not rho or epsilon > _MOST_EPSILON or general < _LEAST_DELTA:
        return general
    own, common = shared_scales(rho, counts, pools)
    mu, left = math.sqrt(2 * rho), epsilon - own**-2 - common**-2
    first = left / mu - mu / 2
    if common < _LEAST_SCALE or first <= 0:
        return general
    integral = _tail(first) * (1 + _ROUNDING) - math.exp(left) * _tail(first + mu)
    return min(general, integral * (1 + _ROUNDING))


@functools.lru_cache(maxsize=256)
def rho_for_pools(epsilon: float, delta: float, counts: int, pools: int) -> float:
    """Returns a rho that gives (epsilon, delta) with shared noise, close to the largest."""
    return _largest_rho(epsilon, delta, lambda rho: delta_for_pools(rho, counts, pools, epsilon))


def rho_out_of_reach(epsilon: float, delta: float) -> float | None:
    """Returns a rho that even continuous noise cannot spend, so no calibration here gives as much.

    It takes no call to OpenDP. None where floats could not tell.
    """
    if epsilon > _MOST_EPSILON or delta < _LEAST_DELTA:
        return None
    mu = epsilon / math.sqrt(-4 * math.log(delta) + epsilon)
    while (mu := mu * 1.05) < _MOST_EPSILON:
        first = epsilon / mu - mu / 2
        if _tail(first) * (1 - _ROUNDING) - math.exp(epsilon) * _tail(first + mu) > delta:
            return mu * mu / 2
    return None


def _largest_rho(epsilon: float, delta: float, delta_at: Callable[[float], float]) -> float:
    low = concentrated.rho_for(epsilon, delta)
    high = 2 * low
    for _ in range(_SEARCH_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if delta_at(middle) <= delta else (low, middle)
    return low


def _tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2
