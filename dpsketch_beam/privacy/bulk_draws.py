"""Exact discrete Laplace and Gaussian draws, many at a time, from the operating system's bits.

These are the rejection samplers of Canonne, Kamath and Steinke (2020), which OpenDP runs one draw
at a time. Each rests on coins of chance exp(-x). Floats settle a coin only when its random number
is clearly on one side of that chance, and exact arithmetic settles the rest. So rounding changes no
outcome, and no tail is cut off.
"""

import decimal
import math
import secrets
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.privacy.noise import draw_words

Integers = NDArray[np.int64]
# Within these scales, floats hold every draw exactly and no exponent overflows.
LEAST_SCALE, MOST_SCALE = 2.0**-20, 2.0**32
# A float's exp(-x) is off by under 1e-12 of itself. A coin this close to its chance is in doubt.
_DOUBT = 1e-9
_BITS = 53


def draw_laplace(scale: float, count: int) -> Integers:
    """The chance of z is proportional to exp(-|z| / scale)."""
    # A magnitude is a whole number of strides and a rest, and those two are independent.
    stride, exact_scale = 1 << max(math.frexp(scale)[1] - 1, 0), Fraction(scale)

    def draw_some(tries: int) -> Integers:
        words = draw_words(tries).view(np.int64)
        rests = words & (stride - 1)
        kept = _coins(rests / scale, lambda at: int(rests[at]) / exact_scale)
        sizes, is_negative = rests[kept], words[kept] < 0
        growing = np.arange(len(sizes))
        while len(growing):
            exponents = np.full(len(growing), stride / scale)
            growing = growing[_coins(exponents, lambda _: stride / exact_scale)]
            sizes[growing] += stride
        # Without this, 0 would come up under both signs.
        return np.where(is_negative, -sizes, sizes).compress((sizes > 0) | ~is_negative)

    return _collected(draw_some, count)


def draw_gaussian(scale: float, count: int) -> Integers:
    """The chance of z is proportional to exp(-z^2 / (2 scale^2))."""
    exact_scale = Fraction(scale)

    def draw_some(tries: int) -> Integers:
        # With Laplace's exp(-|z| / scale), these coins give exp(-z^2 / (2 scale^2) - 1 / 2).
        offered = draw_laplace(scale, tries)
        exponents = ((np.abs(offered) - scale) / scale) ** 2 / 2
        kept = _coins(exponents, lambda at: (abs(int(offered[at])) / exact_scale - 1) ** 2 / 2)
        return offered.compress(kept)

    return _collected(draw_some, count)


def _collected(draw_some: Callable[[int], Integers], count: int) -> Integers:
    lots, missing = [np.empty(0, np.int64)], count
    while missing:
        lots.append(draw_some(min(missing + missing // 2 + 16, 2**20))[:missing])
        missing -= len(lots[-1])
    return np.concatenate(lots)


def _coins(exponents: NDArray[np.float64], exactly: Callable[[int], Fraction]) -> NDArray[np.bool_]:
    """Each is True with chance exp(-x). `exactly` gives the x at an index with no rounding."""
    # These are the first bits of uniform numbers, whose other bits are drawn only if needed.
    starts = (draw_words(len(exponents)) >> np.uint64(64 - _BITS)).astype(np.float64)
    limits = np.exp(-exponents) * 2.0**_BITS
    heads = starts + 1 < limits * (1 - _DOUBT)
    for at in np.flatnonzero(~heads & (starts <= limits * (1 + _DOUBT))).tolist():
        heads[at] = _is_below(int(starts[at]), exactly(at))
    return heads


def _is_below(start: int, exponent: Fraction) -> bool:
    """Tells whether the uniform number whose first bits are `start` is below exp(-exponent)."""
    bits = _BITS
    while True:
        start, bits = start << 64 | secrets.randbits(64), bits + 64
        if exponent > bits:  # The chance is then below 2^-bits.
            if start:
                return False
            continue
        # Both steps are rounded correctly to `bits` decimal digits, far finer than the slack of 1.
        context = decimal.Context(prec=bits)
        chance = context.exp(context.divide(-exponent.numerator, exponent.denominator))
        limit = Fraction(chance) * (1 << bits)
        if not start - 1 <= limit <= start + 2:
            return start < limit
