"""Discrete Laplace and Gaussian noise, drawn exactly. Nothing here takes a seed."""

import dataclasses
import functools
import math
import os
from typing import Any

import numpy as np

from dpsketch_beam.privacy import bulk_draws
from dpsketch_beam.privacy.contrib import contrib_enabled

LAPLACE, GAUSSIAN = "laplace", "gaussian"
# This is the 97.5% quantile of the standard normal distribution.
Z_95 = 1.959963984540054
_LARGEST_LOT = 256
# OpenDP makes smaller numbers of draws. This many would take it a hundredth of a second.
_LEAST_IN_BULK = 1000


@dataclasses.dataclass(frozen=True)
class IntegerNoise:
    """This noise is a whole number, and has mean 0.

    The chance of z is proportional to exp(-|z| / scale) for Laplace noise, and to
    exp(-z^2 / (2 scale^2)) for Gaussian noise.
    """

    mechanism: str
    scale: float

    @functools.cached_property
    def variance(self) -> float:
        if self.mechanism == LAPLACE:
            return 2 * math.exp(-1 / self.scale) / math.expm1(-1 / self.scale) ** 2
        if self.scale > 2:  # From here the discrete Gaussian's is the same to every digit.
            return self.scale**2
        values = np.arange(-30, 31)
        weights = np.exp(-((values / self.scale) ** 2) / 2)
        return float(weights @ values**2 / weights.sum())

    @functools.cached_property
    def reach(self) -> float:
        """95% of draws lie within this."""
        if self.mechanism == LAPLACE:
            return self.rarely_reached(0.025) - 1
        return Z_95 * math.sqrt(self.variance)

    def rarely_reached(self, chance: float) -> int:
        """Finds the least t, 1 or more, such that a draw is t or more with at most this chance."""
        if self.mechanism == GAUSSIAN:
            return _gaussian_rarely_reached(self.scale, chance)
        # That tail is exp(-t / scale) / (1 + exp(-1 / scale)).
        exact = -(math.log(chance) + math.log1p(math.exp(-1 / self.scale))) * self.scale
        return max(1, math.ceil(exact * (1 + 1e-12)))

    def draw(self, count: int) -> list[int]:
        """Makes independent draws. All noise on counts and coordinates comes from here."""
        if count >= _LEAST_IN_BULK and bulk_draws.LEAST_SCALE < self.scale < bulk_draws.MOST_SCALE:
            is_gaussian = self.mechanism == GAUSSIAN
            draw = bulk_draws.draw_gaussian if is_gaussian else bulk_draws.draw_laplace
            drawn: list[int] = draw(self.scale, count).tolist()
            return drawn
        supply = _supply(self.mechanism, self.scale)
        if count >= _LARGEST_LOT:
            return supply.fresh(count)
        return [supply.take() for _ in range(count)]


def laplace_noise(epsilon: float, sensitivity: int = 1) -> IntegerNoise:
    """Spends epsilon on numbers that one unit moves by `sensitivity` in all."""
    return IntegerNoise(LAPLACE, math.nextafter(sensitivity / epsilon, math.inf))


def gaussian_noise(rho: float, squared_sensitivity: int = 1) -> IntegerNoise:
    """Spends rho on numbers whose moves by one unit have squares that add up to this."""
    return IntegerNoise(GAUSSIAN, math.sqrt(squared_sensitivity / (2 * rho)) * (1 + 1e-12))


class _Supply:
    """Draws ever more ahead, since a call to OpenDP costs twenty times what a draw does."""

    def __init__(self, mechanism: str, scale: float) -> None:
        from opendp import domains, measurements, metrics  # It is slow to import.

        with contrib_enabled():
            vectors = domains.vector_domain(domains.atom_domain(T="i64"))
            self._add_noise: Any = (
                measurements.make_gaussian(vectors, metrics.l2_distance(T="f64"), scale=scale)
                if mechanism == GAUSSIAN
                else measurements.make_laplace(vectors, metrics.l1_distance(T="i64"), scale=scale)
            )
        self._unused: list[int] = []
        self._lot = 1

    def fresh(self, count: int) -> list[int]:
        return list(map(int, self._add_noise(np.zeros(count, np.int64))))

    def take(self) -> int:
        while True:
            try:
                return self._unused.pop()  # A pop is atomic, so no two threads get one draw.
            except IndexError:
                self._unused.extend(self.fresh(self._lot))
                self._lot = min(2 * self._lot, _LARGEST_LOT)


_supply = functools.lru_cache(maxsize=64)(_Supply)
if hasattr(os, "register_at_fork"):  # A child must not repeat its parent's draws.
    os.register_at_fork(after_in_child=_supply.cache_clear)


@functools.lru_cache(maxsize=64)
def _gaussian_rarely_reached(scale: float, chance: float) -> int:
    """Asks the privacy map of OpenDP's Gaussian threshold, which shows counts above a limit."""
    from opendp import domains, measurements, metrics  # It is slow to import.

    counts = domains.map_domain(domains.atom_domain(T=str), domains.atom_domain(T="i64"))
    distance = metrics.l02inf_distance(metrics.absolute_distance(T="i64"))

    def is_rare(draw: int) -> bool:
        """A count of 1 is above the limit `draw` just when its noise is `draw` or more."""
        with contrib_enabled():
            shown = measurements.make_gaussian_threshold(counts, distance, scale, draw)
        return bool(shown.map((1, 1, 1))[1] <= chance)

    # The tail is at most exp(-t^2 / (2 scale^2)), which stands where OpenDP's floats run out.
    common, rare = 0, math.ceil(scale * math.sqrt(-2 * math.log(chance)) * (1 + 1e-12))
    while rare - common > 1:
        middle = (common + rare) // 2
        common, rare = (common, middle) if is_rare(middle) else (middle, rare)
    return max(rare, 1)
