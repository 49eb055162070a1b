"""A projected vector with noise on it."""

from typing import Any, Self

import numpy as np

from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.base import PublishedSketch
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.projection.error_model import NoiseMoments, estimate_norm
from dpsketch_beam.sketches.projection.fixed_point import Reals
from dpsketch_beam.sketches.projection.shape import Geometry, read_shape
from dpsketch_beam.wire import projection_pb2
from dpsketch_beam.wire.envelope import corrupt

# Far above any real coordinate, and low enough that no fourth power overflows.
_LIMIT = 1e60


class PublishedProjection(PublishedSketch):
    """Comes from any projection's `publish`. `merge` gives a sketch of the sum of two vectors.

    Sketches of different epsilon, delta or `l1_bound` combine, since each carries its own noise.
    """

    _measure = "squared_norm"
    _family = "projection"

    def __init__(
        self, shape: Geometry, coordinates: Reals, noise: NoiseMoments, guarantee: Guarantee
    ) -> None:
        super().__init__(guarantee)
        self._shape = shape
        self._coordinates = coordinates
        self._noise = noise

    @property
    def parameters(self) -> dict[str, Any]:
        return self._shape.parameters

    @property
    def coordinates(self) -> Reals:
        """A copy of the noisy projection, in the units of the values."""
        return self._coordinates.copy()

    @property
    def noise_variance(self) -> float:
        """Of the noise on a coordinate."""
        return self._noise.variance

    def estimate(self) -> Estimate:
        """The vector's squared norm. Unbiased, so it can be negative. Spends nothing."""
        return estimate_norm(self._shape, self._coordinates, self._noise, self.guarantee)

    def _absorb(self, other: Self) -> None:
        self._coordinates = self._coordinates + other._coordinates
        self._noise = self._noise.plus(other._noise)

    def _contents(self) -> object:
        return self._coordinates.tobytes(), self._noise, self.guarantee

    def _write(self, message: projection_pb2.PublishedProjection) -> None:
        self._shape.write(message.shape)
        message.coordinates.extend(self._coordinates.tolist())
        message.noise_variance, message.noise_cumulant = self._noise

    @classmethod
    def _read(cls, message: projection_pb2.PublishedProjection, guarantee: Guarantee) -> Self:
        shape = read_shape(message.shape)
        if len(message.coordinates) != shape.dimension:
            raise corrupt(f"a projection does not hold its {shape.dimension:,} coordinates")
        coordinates = np.array(message.coordinates, np.float64)
        noise = NoiseMoments(message.noise_variance, message.noise_cumulant)
        if not (
            np.all(np.abs(coordinates) < _LIMIT)
            and 0 <= noise.variance < _LIMIT**2
            and 0 <= noise.cumulant < _LIMIT**4
        ):
            raise corrupt("a projection's coordinates or noise are out of range")
        return cls(shape, coordinates, noise, guarantee)
