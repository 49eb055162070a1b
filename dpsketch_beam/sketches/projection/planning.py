"""Choosing an SJLT sketch's dimension and sparsity before any data is seen."""

import dataclasses
import math

from dpsketch_beam.privacy.parameters import (
    check_delta,
    check_epsilon,
    check_integer,
    check_positive,
)
from dpsketch_beam.privacy.vector_noise import choose_noise
from dpsketch_beam.sketches.projection.error_model import NoiseMoments, norm_variance
from dpsketch_beam.sketches.projection.shape import MAX_DIMENSION, MIN_DIMENSION
from dpsketch_beam.sketches.projection.sjlt import SjltSketch

_SPARSITIES = (1, 2, 4, 8)
# Sparsity never lowers the variance, but it softens collisions. It is worth this much more error.
_PRICE_OF_SPARSITY = 1.1


@dataclasses.dataclass(frozen=True)
class ProjectionPlan:
    """Settings for `SjltSketch`, and the standard error of a squared distance under them."""

    dimension: int
    sparsity: int
    mechanism: str
    std_error: float


def plan_projection(
    squared_distance: float,
    *,
    epsilon: float,
    delta: float | None = None,
    l1_bound: float = 1.0,
    max_dimension: int = 16_384,
) -> ProjectionPlan:
    """The settings that best measure a squared distance of about this size between two sketches.

    More coordinates distort less but each carries noise, so the best number grows with the
    distance. Take that from public knowledge or an earlier release, never from the raw data.
    """
    distance = check_positive(squared_distance, "squared_distance")
    epsilon = check_epsilon(epsilon)
    delta = 0.0 if delta is None else check_delta(delta)
    most = check_integer(max_dimension, "max_dimension", MIN_DIMENSION, MAX_DIMENSION)

    def plan(dimension: int, sparsity: int) -> ProjectionPlan:
        sketch = SjltSketch(dimension, sparsity, l1_bound)
        noise = choose_noise(sketch._sensitivity, epsilon, delta)
        moments = NoiseMoments.of(noise, sketch._cell_unit)
        variance = norm_variance(sketch._shape, moments.plus(moments)).at(distance)
        return ProjectionPlan(dimension, sparsity, noise.mechanism, math.sqrt(variance))

    dimensions = [2**bits for bits in range(most.bit_length()) if 2**bits >= MIN_DIMENSION]
    plans = [
        min((plan(dimension, sparsity) for dimension in dimensions), key=lambda p: p.std_error)
        for sparsity in _SPARSITIES
    ]
    least = min(each.std_error for each in plans)
    return [each for each in plans if each.std_error <= _PRICE_OF_SPARSITY * least][-1]
