"""Noise on integers and bits, from OpenDP and the operating system. Nothing here takes a seed."""

import functools
import math
import os

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.privacy.contrib import contrib_enabled

# Chances are multiples of 1 / COIN_SIDES, so that a 32-bit draw meets them exactly.
COIN_SIDES = 2**32
_LARGEST_LOT = 256


def draw_laplace(epsilon: float, sensitivity: int = 1) -> int:
    """An integer z with chance proportional to exp(-epsilon |z| / sensitivity)."""
    return _laplace_supply(epsilon, sensitivity).take()


def laplace_variance(epsilon: float, sensitivity: int = 1) -> float:
    rate = epsilon / sensitivity
    return 2 * math.exp(-rate) / math.expm1(-rate) ** 2


def laplace_reach(epsilon: float, chance: float) -> int:
    """The least t, 1 or more, such that `draw_laplace(epsilon)` is t or more with at most `chance`.

    That tail is exp(-epsilon t) / (1 + exp(-epsilon)).
    """
    exact = -(math.log(chance) + math.log1p(math.exp(-epsilon))) / epsilon
    return max(1, math.ceil(exact * (1 + 1e-12)))


def presampled_flip_probability(epsilon: float) -> float:
    """Chance that an untouched cell is published as 1.

    A touched cell is a fair coin, so the worst likelihood ratio is (1/2) / p.
    """
    return _rounded_toward_half(math.exp(-epsilon) / 2)


def symmetric_flip_probability(epsilon: float) -> float:
    """Randomized response: flip with p = 1 / (e^epsilon + 1), so that (1 - p) / p = e^epsilon."""
    return _rounded_toward_half(math.exp(-epsilon) / (1 + math.exp(-epsilon)))


def draw_bits(cases: NDArray[np.uint8], chances: list[float]) -> NDArray[np.uint8]:
    """An independent bit for each entry of `cases`, 1 with chance `chances[case]`."""
    limits = np.array([round(chance * COIN_SIDES) for chance in chances], np.int64)
    draws = np.frombuffer(os.urandom(4 * cases.size), np.uint32).reshape(cases.shape)
    return (draws < limits.take(cases)).view(np.uint8)


def draw_words(count: int) -> NDArray[np.uint64]:
    return np.frombuffer(os.urandom(8 * count), np.uint64)


def _rounded_toward_half(chance: float) -> float:
    # The extra side absorbs the rounding error of exp().
    return min(0.5, (math.ceil(chance * COIN_SIDES) + 1) / COIN_SIDES)


class _LaplaceSupply:
    """Draws ahead in growing lots, since a call to OpenDP costs twenty times what a draw does."""

    def __init__(self, epsilon: float, sensitivity: int) -> None:
        from opendp import domains, measurements, metrics  # Slow to import.

        with contrib_enabled():
            self._add_noise = measurements.make_laplace(
                domains.vector_domain(domains.atom_domain(T="i64")),
                metrics.l1_distance(T="i64"),
                scale=math.nextafter(sensitivity / epsilon, math.inf),
            )
        self._unused: list[int] = []
        self._lot = 1

    def take(self) -> int:
        while True:
            try:
                return self._unused.pop()  # Atomic, so no two threads get one draw.
            except IndexError:
                self._unused.extend(map(int, self._add_noise([0] * self._lot)))
                self._lot = min(2 * self._lot, _LARGEST_LOT)


_laplace_supply = functools.lru_cache(maxsize=64)(_LaplaceSupply)
if hasattr(os, "register_at_fork"):  # A child must not repeat its parent's draws.
    os.register_at_fork(after_in_child=_laplace_supply.cache_clear)
