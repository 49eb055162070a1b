"""From a noisy count of touched KOR cells to a number of ids."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsketch_beam.privacy import threshold
from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.estimate import Z_95, Estimate
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid

# With this many knots for each doubling of the ids, a cubic is right to nine digits, and to five in
# a sketch that is all but full.
_KNOTS_PER_DOUBLING = 64
# Each row needs a float for each level, and this many rows fit in the processor's cache.
_ROWS_AT_ONCE = 2048


class Figures(NamedTuple):
    """Holds the fields of many estimates.

    `unclamped` equals `value`, unless that was raised to 0.
    """

    value: Floats
    low: Floats
    high: Floats
    std_error: Floats
    unclamped: Floats

    def estimates(self, guarantee: Guarantee) -> list[Estimate]:
        return [
            Estimate(value, low, high, error, guarantee, None, before if before < 0 else None)
            for value, low, high, error, before in zip(*(x.tolist() for x in self), strict=True)
        ]


def draw_estimates(
    grid: KorGrid, counts: Sequence[int], budget: GroupBudget
) -> list[Estimate | None]:
    """Spend each group's budget on its count of touched cells. A withheld group gets None.

    One draw serves both the threshold and the estimate, so the budget is spent once.
    """
    draws = budget.independent_noise.draw(len(counts))
    return shown_estimates(grid, list(map(operator.add, counts, draws)), budget)


def shown_estimates(
    grid: KorGrid, noisy: Sequence[float], budget: GroupBudget
) -> list[Estimate | None]:
    """The counts have the budget's noise on them. Equal counts share one estimate."""
    noise, least = budget.noise, -math.inf
    if budget.delta:
        least = threshold.count_threshold(budget.independent_noise, budget.delta)
    shown = [count for count in set(noisy) if count >= least]
    estimates = estimates_from_noisy(grid, shown, noise.variance, noise.reach, budget.guarantee)
    return list(map(dict(zip(shown, estimates, strict=True)).get, noisy))


def estimates_from_noisy(
    grid: KorGrid,
    noisy: Sequence[float],
    noise_variance: float,
    noise_reach: float,
    guarantee: Guarantee,
) -> list[Estimate]:
    if len(noisy) == 1:  # Beam asks for one at a time, and small counts come again and again.
        return [estimate_from_noisy(grid, noisy[0], noise_variance, noise_reach, guarantee)]
    figures = figures_from_noisy(grid, np.array(noisy), noise_variance, noise_reach)
    return figures.estimates(guarantee)


def estimate_from_noisy(
    grid: KorGrid,
    noisy_count: float,
    noise_variance: float,
    noise_reach: float,
    guarantee: Guarantee,
) -> Estimate:
    """This is `figures_from_noisy` for one count."""
    return _figures(grid, noisy_count, noise_variance, noise_reach).estimates(guarantee)[0]


def figures_from_noisy(
    grid: KorGrid, noisy: NDArray[Any], noise_variance: float | Floats, noise_reach: float | Floats
) -> Figures:
    """The noise may be any of mean 0 that lies within `noise_reach` 95% of the time."""
    counts = np.asarray(noisy, np.float64)
    ids = finite_ids_for_counts(grid, counts)
    variance, slope = count_spreads(grid, ids)
    # Counts are whole, which matters while the variance is small: hence the half.
    reach = np.hypot(noise_reach, Z_95 * np.sqrt(variance)) + 0.5
    if grid.weighted:
        reach += Z_95**2 / 2  # Thinning makes small counts Poisson, and so skewed.
    edges = np.stack([counts - reach, np.maximum(counts, 0) + reach])
    low, high = np.where(edges > grid.cells - 0.5, math.inf, finite_ids_for_counts(grid, edges))
    std_error = np.sqrt(variance + noise_variance) / slope
    # The first id touches one cell, so below 0 a cell stands for an id.
    return Figures(ids, np.minimum(ids, low), high, std_error, np.where(counts < 0, counts, ids))


def expected_cells(grid: KorGrid, ids: float) -> float:
    """Returns how many cells this many ids touch, on average."""
    return grid.buckets * float(-np.expm1(ids * np.log1p(-grid.cell_chances)).sum())


def count_spread(grid: KorGrid, ids: float) -> tuple[float, float]:
    """This is `count_spreads` for one number of ids."""
    variance, slope = count_spreads(grid, np.array([ids], np.float64))
    return float(variance[0]), float(slope[0])


def count_spreads(grid: KorGrid, ids: Floats) -> tuple[Floats, Floats]:
    """Gives the variances of the counts of touched cells, and the cells gained by one more id."""
    return count_covariances(grid, ids, ids)


def count_covariances(grid: KorGrid, fewer: Floats, more: Floats) -> tuple[Floats, Floats]:
    """Gives the covariances of the cells that sets of `more` ids and subsets of `fewer` touch.

    It also gives the cells that the larger set gains by one more id.
    """
    chances, rates = grid.cell_chances, np.log1p(-grid.cell_chances)
    independent, slopes = np.empty(more.size), np.empty((2, more.size))
    for start in range(0, more.size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        by_more = _untouched(more.ravel()[rows], rates)
        by_fewer = by_more if fewer is more else _untouched(fewer.ravel()[rows], rates)
        independent[rows] = np.einsum("ij,ij->i", by_more, 1 - by_fewer)
        slopes[:, rows] = [np.einsum("ij,j->i", each, chances) for each in (by_fewer, by_more)]
    slope_of_fewer, slope = grid.buckets * slopes.reshape(2, *more.shape)
    # A fixed number of ids makes the cells compete. Weights thin the ids at random, which undoes
    # some unknown part of that, so there the larger variance stands.
    competition = 0.0 if grid.weighted else fewer * slope_of_fewer * slope
    return np.maximum(grid.buckets * independent.reshape(more.shape) - competition, 0.0), slope


def finite_ids_for_count(grid: KorGrid, count: float) -> float:
    """Returns the number of ids that is expected to touch this many cells."""
    return float(finite_ids_for_counts(grid, count))


def finite_ids_for_counts(grid: KorGrid, counts: ArrayLike) -> Floats:
    """Solve E[touched cells | ids] = count. A full sketch is read as half a cell short of full."""
    knots, cubics = _inverse_table(grid)
    within = np.minimum(np.maximum(counts, 0.0), grid.cells - 0.5)
    at = knots.searchsorted(within, "right") - 1
    step, (constant, linear, square, cube) = within - knots[at], cubics[:, at]
    ids: Floats = constant + step * (linear + step * (square + step * cube))
    return ids


def _untouched(ids: Floats, rates: Floats) -> Floats:
    # Powers below e^-100 change no sum, and would slow every step after them.
    chances: Floats = np.exp(np.maximum(ids[:, None] * rates, -100.0))
    return chances


@functools.lru_cache(maxsize=16)
def _inverse_table(grid: KorGrid) -> tuple[Floats, Floats]:
    """Gives counts of cells, and for the stretch after each the cubic that gives the ids."""
    doublings = np.arange(0, math.log2(1.1 * grid.capacity), 1 / _KNOTS_PER_DOUBLING)
    ids, rates = np.exp2(doublings) - 1, np.log1p(-grid.cell_chances)
    touched = -np.expm1(np.maximum(ids[:, None] * rates, -100.0))
    counts, gains = grid.buckets * touched.sum(1), 1 / (grid.buckets * (touched - 1) @ rates)
    widths = np.diff(counts)
    mean, first, last = np.diff(ids) / widths, gains[:-1], gains[1:]
    square, cube = (3 * mean - 2 * first - last) / widths, (first + last - 2 * mean) / widths**2
    return counts[:-1], np.stack([ids[:-1], first, square, cube])


@functools.lru_cache(maxsize=4096)
def _figures(grid: KorGrid, count: float, noise_variance: float, noise_reach: float) -> Figures:
    return figures_from_noisy(grid, np.array([count]), noise_variance, noise_reach)
