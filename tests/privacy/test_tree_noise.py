"""The tree's privacy argument, checked on the nodes that it really draws."""

import dataclasses
import itertools
import math

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.request import Measure
from tests.plans import gaussian_delta, plan_for
from tests.tolerances import assert_chance_at_most, assert_mean

HORIZONS = [1, 2, 7, 30, 64, 365, 1500]


def tree_for(horizon, noise="laplace"):
    plan = plan_for(1.0, 1e-6, windows=horizon, measure=Measure.TOTAL, noise=noise)
    return TreeNoise(plan.tree, plan.budget.noise)


def nodes_of_prefixes(monkeypatch, tree):
    """The set of draws in each prefix's noise."""
    markers, horizon = (1 << node for node in itertools.count()), tree.shape.horizon
    monkeypatch.setattr(
        IntegerNoise, "draw", lambda _, count: list(itertools.islice(markers, count))
    )
    sums = [tree.draw_next() for _ in range(horizon)]
    return [{at for at in range(horizon) if total >> at & 1} for total in sums]


@pytest.mark.parametrize("noise", ["laplace", "gaussian"])
@pytest.mark.parametrize("horizon", HORIZONS)
def test_moving_one_increment_costs_no_more_than_the_budget(monkeypatch, horizon, noise):
    tree = tree_for(horizon, noise)
    prefixes = nodes_of_prefixes(monkeypatch, tree)
    uses = np.zeros((horizon, horizon))
    for prefix, nodes in enumerate(prefixes):
        uses[prefix, list(nodes)] = 1
    # Column t: the change to the draws that hides one more cell from period t on.
    shifts = np.linalg.solve(uses, np.tril(np.ones((horizon, horizon))))
    assert np.allclose(shifts, shifts.round())
    assert set(shifts.round().flat) <= {0, 1}
    moved, scale = 2 * shifts.round().sum(axis=0).max(), tree.node_noise.scale
    assert moved <= scale if noise == "laplace" else gaussian_delta(scale, int(moved), 1) <= 1e-6


@pytest.mark.parametrize("horizon", HORIZONS)
def test_the_stated_variance_counts_the_draws(monkeypatch, horizon):
    tree = tree_for(horizon)
    prefixes = nodes_of_prefixes(monkeypatch, tree)
    assert [tree.variance(prefix + 1) for prefix in range(horizon)] == pytest.approx(
        [len(nodes) * tree.node_noise.variance for nodes in prefixes]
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
    tree = tree_for(1)
    draws = [dataclasses.replace(tree, level_sums=[], ahead=[]).draw_next() for _ in range(500)]
    assert_mean(draws, 0, math.sqrt(tree.variance(1)))
    assert len(set(draws)) > 5


@pytest.mark.parametrize("noise", ["laplace", "gaussian"])
def test_a_lone_id_passes_a_threshold_within_delta(noise):
    horizon, delta, runs = 5, 0.05, 400
    model = tree_for(horizon, noise)

    def ever_passes():
        tree = TreeNoise(model.shape, model.node_noise)
        limits = (tree.threshold(at + 1, delta, 1.0) for at in range(horizon))
        return any(1 + tree.draw_next() > limit for limit in limits)

    assert_chance_at_most(sum(ever_passes() for _ in range(runs)), runs, delta / math.e)


def test_a_restored_total_repeats_the_next_values():
    gate = Gate(plan_for(0.01, windows=100, measure=Measure.TOTAL))
    total = gate.running_total(NO_KEY)
    total.draw_next(10_000)
    restored = gate.for_attempt().running_total(NO_KEY, total.saved())
    assert all(total.draw_next(10_000) == restored.draw_next(10_000) for _ in range(32))
