import numpy as np
import pytest

from dpsketch_beam.sketches.projection.clipping import clip
from dpsketch_beam.sketches.projection.fixed_point import FixedPoint


def vectors(owners, features, values, fixed):
    kept, steps = clip(owners, features.astype(np.uint64), values, fixed)
    return dict(zip(zip(owners[kept], features[kept], strict=True), steps.tolist(), strict=True))


@pytest.mark.parametrize("bound", [1e-30, 0.1, 3.0, 1e30])
@pytest.mark.parametrize("size", [1e40, 1.7e308])
def test_a_long_vector_ends_just_within_the_bound(bound, size):
    random, fixed = np.random.default_rng(0), FixedPoint(bound)
    owners, features = random.integers(0, 20, 5000), random.integers(0, 100, 5000)
    clipped = vectors(owners, features, random.uniform(-1, 1, 5000) * size, fixed)
    for owner in range(20):
        length = sum(abs(steps) for (whose, _), steps in clipped.items() if whose == owner)
        assert bound / fixed.step - 101 < length <= bound / fixed.step


def test_an_owner_s_vector_depends_on_neither_order_nor_other_owners():
    random, fixed = np.random.default_rng(1), FixedPoint(1e6)
    owners, features = random.integers(0, 2, 400), random.integers(0, 3, 400)
    # Large values that cancel make a float sum depend on its order.
    values = np.concatenate([random.normal(size=200), np.repeat([1e17, -1e17], 100)])
    owners[300:], features[300:] = owners[200:300], features[200:300]
    alone = random.permutation(np.flatnonzero(owners == 1))
    of_one = vectors(owners[alone], features[alone], values[alone], fixed)
    assert of_one.items() < vectors(owners, features, values, fixed).items()
