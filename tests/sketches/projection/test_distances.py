import math

import numpy as np
import pytest

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.privacy.vector_noise import GAUSSIAN, VectorNoise
from dpsketch_beam.sketches.projection import (
    FjltProjection,
    GaussianProjection,
    SjltSketch,
    inner_product,
    plan_projection,
    squared_distance,
    squared_norm,
)
from tests.tolerances import assert_covers, assert_mean

TRIALS = 400
X, Y = np.random.default_rng(0).normal(0, 4, (2, 100))


@pytest.fixture
def quick_noise(monkeypatch):
    """The same distributions from NumPy. OpenDP's draws have tests of their own."""
    random = np.random.default_rng(0)

    def draw_onto(noise, exact):
        draw = random.normal if noise.mechanism == GAUSSIAN else random.laplace
        return draw(np.array(exact, float), noise.scale)

    monkeypatch.setattr(VectorNoise, "draw_onto", draw_onto)


def sjlt(seed, dimension=64, sparsity=4):
    def publish(vector, *privacy):
        sketch = SjltSketch(dimension, sparsity, seed=seed)
        sketch.add_vector(vector)
        return sketch.publish(*privacy)

    return publish


PUBLISHERS = {
    "sjlt": sjlt,
    "gaussian": lambda seed: GaussianProjection(100, dimension=64, seed=seed).publish,
    "fjlt": lambda seed: FjltProjection(100, dimension=64, seed=seed).publish,
    "input": lambda seed: FjltProjection(100, dimension=64, seed=seed, noise="input").publish,
}


def assert_calibrated(estimates, truth):
    values = np.array([each.value for each in estimates])
    variance = np.mean([each.std_error**2 for each in estimates])
    assert_mean(values, truth, math.sqrt(variance))
    # Squared errors spread by under twice their mean.
    assert_mean((values - truth) ** 2, variance, 2 * variance)
    assert_covers(estimates, truth)
    assert all(each.low <= each.value <= each.high for each in estimates)


@pytest.mark.usefixtures("quick_noise")
@pytest.mark.parametrize("name", PUBLISHERS)
def test_estimates_are_unbiased_and_know_their_error(name):
    apart, same, products, sums = [], [], [], []
    for seed in range(TRIALS):
        publish = PUBLISHERS[name](seed)
        x, y, x_again = publish(X, 1.0), publish(Y, 2.0), publish(X, 1.0, 1e-6)
        apart.append(squared_distance(x, y))
        same.append(squared_distance(x, x_again))
        products.append(inner_product(x_again, y))
        x_again.merge(y)
        sums.append(squared_norm(x_again))
    assert_calibrated(apart, (X - Y) @ (X - Y))
    assert_calibrated(same, 0)
    assert_calibrated(products, X @ Y)
    assert_calibrated(sums, (X + Y) @ (X + Y))


def test_equal_vectors_are_at_distance_zero_under_real_noise():
    estimates = [squared_distance(sjlt(0)(X, 1.0), sjlt(0)(X, 1.0)) for _ in range(100)]
    assert_calibrated(estimates, 0)
    assert min(each.value for each in estimates) < 0


@pytest.mark.usefixtures("quick_noise")
@pytest.mark.parametrize(("features", "sparsity"), [(11, 1), (3, 4)])
def test_intervals_cover_when_the_error_is_a_rare_collision(features, sparsity):
    vector = np.full(features, 1e4)
    estimates = [squared_norm(sjlt(seed, 256, sparsity)(vector, 1.0)) for seed in range(TRIALS)]
    assert_covers(estimates, vector @ vector)


@pytest.mark.parametrize("measure", [squared_distance, inner_product])
def test_shared_noise_is_refused(measure):
    x, total = sjlt(0)(X, 1.0), sjlt(0)(Y, 1.0)
    total.merge(x)
    for other in (x, x.copy(), total):
        with pytest.raises(MismatchError, match="given twice"):
            measure(x, other)


def test_only_matching_published_projections_compare():
    x = sjlt(0)(X, 1.0)
    for other, message in (
        (sjlt(1)(X, 1.0), "seed"),
        (sjlt(0, 32)(X, 1.0), "dimension"),
        (PUBLISHERS["fjlt"](0)(X, 1.0), "projection"),
        (SjltSketch(64), "raw sketch"),
    ):
        with pytest.raises(MismatchError, match=message):
            squared_distance(x, other)
    with pytest.raises(MismatchError, match="raw sketch"):
        squared_norm(SjltSketch())


def test_a_distance_carries_both_guarantees():
    guarantee = squared_distance(sjlt(0)(X, 1.0), sjlt(0)(Y, 0.5)).guarantee
    assert (guarantee.epsilon, len(guarantee.assumptions)) == (1.5, 1)


def test_the_plan_follows_lemma_4_3():
    def std_error(dimension):
        second, fourth = 2 * 3.0**2, 24 * 3.0**4
        noise = 8 * second * 1e4 + 2 * dimension * (fourth + second**2)
        return math.sqrt(2 * 1e4**2 / dimension + noise)

    plan = plan_projection(1e4, epsilon=1.0, l1_bound=3.0)
    assert (plan.sparsity, plan.mechanism) == (1, "laplace")
    assert plan.dimension == min((2**bits for bits in range(4, 15)), key=std_error)
    assert plan.std_error == pytest.approx(std_error(plan.dimension), rel=0.003)


def test_the_plan_takes_sparsity_when_noise_hardly_matters():
    plan = plan_projection(1e9, epsilon=1.0, max_dimension=1000)
    assert (plan.dimension, plan.sparsity) == (512, 8)
    with pytest.raises(DpSketchError, match="squared_distance"):
        plan_projection(0, epsilon=1.0)
