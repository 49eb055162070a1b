"""From a noisy count of the KOR cells that a window touches first to its number of new ids."""

import math

import numpy as np

from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.sketches.estimate import Z_95, Estimate, count_estimate
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import count_spread, finite_ids_for_count


def new_ids_from_noisy(
    grid: KorGrid, cells_before: float, draws_before: int, new_cells: float, budget: GroupBudget
) -> Estimate:
    """The ids that all the cells stand for, less the ids that the earlier ones do.

    `cells_before` is the sum of the earlier windows' noisy counts, of which there are
    `draws_before`. Its noise is in both terms, and so all but cancels.
    """
    noise, cells_before = budget.noise, max(cells_before, 0)
    before = finite_ids_for_count(grid, cells_before)
    after = finite_ids_for_count(grid, cells_before + max(new_cells, 0))
    (variance_before, slope_before), (variance, slope) = (
        count_spread(grid, each) for each in (before, after)
    )
    untouched_before, untouched = (
        np.exp(each * np.log1p(-grid.cell_chances)) for each in (before, after)
    )
    shared = grid.buckets * float(untouched @ (1 - untouched_before))
    shared -= 0.0 if grid.weighted else before * slope_before * slope

    # From here on, in new cells.
    ratio = slope / slope_before
    others = max(variance + ratio**2 * variance_before - 2 * ratio * shared, 0.0)
    others += (1 - ratio) ** 2 * draws_before * noise.variance
    # Counts are whole. And where few ids show as cells, they are Poisson, and so skewed.
    reach = math.hypot(noise.reach, Z_95 * math.sqrt(others)) + 0.5 + Z_95**2 / 2 * (1 - slope)
    value = after - before + min(new_cells, 0) / slope
    std_error = math.sqrt(others + noise.variance) / slope
    return count_estimate(value, std_error, budget.guarantee, (reach / slope,) * 2)
