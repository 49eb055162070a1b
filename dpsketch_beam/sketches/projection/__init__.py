"""Private random projections of real vectors, and the distances between them."""

from dpsketch_beam.sketches.projection.dense import FjltProjection, GaussianProjection
from dpsketch_beam.sketches.projection.distances import (
    inner_product,
    squared_distance,
    squared_norm,
)
from dpsketch_beam.sketches.projection.planning import plan_projection
from dpsketch_beam.sketches.projection.published import PublishedProjection
from dpsketch_beam.sketches.projection.sjlt import SjltSketch

__all__ = [
    "FjltProjection",
    "GaussianProjection",
    "PublishedProjection",
    "SjltSketch",
    "inner_product",
    "plan_projection",
    "squared_distance",
    "squared_norm",
]
