"""From noisy counts of the cells that two raw KOR sketches share to how their sets overlap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.sketches.estimate import Z_95, Estimate, count_estimate
from dpsketch_beam.sketches.kor.comparison import SetComparison, within_sets
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.sketches.kor.touched_count import estimate_from_noisy, finite_ids_for_count

# Rows are the sets a, b and their union. Columns are a alone, b alone and both.
_HOLDS = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [1.0, 1.0, 1.0]])


class SharedCells(NamedTuple):
    """Counts the cells in each sketch alone and in both. The counts are exact, and so raw.

    An id has the same one cell in both sketches. So wherever it is added, one count gains 1 and at
    most one other loses 1.
    """

    a_alone: int = 0
    b_alone: int = 0
    both: int = 0

    @classmethod
    def of(cls, a: KorSketch, b: KorSketch) -> "SharedCells":
        a._check_matches(b)
        both = a._touched.shared_count(b._touched)
        return cls(len(a._touched) - both, len(b._touched) - both, both)


def draw_comparisons(
    grid: KorGrid, groups: Sequence[SharedCells], budget: GroupBudget
) -> list[SetComparison]:
    """Spend each group's budget on its three counts. Its noise must allow for two that move."""
    noise = np.reshape(budget.independent_noise.draw(3 * len(groups)), (-1, 3))
    noisy = np.reshape(groups, (-1, 3)) + noise
    return [comparison_from_noisy(grid, counts, budget) for counts in noisy.astype(float)]


def comparison_from_noisy(grid: KorGrid, counts: Floats, budget: GroupBudget) -> SetComparison:
    """Each part is a sum of the sizes of a, b and their union.

    Those three rest on the same cells and the same draws, so most of their errors cancel. For a
    small set against a large one, what is left is the small set's cells that the large one lacks,
    divided by the chance that it lacks a cell.
    """
    noise, guarantee, touched = budget.noise, budget.guarantee, _HOLDS @ counts
    # Noise may take a count below 0. To cut it off there would bias the sums.
    sizes = np.array([finite_ids_for_count(grid, n) if n > 0 else n for n in touched])
    parts = np.maximum(np.linalg.solve(_HOLDS, sizes), 0)
    covariance, slopes = _touched_spread(grid, parts)
    noise_reach = max(noise.reach, Z_95 * math.sqrt(noise.variance))
    a, b, union = (
        estimate_from_noisy(
            grid, float(n), draws * noise.variance, math.sqrt(draws) * noise_reach, guarantee
        )
        for n, draws in zip(touched, (2, 2, 3), strict=True)
    )
    # Noise that is large beside the buckets bends the union's interval upward. All parts follow.
    is_bent = union.low > 0 and math.isfinite(union.high)
    bend = max(2 * (union.high - union.value) / (union.high - union.low), 1) if is_bent else 1

    def mix(*shares: float) -> Estimate:
        per_touched = np.array(shares) / slopes
        per_draw = per_touched @ _HOLDS
        variance, draws = max(per_touched @ covariance @ per_touched, 0.0), per_draw @ per_draw
        reach = math.hypot(Z_95 * math.sqrt(variance), noise_reach * math.sqrt(draws))
        # Counts are whole. And where few ids show as cells, they are Poisson, and so skewed.
        hidden = 1 / slopes[2] - (not grid.weighted)
        reach += max(abs(per_draw)) / 2 + Z_95**2 / 2 * abs(shares[2]) * hidden
        std_error = math.sqrt(variance + noise.variance * draws)
        return count_estimate(
            float(shares @ sizes), std_error, guarantee, (float(reach * bend),) * 2
        )

    found = SetComparison(mix(-1, -1, 2), union, mix(1, 1, -1), mix(0, -1, 1), mix(-1, 0, 1))
    return within_sets(found, a, b)


def _touched_spread(grid: KorGrid, parts: Floats) -> tuple[Floats, Floats]:
    """Gives the covariances of the touched cells of a, b and their union, and what an id adds.

    `parts` is the ids in a alone, b alone and both. This is `count_spread` for several sets.
    """
    chances, sizes = grid.cell_chances, np.minimum(_HOLDS @ parts, grid.capacity)
    shared = np.minimum((_HOLDS * parts) @ _HOLDS.T, np.minimum.outer(sizes, sizes))
    untouched = np.exp(-np.outer(sizes, chances))
    slopes = grid.buckets * untouched @ chances
    either = np.exp(-(np.add.outer(sizes, sizes) - shared)[..., None] * chances)
    independent = grid.buckets * (either * -np.expm1(-shared[..., None] * chances)).sum(axis=2)
    competition = 0.0 if grid.weighted else shared * np.outer(slopes, slopes)
    return independent - competition, slopes
