"""From a noisy count of touched KOR cells to a number of ids."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from dpsketch_beam.privacy import threshold
from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.estimate import Z_95, Estimate
from dpsketch_beam.sketches.kor.grid import KorGrid


def draw_estimates(
    grid: KorGrid, counts: Sequence[int], budget: GroupBudget
) -> list[Estimate | None]:
    """Spend each group's budget on its count of touched cells. None where it is withheld.

    One draw serves both the threshold and the estimate, so the budget is spent once.
    """
    noise, least = budget.noise, threshold.count_threshold(budget.noise, budget.delta)
    noisy_counts = list(map(operator.add, counts, noise.draw(len(counts))))
    estimates = {
        count: estimate_from_noisy(grid, count, noise.variance, noise.reach, budget.guarantee)
        for count in set(noisy_counts)
        if count >= least
    }
    return list(map(estimates.get, noisy_counts))


def estimate_from_noisy(
    grid: KorGrid,
    noisy_count: float,
    noise_variance: float,
    noise_reach: float,
    guarantee: Guarantee,
) -> Estimate:
    """For any noise of mean 0 that lies within `noise_reach` 95% of the time."""
    return Estimate(*_figures(grid, noisy_count, noise_variance, noise_reach), guarantee)


def expected_cells(grid: KorGrid, ids: float) -> float:
    """How many cells this many ids touch, on average."""
    return grid.buckets * float(-np.expm1(ids * np.log1p(-grid.cell_chances)).sum())


def count_spread(grid: KorGrid, ids: float) -> tuple[float, float]:
    """(The variance of the count of touched cells, cells gained by one more id)."""
    chances = grid.cell_chances
    untouched = np.exp(ids * np.log1p(-chances))
    slope = grid.buckets * float(chances @ untouched)
    independent = grid.buckets * float(untouched @ (1 - untouched))
    # A fixed number of ids makes the cells compete. Weights thin the ids at random, which undoes
    # some unknown part of that, so there the larger variance stands.
    competition = 0.0 if grid.weighted else ids * slope**2
    return max(independent - competition, 0.0), slope


def finite_ids_for_count(grid: KorGrid, count: float) -> float:
    """The number of ids that is expected to touch this many cells."""
    return _ids_for_count(grid, min(count, grid.cells - 0.5))


@functools.lru_cache(maxsize=4096)
def _figures(
    grid: KorGrid, count: float, noise_variance: float, noise_reach: float
) -> tuple[float, float, float, float]:
    ids = finite_ids_for_count(grid, count)
    variance, slope = count_spread(grid, ids)
    # Counts are whole, which matters while the variance is small: hence the half.
    reach = math.hypot(noise_reach, Z_95 * math.sqrt(variance)) + 0.5
    if grid.weighted:
        reach += Z_95**2 / 2  # Thinning makes small counts Poisson, and so skewed.
    low = min(ids, _ids_for_count(grid, count - reach))
    high = _ids_for_count(grid, max(count, 0) + reach)
    return ids, low, high, math.sqrt(variance + noise_variance) / slope


def _ids_for_count(grid: KorGrid, count: float) -> float:
    """Solve E[touched cells | ids] = count."""
    if count <= 0:
        return 0.0
    if count > grid.cells - 0.5:
        return math.inf
    rates = np.log1p(-grid.cell_chances)
    # The mean is concave, so Newton's method climbs to the root from any start below it. At most
    # count / buckets - 2 levels are full, which gives such a start.
    ids = max(count - 1, grid.buckets * 2 ** (count / grid.buckets - 2) * (count > grid.buckets))
    while True:
        touched = -np.expm1(ids * rates)
        step = (count / grid.buckets - touched.sum()) / (rates @ (touched - 1))
        ids += float(step)
        if abs(step) <= 1e-7 * ids + 1e-9:
            return ids
