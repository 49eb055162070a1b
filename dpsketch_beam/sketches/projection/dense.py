"""Projections that publish one dense vector at a time (Stausholm Nielsen, 2021, section 4.5)."""

import math

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.budget import lone_budget
from dpsketch_beam.privacy.parameters import check_delta
from dpsketch_beam.privacy.vector_noise import Sensitivity, VectorNoise, noise_for_group
from dpsketch_beam.sketches.projection.clipping import Clipping
from dpsketch_beam.sketches.projection.error_model import NoiseMoments
from dpsketch_beam.sketches.projection.fixed_point import (
    FixedPoint,
    Reals,
    Steps,
    Values,
    value_array,
)
from dpsketch_beam.sketches.projection.matrices import (
    FjltMatrix,
    GaussianMatrix,
    apply_exactly,
    column_norms,
)
from dpsketch_beam.sketches.projection.published import PublishedProjection
from dpsketch_beam.sketches.projection.shape import (
    FJLT,
    FJLT_INPUT_NOISE,
    GAUSSIAN,
    Geometry,
    dense_shape,
)

# 1 GiB of floats.
_MAX_STORED_ENTRIES = 2**27
_FJLT_BY_NOISE = {"output": FJLT, "input": FJLT_INPUT_NOISE}


class _DenseProjection:
    """Holds a public matrix and no data. Building one reads every entry, so reuse it."""

    def __init__(
        self, shape: Geometry, l1_bound: float, kind: type[GaussianMatrix | FjltMatrix]
    ) -> None:
        self._shape = shape
        self._fixed = FixedPoint(l1_bound)
        self._matrix = kind(shape)
        self._norms = column_norms(self._matrix)

    def publish(
        self, vector: Values, epsilon: float, delta: float | None = None
    ) -> PublishedProjection:
        """Spend epsilon on a projection of the vector. Each call spends it again.

        One id must change the vector by at most `l1_bound`, in L1 norm. A delta is spent only if
        Gaussian noise then has a lower variance than Laplace noise.
        """
        delta = 0.0 if delta is None else check_delta(delta)
        noise, guarantee = noise_for_group(self._sensitivity, delta, lone_budget(epsilon))
        values = value_array(vector)
        if len(values) != self._shape.input_dimension:
            raise DpSketchError(
                f"the vector has {len(values):,} entries, but input_dimension is "
                f"{self._shape.input_dimension:,}. Make them equal."
            )
        coordinates, moments = self._draw_coordinates(self._fixed.to_steps(values), noise)
        return PublishedProjection(
            self._shape, coordinates, moments, Clipping.PROMISED.stated_in(guarantee, self._fixed)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._settings()})"

    def _settings(self) -> str:
        _, dimension, _, inputs, seed = self._shape
        return f"{inputs}, dimension={dimension}, l1_bound={self._fixed.l1_bound!r}, seed={seed}"

    @property
    def _sensitivity(self) -> Sensitivity:
        steps = self._fixed.steps_per_id
        if self._shape.projection == FJLT_INPUT_NOISE:
            return Sensitivity(steps, steps)
        l1, squared_l2, _ = self._norms
        return Sensitivity(steps * l1, steps * math.sqrt(squared_l2))

    def _draw_coordinates(self, steps: Steps, noise: VectorNoise) -> tuple[Reals, NoiseMoments]:
        unit = self._fixed.step * self._matrix.unit
        moments = NoiseMoments.of(noise, unit)
        if self._shape.projection != FJLT_INPUT_NOISE:
            return noise.draw_onto(apply_exactly(self._matrix, steps)) * unit, moments
        # The noisy vector is already private, so rounding in its projection is harmless.
        coordinates = self._matrix.apply(noise.draw_onto(steps.tolist())[None])[0] * unit
        gain = self._norms.sum_of_squares / self._shape.dimension
        cumulant_gain = gain * self._norms.sum_of_squares / self._shape.input_dimension
        return coordinates, NoiseMoments(moments.variance * gain, moments.cumulant * cumulant_gain)


class GaussianProjection(_DenseProjection):
    """Independent, nearly normal entries, with noise on the output: the classical baseline."""

    def __init__(
        self, input_dimension: int, *, dimension: int = 1024, l1_bound: float = 1.0, seed: int = 0
    ) -> None:
        shape = dense_shape(GAUSSIAN, dimension, input_dimension, seed)
        if shape.dimension * shape.input_dimension > _MAX_STORED_ENTRIES:
            raise DpSketchError(
                f"a Gaussian matrix of {dimension:,} by {input_dimension:,} is past the limit of "
                f"{_MAX_STORED_ENTRIES:,} entries. Use FjltProjection or SjltSketch."
            )
        super().__init__(shape, l1_bound, GaussianMatrix)


class FjltProjection(_DenseProjection):
    """The fast Johnson-Lindenstrauss transform, with `noise` on its "output" or its "input".

    Output noise follows the matrix's exact sensitivity. Input noise grows with `input_dimension`.
    """

    def __init__(
        self,
        input_dimension: int,
        *,
        dimension: int = 1024,
        l1_bound: float = 1.0,
        seed: int = 0,
        noise: str = "output",
    ) -> None:
        if noise not in _FJLT_BY_NOISE:
            raise DpSketchError(f"noise must be 'output' or 'input', not {noise!r}.")
        self._noise_place = noise
        shape = dense_shape(_FJLT_BY_NOISE[noise], dimension, input_dimension, seed)
        super().__init__(shape, l1_bound, FjltMatrix)

    def _settings(self) -> str:
        return f"{super()._settings()}, noise={self._noise_place!r}"
