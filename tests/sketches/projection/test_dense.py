import math

import mmh3
import numpy as np
import pytest
from scipy import linalg

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.projection import FjltProjection, GaussianProjection
from dpsketch_beam.sketches.projection.matrices import apply_exactly

ROWS, SEED = 16, 5


def schema_hash(number):
    return mmh3.hash64(number.to_bytes(8, "little", signed=True), SEED ^ 0x9E3779B9, signed=False)[
        1
    ]


def bell(number):
    return schema_hash(number).bit_count() - 32


def schema_matrix(kind, width):
    """Straight from projection.proto, in integers."""
    if kind is GaussianProjection:
        return np.array([[bell(i * width + j) for j in range(width)] for i in range(ROWS)])
    padded = 2 ** math.ceil(math.log2(width))
    sampler = np.zeros((ROWS, padded), int)
    for term in range(64 * ROWS):
        sampler[term // 64, schema_hash(2 * term + 1) % padded] += bell(2 * term)
    signs = [(-1) ** schema_hash(-1 - j) for j in range(width)]
    return (sampler @ linalg.hadamard(padded))[:, :width] * signs


@pytest.mark.parametrize("kind", [GaussianProjection, FjltProjection])
@pytest.mark.parametrize("width", [1, 20, 1100])
def test_the_matrix_and_its_sensitivity_are_exactly_the_schema_s(kind, width):
    projection = kind(width, dimension=ROWS, seed=SEED)
    matrix = schema_matrix(kind, width)
    steps = np.random.default_rng(0).integers(1 - 2**62, 2**62, width)
    exact = matrix.astype(object) @ steps.astype(object)
    assert apply_exactly(projection._matrix, steps) == exact.tolist()

    per_id = projection._fixed.steps_per_id
    assert per_id >= 2**30 + width
    assert projection._sensitivity.l1 == per_id * np.linalg.norm(matrix, 1)
    widest = np.linalg.norm(matrix, axis=0).max()
    assert projection._sensitivity.l2 == pytest.approx(per_id * widest, rel=1e-14)


def test_the_guarantee_states_the_promise_and_the_delta():
    guarantee = FjltProjection(8, dimension=64, l1_bound=2).publish(np.ones(8), 1.0, 1e-6).guarantee
    assert guarantee.delta == 1e-6
    assert "at most 2 " in guarantee.assumptions[0]


def test_input_noise_is_laplace_at_the_bound():
    projection = FjltProjection(64, dimension=ROWS, l1_bound=3, seed=SEED, noise="input")
    gain = np.sum(schema_matrix(FjltProjection, 64) ** 2) / (16 * 64 * ROWS) / ROWS
    published = projection.publish(np.ones(64), 1.0, 1e-6)
    assert published.noise_variance == pytest.approx(2 * 3**2 * gain, rel=0.003)
    assert published.guarantee.delta == 0


@pytest.mark.parametrize(
    ("vector", "message"),
    [([1, 2], "input_dimension"), ([1, 2, math.nan], "NaN"), ([1, 2, 1e20], "overflow")],
)
def test_bad_vectors_are_refused(vector, message):
    with pytest.raises(DpSketchError, match=message):
        GaussianProjection(3, dimension=16).publish(vector, 1.0)


def test_bad_settings_are_refused():
    with pytest.raises(DpSketchError, match="noise must be"):
        FjltProjection(8, noise="both")
    with pytest.raises(DpSketchError, match="past the limit"):
        GaussianProjection(2**20)
