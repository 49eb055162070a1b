"""From a noisy count of the KOR cells that a window touches first to its number of new ids."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.sketches.estimate import Z_95
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import (
    Figures,
    count_covariances,
    count_spreads,
    finite_ids_for_counts,
)


def new_figures_from_noisy(
    grid: KorGrid,
    cells_before: NDArray[Any],
    draws_before: float | NDArray[Any],
    new_cells: NDArray[Any],
    noise_variance: float | NDArray[Any],
    noise_reach: float | NDArray[Any],
) -> Figures:
    """Gives the ids that all the cells stand for, less the ids that the earlier ones do.

    `cells_before` is the sum of the earlier windows' noisy counts, so its noise has `draws_before`
    times `noise_variance`. That noise is in both terms, and so all but cancels.
    """
    cells_before = np.maximum(cells_before, 0)
    before = finite_ids_for_counts(grid, cells_before)
    after = finite_ids_for_counts(grid, cells_before + np.maximum(new_cells, 0))
    variance_before, slope_before = count_spreads(grid, before)
    variance, slope = count_spreads(grid, after)
    shared, _ = count_covariances(grid, before, after)

    # From here on, the unit is a new cell.
    ratio = slope / slope_before
    others = np.maximum(variance + ratio**2 * variance_before - 2 * ratio * shared, 0.0)
    others += (1 - ratio) ** 2 * draws_before * noise_variance
    # Counts are whole. And where few ids show as cells, they are Poisson, and so skewed.
    reach = np.hypot(noise_reach, Z_95 * np.sqrt(others)) + 0.5 + Z_95**2 / 2 * (1 - slope)
    value = after - before + np.minimum(new_cells, 0) / slope
    std_error, margin = np.sqrt(others + noise_variance) / slope, reach / slope
    # A value far below 0 is the noise's doing, and must not shrink the interval to nothing.
    high = np.maximum(value + margin, std_error)
    return Figures(np.maximum(value, 0.0), np.maximum(value - margin, 0.0), high, std_error, value)
