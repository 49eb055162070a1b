"""Exact samplers: rational parameters, integer arithmetic and the operating system's generator.

OpenDP has no negative binomial, and its integers stop at 64 bits, which a small epsilon passes.
"""

from fractions import Fraction
from secrets import randbelow


def draw_geometric(rate: Fraction) -> int:
    """k = 0, 1, ... with chance proportional to exp(-rate k).

    The method of Canonne, Kamath and Steinke: draw at rate 1 / denominator, as a remainder and a
    quotient, which are independent, then divide by the numerator.
    """
    remainder = randbelow(rate.denominator)
    while not _draw_exponential_coin(remainder, rate.denominator):
        remainder = randbelow(rate.denominator)
    quotient = 0
    while _draw_exponential_coin(1, 1):
        quotient += 1
    return (quotient * rate.denominator + remainder) // rate.numerator


def draw_negative_binomial(shape: Fraction, rate: Fraction) -> int:
    """k with chance proportional to exp(-rate k) shape (shape + 1) ... (shape + k - 1) / k!.

    For a shape in (0, 1]. Shapes add when draws do, and shape 1 is the geometric.

    The cycles of a random permutation of geometrically many items are independent: those of
    length j number Poisson(exp(-rate j) / j). Keeping each with chance `shape` multiplies those
    means by `shape`, which is the compound Poisson form of the negative binomial.
    """
    left = draw_geometric(rate)
    if shape == 1:
        return left
    kept = 0
    while left:
        # The cycle through any one item has a uniform length. One draw gives it and its coin.
        others, coin = divmod(randbelow(left * shape.denominator), shape.denominator)
        left -= 1 + others
        if coin < shape.numerator:
            kept += 1 + others
    return kept


def draw_difference(shape: Fraction, rate: Fraction) -> int:
    """Of two negative binomials. Shape 1 gives the discrete Laplace distribution."""
    return draw_negative_binomial(shape, rate) - draw_negative_binomial(shape, rate)


def _draw_exponential_coin(numerator: int, denominator: int) -> bool:
    """True with chance exp(-x), for x = numerator / denominator in [0, 1].

    The first k tosses all succeed with chance x^k / k!, so stopping at an odd toss sums the series.
    """
    toss = 1
    while randbelow(denominator * toss) < numerator:
        toss += 1
    return toss % 2 == 1
