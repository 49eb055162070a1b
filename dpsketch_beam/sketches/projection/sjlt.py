"""The sparser Johnson-Lindenstrauss transform (Stausholm Nielsen, 2021, section 4.6)."""

import math
from typing import Any, Self, cast

from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.hashing.ids import Id
from dpsketch_beam.privacy.budget import GroupBudget, lone_budget
from dpsketch_beam.privacy.parameters import check_delta, check_fraction
from dpsketch_beam.privacy.threshold import spend_on_threshold
from dpsketch_beam.privacy.vector_noise import (
    Sensitivity,
    choose_noise,
    epsilon_after_threshold,
    noise_for_group,
)
from dpsketch_beam.sketches.base import RawSketch, always_shown
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.projection.cells import ProjectionCells
from dpsketch_beam.sketches.projection.clipping import Clipping
from dpsketch_beam.sketches.projection.error_model import NoiseMoments
from dpsketch_beam.sketches.projection.features import paired_runs, vector_entries
from dpsketch_beam.sketches.projection.fixed_point import FixedPoint, Steps, Values
from dpsketch_beam.sketches.projection.published import PublishedProjection
from dpsketch_beam.sketches.projection.shape import read_shape, sparse_shape
from dpsketch_beam.wire import projection_pb2
from dpsketch_beam.wire.envelope import corrupt


class SjltSketch(RawSketch):
    """A vector over any features, projected to `dimension` coordinates. Merging adds vectors.

    `l1_bound` is the most that one id contributes, as a sum of absolute values. This class sees no
    ids, so that is a promise, which the guarantee states. `BuildVectorSketch` enforces it.

    A feature adds its value to one cell in each of `sparsity` blocks. However features repeat or
    collide, an id therefore moves each block by at most its own steps, in L1 and so in L2 norm.
    """

    _measure = "squared_norm"
    _family = "projection"

    def __init__(
        self, dimension: int = 1024, sparsity: int = 4, l1_bound: float = 1.0, *, seed: int = 0
    ) -> None:
        self._shape = sparse_shape(dimension, sparsity, seed)
        self._fixed = FixedPoint(l1_bound)
        self._cells = ProjectionCells(self._shape.dimension, self._shape.sparsity)
        self._origins = set()
        self._clipping: Clipping = Clipping.PROMISED

    @property
    def parameters(self) -> dict[str, Any]:
        _, dimension, sparsity, _, seed = self._shape
        bound = self._fixed.l1_bound
        return {"dimension": dimension, "sparsity": sparsity, "l1_bound": bound, "seed": seed}

    def add(self, feature: Id, value: float = 1.0) -> None:
        """Add to one feature: an integer, text or bytes."""
        self.update([feature], [value])

    def update(self, features: Ids, values: Values) -> None:
        """Add a value to each feature. After an error the sketch is as it was."""
        cells = self._cells.copy()
        holds_data = False
        for hashes, run in paired_runs(features, values, self._shape.seed):
            if not cells.add(hashes, self._fixed.to_steps(run)):
                raise self._fixed.overflow_error()
            holds_data = True
        self._cells, self._clipping = cells, Clipping.PROMISED
        if holds_data:
            self._mark_as_holding_data()

    def add_vector(self, vector: Any) -> None:
        """Add a mapping of features to values, or a dense or SciPy sparse vector, by position."""
        self.update(*vector_entries(vector))

    def publish(self, epsilon: float, delta: float | None = None) -> PublishedProjection:
        """Spend epsilon on a sketch that is safe to hand out. Each call spends it again.

        A delta is spent only if Gaussian noise then has a lower variance than Laplace noise.
        """
        delta = None if delta is None else check_delta(delta)
        return always_shown(self._draw_published(lone_budget(epsilon), delta))

    def private_estimate(self, epsilon: float) -> Estimate:
        """Spend epsilon on the vector's squared norm. Each call spends it again."""
        return self.publish(epsilon).estimate()

    def nonprivate_estimate(self) -> float:
        """The squared norm with no noise and no guarantee. For testing; never release it."""
        coordinates = self._cells.totals() * self._cell_unit
        return float(coordinates @ coordinates)

    def copy(self) -> Self:
        twin = super().copy()
        twin._clipping = self._clipping
        return twin

    @property
    def _cell_unit(self) -> float:
        return self._fixed.step / math.sqrt(self._shape.sparsity)

    @property
    def _sensitivity(self) -> Sensitivity:
        steps, blocks = self._fixed.steps_per_id, self._shape.sparsity
        return Sensitivity(steps * blocks, steps * math.sqrt(blocks))

    def _least_ids(self) -> int:
        """The fewest ids that could have filled the cells. One id changes that by at most 1."""
        return -(-sum(map(abs, self._cells.totals().tolist())) // self._sensitivity.l1)

    def _check_budget(self, budget: GroupBudget) -> None:
        choose_noise(self._sensitivity, epsilon_after_threshold(budget)).check_drawable()

    def _check_publishing(self, noise_delta: float | None = None) -> None:
        if noise_delta is not None:
            check_fraction(noise_delta, "noise_delta")

    def _draw_estimate(self, budget: GroupBudget) -> Estimate | None:
        published = self._draw_published(budget)
        return None if published is None else published.estimate()

    def _draw_published(
        self, budget: GroupBudget, noise_delta: float | None = None
    ) -> PublishedProjection | None:
        # Whatever can fail does so before the data decides whether the group shows.
        self._check_publishing(noise_delta)
        noise, guarantee = noise_for_group(self._sensitivity, noise_delta or 0.0, budget)
        noise.check_drawable()
        if budget.delta and spend_on_threshold(self._least_ids(), budget) is None:
            return None
        guarantee = self._clipping.stated_in(guarantee, self._fixed)
        coordinates = noise.draw_onto(self._cells.totals().tolist()) * self._cell_unit
        moments = NoiseMoments.of(noise, self._cell_unit)
        return PublishedProjection(self._shape, coordinates, moments, guarantee)

    def _add_steps(self, hashes: Hashes, amounts: Steps) -> None:
        if not self._cells.add(hashes, amounts):
            raise self._fixed.overflow_error()
        self._clipping = Clipping.PROMISED
        self._mark_as_holding_data()

    def _empty(self) -> Self:
        # It stands in for a group with no data, whose guarantee must read like any other's.
        empty = type(self)(**self.parameters)
        empty._clipping = self._clipping
        return empty

    def _unvouched(self) -> Self:
        return type(self)(**self.parameters)

    def _absorb(self, other: Self) -> None:
        if not self._cells.merge(other._cells):
            raise self._fixed.overflow_error()
        # An id may be in both. Empty parts count too: the guarantee must not depend on the data.
        self._clipping = min(self._clipping, other._clipping, Clipping.CLIPPED_IN_PARTS)

    def _contents(self) -> bytes:
        return self._cells.totals().tobytes()

    def _write(self, message: projection_pb2.RawProjection) -> None:
        self._shape.write(message.shape)
        message.l1_bound = self._fixed.l1_bound
        message.zlib_cells = self._cells.pack()
        message.clipping = cast(Any, self._clipping.value)

    @classmethod
    def _read(cls, message: projection_pb2.RawProjection) -> Self:
        # Any other kind has sparsity 0, which the constructor refuses.
        shape = read_shape(message.shape)
        sketch = cls(shape.dimension, shape.sparsity, message.l1_bound, seed=shape.seed)
        sketch._cells.unpack(message.zlib_cells)
        if not min(Clipping) <= message.clipping <= max(Clipping):
            raise corrupt("the kind of clipping is unknown")
        sketch._clipping = Clipping(message.clipping)
        return sketch
