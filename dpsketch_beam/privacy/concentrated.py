"""Between (epsilon, delta) and rho, the measure of zero-concentrated privacy (zCDP).

Rho adds up over releases, also when each is chosen after seeing the last. Gaussian noise of
deviation sigma spends m / (2 sigma^2) on an id that moves m counts by 1 each. OpenDP converts.
"""

import functools
import math
from typing import Any

from dpsketch_beam.privacy.contrib import contrib_enabled

# OpenDP's search overflows for a much larger epsilon. Calibrating for less only adds noise.
_MOST_EPSILON = 1000.0
_ROUNDING = 1e-12
_SEARCH_STEPS = 24


@functools.lru_cache(maxsize=256)
def rho_for(epsilon: float, delta: float) -> float:
    """Returns a rho that gives (epsilon, delta), within a millionth of the largest."""
    epsilon, log_inverse = min(epsilon, _MOST_EPSILON), -math.log(delta)
    # Bun and Steinke's simpler conversion is always safe, so the search starts from it.
    low = (epsilon / (math.sqrt(log_inverse + epsilon) + math.sqrt(log_inverse))) ** 2
    low *= 1 - _ROUNDING
    while delta_for(2 * low, epsilon) <= delta:
        low *= 2
    high = 2 * low
    for _ in range(_SEARCH_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if delta_for(middle, epsilon) <= delta else (low, middle)
    return low


def delta_for(rho: float, epsilon: float) -> float:
    return float(_profile(rho).delta(min(epsilon, _MOST_EPSILON))) if rho else 0.0


def epsilon_for(rho: float, delta: float) -> float:
    if rho > _MOST_EPSILON / 2:
        return (rho + 2 * math.sqrt(-rho * math.log(delta))) * (1 + _ROUNDING)
    return float(_profile(rho).epsilon(delta)) if rho else 0.0


def rho_of_pure(epsilon: float, draws: int = 1) -> float:
    """Returns what this many draws spend, if each has this epsilon and no delta."""
    return draws * epsilon * epsilon / 2 * (1 + _ROUNDING)


def pure_epsilon_for(rho: float, draws: int = 1) -> float:
    """Returns the epsilon for each of this many draws, so that they spend no more than rho."""
    return math.sqrt(2 * rho / draws) * (1 - 2 * _ROUNDING)


def _profile(rho: float) -> Any:
    return _unit_gaussian().map(math.sqrt(2 * rho) * (1 + _ROUNDING))


@functools.cache
def _unit_gaussian() -> Any:
    """At scale 1, a sensitivity of s spends rho = s^2 / 2."""
    from opendp import combinators, domains, measurements, metrics  # It is slow to import.

    with contrib_enabled():
        vectors = domains.vector_domain(domains.atom_domain(T="i64"))
        gaussian = measurements.make_gaussian(vectors, metrics.l2_distance(T="f64"), scale=1.0)
        return combinators.make_zCDP_to_approxDP(gaussian)
