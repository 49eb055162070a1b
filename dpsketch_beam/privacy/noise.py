"""Random bits from the operating system, and their chances. Nothing here takes a seed."""

import math
import os

import numpy as np
from numpy.typing import NDArray

# Chances are multiples of 1 / COIN_SIDES, so that a 32-bit draw meets them exactly.
COIN_SIDES = 2**32


def presampled_flip_probability(epsilon: float) -> float:
    """Returns the chance that an untouched cell is published as 1.

    A touched cell is a fair coin, so the worst likelihood ratio is (1/2) / p.
    """
    return _rounded_toward_half(math.exp(-epsilon) / 2)


def symmetric_flip_probability(epsilon: float) -> float:
    """Randomized response: flip with p = 1 / (e^epsilon + 1), so that (1 - p) / p = e^epsilon."""
    return _rounded_toward_half(math.exp(-epsilon) / (1 + math.exp(-epsilon)))


def draw_bits(cases: NDArray[np.uint8], chances: list[float]) -> NDArray[np.uint8]:
    """Draws a bit for each entry of `cases`, independently 1 with chance `chances[case]`."""
    limits = np.array([round(chance * COIN_SIDES) for chance in chances], np.int64)
    draws = np.frombuffer(os.urandom(4 * cases.size), np.uint32).reshape(cases.shape)
    return (draws < limits.take(cases)).view(np.uint8)


def draw_words(count: int) -> NDArray[np.uint64]:
    return np.frombuffer(os.urandom(8 * count), np.uint64)


def _rounded_toward_half(chance: float) -> float:
    # The extra side absorbs the rounding error of exp().
    return min(0.5, (math.ceil(chance * COIN_SIDES) + 1) / COIN_SIDES)
