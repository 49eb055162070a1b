"""Adding up releases by their Rényi divergence at one order, alpha.

Divergences at an order that was fixed beforehand add up, even when each release and its cost are
chosen after seeing the earlier answers (Feldman and Zrnic, 2021). A release that spends rho costs
alpha * rho, and one with a pure epsilon never costs more than that epsilon.
"""

import functools
import math

_ROUNDING = 1e-12
_LOG_RANGE = 36  # Past e^36, a float cannot tell alpha - 1 from alpha.
_REFINEMENTS = 8


def allowed_divergence(order: float, epsilon: float, delta: float) -> float:
    """Returns a divergence at this order that implies (epsilon, delta). It may be negative.

    The conversion is that of Canonne, Kamath and Steinke (2020), which OpenDP uses for rho.
    """
    gain, loss = math.log1p(1 / (order - 1)), -(math.log(delta) + math.log(order)) / (order - 1)
    return epsilon + gain - loss - _ROUNDING * (epsilon + gain + abs(loss))


@functools.lru_cache(maxsize=64)
def best_order(epsilon: float, delta: float) -> float:
    """Returns the order that allows the most rho. Every order is safe, so a search will do."""

    def rho_at(log_excess: float) -> float:
        order = 1 + math.exp(log_excess)
        return allowed_divergence(order, epsilon, delta) / order

    best = max(map(float, range(1 - _LOG_RANGE, _LOG_RANGE)), key=rho_at)
    for refinement in range(1, _REFINEMENTS):
        best = max((best + step / 10**refinement for step in range(-9, 10)), key=rho_at)
    return 1 + math.exp(best)
