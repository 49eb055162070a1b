"""The public settings that fix a projection's matrix."""

from typing import Any, NamedTuple

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.parameters import check_integer
from dpsketch_beam.wire.envelope import corrupt
from dpsketch_beam.wire.projection_pb2 import ProjectionShape

SJLT, GAUSSIAN, FJLT, FJLT_INPUT_NOISE = "sjlt", "gaussian", "fjlt", "fjlt with input noise"
MIN_DIMENSION, MAX_DIMENSION = 16, 2**20
MAX_SPARSITY = 64
FJLT_TERMS_PER_ROW = 64

_ON_THE_WIRE = {
    SJLT: ProjectionShape.SJLT,
    GAUSSIAN: ProjectionShape.GAUSSIAN,
    FJLT: ProjectionShape.FJLT,
    FJLT_INPUT_NOISE: ProjectionShape.FJLT_INPUT_NOISE,
}


class Geometry(NamedTuple):
    """The thesis's k, s and u are `dimension`, `sparsity` and `input_dimension`; 0 where unused."""

    projection: str
    dimension: int
    sparsity: int
    input_dimension: int
    seed: int

    @property
    def parameters(self) -> dict[str, Any]:
        unused = "input_dimension" if self.projection == SJLT else "sparsity"
        return {name: value for name, value in self._asdict().items() if name != unused}

    @property
    def distortion(self) -> float:
        """At most the variance of a unit vector's squared norm, over the choice of seed."""
        fast = self.projection in (FJLT, FJLT_INPUT_NOISE)
        return (2 + fast * 6 / FJLT_TERMS_PER_ROW) / self.dimension

    @property
    def noise_correlation(self) -> float:
        """How much the noise's energy varies, against independent noise on each coordinate."""
        if self.projection != FJLT_INPUT_NOISE:
            return 1.0
        return 1 + self.dimension / self.input_dimension

    def write(self, message: ProjectionShape) -> None:
        message.kind = _ON_THE_WIRE[self.projection]
        _, message.dimension, message.sparsity, message.input_dimension, message.seed = self


def sparse_shape(dimension: int, sparsity: int, seed: int) -> Geometry:
    dimension = check_integer(dimension, "dimension", MIN_DIMENSION, MAX_DIMENSION)
    sparsity = check_integer(sparsity, "sparsity", 1, min(MAX_SPARSITY, dimension))
    if dimension % sparsity:
        raise DpSketchError(
            f"dimension must be a multiple of sparsity ({sparsity}), not {dimension}. "
            f"Use {dimension + -dimension % sparsity}."
        )
    return Geometry(SJLT, dimension, sparsity, 0, _checked_seed(seed))


def dense_shape(projection: str, dimension: int, input_dimension: int, seed: int) -> Geometry:
    return Geometry(
        projection,
        check_integer(dimension, "dimension", MIN_DIMENSION, MAX_DIMENSION),
        0,
        check_integer(input_dimension, "input_dimension", 1, MAX_DIMENSION),
        _checked_seed(seed),
    )


def read_shape(message: ProjectionShape) -> Geometry:
    projection = next((name for name, code in _ON_THE_WIRE.items() if code == message.kind), None)
    if projection is None:
        raise corrupt("the kind of projection is unknown")
    if projection == SJLT:
        return sparse_shape(message.dimension, message.sparsity, message.seed)
    return dense_shape(projection, message.dimension, message.input_dimension, message.seed)


def _checked_seed(seed: int) -> int:
    return check_integer(seed, "seed", 0, 2**32 - 1)
