"""Geometry from published projections. It only post-processes, so it spends nothing."""

from dpsketch_beam.privacy.guarantee import combined
from dpsketch_beam.sketches.base import check_combinable
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.projection.error_model import estimate_norm, estimate_product
from dpsketch_beam.sketches.projection.published import PublishedProjection


def squared_norm(sketch: PublishedProjection) -> Estimate:
    """The vector's squared Euclidean norm. Unbiased, so it can be negative."""
    check_combinable([sketch], PublishedProjection)
    return sketch.estimate()


def squared_distance(a: PublishedProjection, b: PublishedProjection) -> Estimate:
    """The squared Euclidean distance between two vectors. Unbiased, so it can be negative.

    Sketches that share a release are refused: its noise would cancel, yet still be subtracted.
    """
    check_combinable([a, b], PublishedProjection)
    return estimate_norm(
        a._shape,
        a._coordinates - b._coordinates,
        a._noise.plus(b._noise),
        combined([a.guarantee, b.guarantee]),
    )


def inner_product(a: PublishedProjection, b: PublishedProjection) -> Estimate:
    """The unbiased inner product of two vectors, whose sketches must not share a release."""
    check_combinable([a, b], PublishedProjection)
    return estimate_product(
        a._shape,
        (a._coordinates, a._noise),
        (b._coordinates, b._noise),
        combined([a.guarantee, b.guarantee]),
    )
