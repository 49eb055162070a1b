"""The tree's privacy argument, checked on the nodes that it really draws."""

import math
import pickle

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.privacy import tree_noise
from dpsketch_beam.privacy.noise import laplace_variance
from dpsketch_beam.privacy.tree_noise import TreeNoise
from tests.tolerances import assert_chance_at_most, assert_mean

HORIZONS = [1, 2, 7, 30, 64, 365, 1500]


def nodes_of_prefixes(monkeypatch, horizon):
    """(The set of draws in each prefix's noise, the sensitivity that they were drawn for)."""
    stated = []

    def draw_marker(epsilon, sensitivity):
        stated.append(sensitivity)
        return 1 << len(stated) - 1

    monkeypatch.setattr(tree_noise, "draw_laplace", draw_marker)
    tree = TreeNoise(1.0, horizon)
    sums = [tree.draw_next() for _ in range(horizon)]
    (sensitivity,) = set(stated)
    return [{at for at in range(horizon) if total >> at & 1} for total in sums], sensitivity


@pytest.mark.parametrize("horizon", HORIZONS)
def test_moving_one_increment_shifts_the_nodes_by_at_most_the_sensitivity(monkeypatch, horizon):
    prefixes, sensitivity = nodes_of_prefixes(monkeypatch, horizon)
    uses = np.zeros((horizon, horizon))
    for prefix, nodes in enumerate(prefixes):
        uses[prefix, list(nodes)] = 1
    # Column t: the change to the draws that hides one more cell from period t on.
    shifts = np.linalg.solve(uses, np.tril(np.ones((horizon, horizon))))
    assert np.allclose(shifts, shifts.round())
    assert 2 * np.abs(shifts.round()).sum(axis=0).max() <= sensitivity


@pytest.mark.parametrize("horizon", HORIZONS)
def test_the_stated_variance_counts_the_draws(monkeypatch, horizon):
    prefixes, sensitivity = nodes_of_prefixes(monkeypatch, horizon)
    tree = TreeNoise(1.0, horizon)
    assert [tree.variance(prefix + 1) for prefix in range(horizon)] == pytest.approx(
        [len(nodes) * laplace_variance(1.0, sensitivity) for nodes in prefixes]
    )


def test_removing_an_id_changes_the_increments_by_at_most_two():
    rng = np.random.default_rng(0)
    days = [set(rng.integers(0, 60, 10).tolist()) for _ in range(12)]

    def increments(without):
        sketch, touched = dps.KorSketch(16), [0]
        for ids in days:
            sketch.update([id for id in ids if id != without])
            touched.append(len(sketch._touched))
        return np.diff(touched)

    assert max(np.abs(increments(None) - increments(id)).sum() for id in range(60)) == 2


def test_real_noise_is_centred_and_fresh():
    draws = [TreeNoise(1.0, 1).draw_next() for _ in range(500)]
    assert_mean(draws, 0, math.sqrt(TreeNoise(1.0, 1).variance(1)))
    assert len(set(draws)) > 5


def test_a_lone_id_passes_a_threshold_within_delta():
    horizon, delta, runs = 5, 0.05, 400

    def ever_passes():
        tree = TreeNoise(1.0, horizon)
        return any(1 + tree.draw_next() > tree.threshold(at + 1, delta) for at in range(horizon))

    assert_chance_at_most(sum(ever_passes() for _ in range(runs)), runs, delta / math.e)


def test_a_restored_tree_repeats_the_next_values():
    tree = TreeNoise(0.01, 100)
    tree.draw_next()
    restored = pickle.loads(pickle.dumps(tree))
    assert all(tree.draw_next() == restored.draw_next() for _ in range(32))
