"""From noisy counts of the cells of overlapping sets to the ids in each region between them."""

from collections.abc import Sequence

import numpy as np

from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.sketches.estimate import Z_95
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid
from dpsketch_beam.sketches.kor.touched_count import finite_ids_for_counts

_GROUPS_AT_ONCE = 1024
# A level that the largest set has not reached with this chance adds nothing that shows.
_FAINT = 1e-7


def set_sizes(
    grid: KorGrid, cells: Sequence[Uncertain], holds: Sequence[Sequence[int]]
) -> list[Uncertain]:
    """Estimates the ids of each set. Sums and differences of the results are the regions.

    `holds[i][j]` is 1 if set i holds region j, and there are as many regions as sets. A plain ratio
    of cells would be biased once ids collide. The sizes of unions are not, and since they rest on
    the same cells and draws, most of their errors cancel.
    """
    counts, matrix = np.stack([each.value for each in cells], axis=1), np.array(holds, float)
    is_drawn, counts = ~np.isnan(counts), np.nan_to_num(counts)
    # Noise may take a count below 0. To cut it off there would bias the differences.
    sizes = np.where(counts > 0, finite_ids_for_counts(grid, counts), counts)
    regions = np.maximum(sizes @ np.linalg.inv(matrix).T, 0.0)
    chunks = (regions[at : at + _GROUPS_AT_ONCE] for at in range(0, len(regions), _GROUPS_AT_ONCE))
    spreads = [_spread(grid, matrix, chunk) for chunk in chunks]
    factors, slopes = (np.concatenate(each) for each in zip(*spreads, strict=True))

    # Noise that is large beside the buckets bends the estimate upward, which a slope would miss.
    reaches = np.nan_to_num(np.stack([each.reach for each in cells], axis=1)) + 1
    gains = finite_ids_for_counts(grid, np.maximum(counts, 0) + reaches) - np.maximum(sizes, 0)
    bend = np.maximum(gains * slopes / reaches, 1.0).max(axis=1)
    hidden = 1 / slopes.min(axis=1)
    slack, sources = hidden / 2 + Z_95**2 / 2 * (hidden - 1), [object() for _ in cells]
    found = []
    for at, each in enumerate(cells):
        errors = {**each.errors, **dict(zip(sources, Z_95 * factors[:, at].T, strict=True))}
        in_ids = {source: error * bend / slopes[:, at] for source, error in errors.items()}
        found.append(Uncertain(np.where(is_drawn[:, at], sizes[:, at], np.nan), in_ids, slack))
    return found


def _spread(grid: KorGrid, holds: Floats, regions: Floats) -> tuple[Floats, Floats]:
    """Returns a root of the covariances of the sets' cells, and the cells that one more id adds."""
    sizes = np.minimum(regions @ holds.T, grid.capacity)
    smaller = np.minimum(sizes[:, :, None], sizes[:, None, :])
    shared = np.minimum(np.einsum("gr,ir,jr->gij", regions, holds, holds), smaller)
    either = sizes[:, :, None] + sizes[:, None, :] - shared
    chances = grid.cell_chances
    slopes = grid.buckets * np.exp(-np.minimum(sizes[..., None] * chances, 100.0)) @ chances
    near = max(int(np.count_nonzero(chances * sizes.max(initial=0) > _FAINT**0.5)), 1)
    untouched = np.exp(-np.minimum(either[..., None] * chances[:near], 100.0))
    independent = (untouched * -np.expm1(-shared[..., None] * chances[:near])).sum(axis=3)
    # In the deep levels hardly any ids collide, so the first two terms of the series are enough.
    deep = chances[near:]
    independent += shared * (deep.sum() - (either + shared / 2) * (deep @ deep))
    competition = shared * slopes[:, :, None] * slopes[:, None, :]
    weights, axes = np.linalg.eigh(grid.buckets * independent - competition)
    return axes * np.sqrt(np.maximum(weights, 0.0))[:, None, :], slopes
