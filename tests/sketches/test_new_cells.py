"""Counts of the ids that each window sees first."""

import itertools

import numpy as np
import pytest

from dpsketch_beam import KorSketch
from dpsketch_beam.privacy.integer_noise import laplace_noise
from dpsketch_beam.sketches.kor.new_cells import new_figures_from_noisy
from tests.tolerances import assert_chance_at_least, assert_chance_at_most, assert_mean


@pytest.mark.parametrize(
    ("buckets", "epsilon", "first", "daily"),
    [(2**20, 0.1, 1000, 200), (256, 1e6, 500, 500), (1024, 1.0, 20_000, 1000), (64, 1e6, 5000, 40)],
)
def test_intervals_cover_and_are_not_wide(buckets, epsilon, first, daily):
    noise, later = laplace_noise(epsilon, 2), []
    edges = [0, *range(first, first + 11 * daily, daily)]
    for trial in range(100):
        sketch, cells = KorSketch(buckets, seed=trial), [0]
        for start, end in itertools.pairwise(edges):
            sketch.update(np.arange(start, end))
            cells.append(len(sketch._touched))
        new = np.diff(cells) + noise.draw(11)
        before, draws = np.cumsum(new)[:-1], np.arange(1, 11)
        figures = new_figures_from_noisy(
            sketch._grid, before, draws, new[1:], noise.variance, noise.reach
        )
        later += figures.estimates(None)
    assert_chance_at_least(sum(at.low <= daily <= at.high for at in later), len(later), 0.93)
    if buckets > 64:  # There, half of the days touch no new cell.
        close = sum(abs(at.value - daily) < (at.high - at.low) / 8 for at in later)
        assert_chance_at_most(close, len(later), 0.6)
        assert_mean(
            [at.value for at in later], daily, 1.5 * np.mean([at.std_error for at in later])
        )
