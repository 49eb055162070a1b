"""How two published sets overlap."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from dpsketch_beam.errors import MismatchError
from dpsketch_beam.sketches.base import PublishedSketch, check_combinable
from dpsketch_beam.sketches.estimate import Z_95, Estimate, count_estimate
from dpsketch_beam.sketches.kor.level_fit import BLURRED_ERROR
from dpsketch_beam.sketches.kor.published import PublishedKorSketch
from dpsketch_beam.sketches.kor.published_linear import PublishedLinearKorSketch
from dpsketch_beam.sketches.kor.union import fit_jointly, spread

_Mix = Callable[[float, float, float], Estimate]
"""Gives the estimate of x * |A| + y * |B| + z * (what the two sketches give together)."""


@dataclasses.dataclass(frozen=True)
class SetComparison:
    """Each field estimates a number of ids, or their total weight."""

    symmetric_difference: Estimate
    union: Estimate
    intersection: Estimate
    only_a: Estimate
    only_b: Estimate


def compare_sets(
    a: PublishedLinearKorSketch | PublishedKorSketch,
    b: PublishedLinearKorSketch | PublishedKorSketch,
) -> SetComparison:
    """Compares two published linear sketches, or two published KOR sketches. It spends nothing.

    Errors follow the symmetric difference with linear sketches, and the union with the others.
    """
    if isinstance(a, PublishedLinearKorSketch):
        first, second = check_combinable([a, b], PublishedLinearKorSketch)
        mix = _linear_mix(first, second)
        parts = SetComparison(
            mix(0, 0, 1),
            mix(0.5, 0.5, 0.5),
            mix(0.5, 0.5, -0.5),
            mix(0.5, -0.5, 0.5),
            mix(-0.5, 0.5, 0.5),
        )
        return within_sets(parts, first.estimate(), second.estimate())
    if isinstance(a, PublishedSketch) and a._family == "secret_hash":
        raise MismatchError("secret-hash sketches cannot be compared. Publish KOR sketches.")
    mix = _inclusion_exclusion(*check_combinable([a, b], PublishedKorSketch))
    parts = SetComparison(mix(-1, -1, 2), mix(0, 0, 1), mix(1, 1, -1), mix(0, -1, 1), mix(-1, 0, 1))
    return within_sets(parts, a.estimate(), b.estimate())


def within_sets(parts: SetComparison, a: Estimate, b: Estimate) -> SetComparison:
    """Returns the comparison, with no part larger than the estimate of a set that holds it."""
    return dataclasses.replace(
        parts,
        intersection=_no_larger(_no_larger(parts.intersection, a), b),
        only_a=_no_larger(parts.only_a, a),
        only_b=_no_larger(parts.only_b, b),
    )


def _no_larger(part: Estimate, whole: Estimate) -> Estimate:
    """The low end comes down too, which gives back the coverage that the high end loses."""
    return Estimate(
        min(part.value, whole.value),
        min(part.low, whole.low),
        min(part.high, whole.high),
        # A value between 0 and the whole cannot vary by more than half of it.
        min(part.std_error, max(whole.high / 2, whole.std_error)),
        part.guarantee,
        unclamped=part.unclamped,
    )


def _linear_mix(a: PublishedLinearKorSketch, b: PublishedLinearKorSketch) -> _Mix:
    """The two sizes and the symmetric difference have independent errors."""
    differing = a._symmetric_difference(b)
    sides = (differing.value - differing.low, differing.high - differing.value)
    if not differing.low:  # A side that stops at 0 says too little of the error, once others add.
        sides = max(sides[0], Z_95 * differing.std_error), sides[1]

    def mix(of_a: float, of_b: float, of_differing: float) -> Estimate:
        value = of_a * a._size.value + of_b * b._size.value + of_differing * differing.value
        size_error = math.sqrt(of_a**2 * a._size.variance + of_b**2 * b._size.variance)
        size_reach = max(math.hypot(of_a * a._size.reach, of_b * b._size.reach), Z_95 * size_error)
        below, above = (math.hypot(size_reach, of_differing * side) for side in sides)
        margins = (below, above) if of_differing > 0 else (above, below)
        std_error = math.hypot(size_error, of_differing * differing.std_error)
        return count_estimate(value, std_error, differing.guarantee, margins)

    return mix


def _inclusion_exclusion(a: PublishedKorSketch, b: PublishedKorSketch) -> _Mix:
    """All three fits read the same bits, so their errors are added cell by cell."""
    fits = [fit_jointly([a]), fit_jointly([b]), fit_jointly([a, b])]
    both = fits[2].estimate

    def mix(*shares: float) -> Estimate:
        if shares == (0, 0, 1):
            return both
        used = [(share, fit) for share, fit in zip(shares, fits, strict=True) if share]
        value = sum(share * fit.estimate.value for share, fit in used)
        with np.errstate(invalid="ignore"):
            errors = np.asarray(sum(share * fit.errors for share, fit in used))
        # Where the union's own interval is wider than first-order theory says, so are these.
        widest = max(both.value - both.low, both.high - both.value)
        std_error = spread(errors)
        if both.std_error > BLURRED_ERROR * both.value:
            reach = max(Z_95 * std_error, abs(shares[2]) * widest)
            return count_estimate(value, std_error, both.guarantee, (reach, reach))
        return count_estimate(value, std_error, both.guarantee)

    return mix
