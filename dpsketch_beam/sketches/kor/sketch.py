"""The pre-sampled KOR sketch (Pagh and Stausholm, 2021, section 6)."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.hashes import Cells, cell_runs, cells_of, public_hashes
from dpsketch_beam.hashing.ids import Id
from dpsketch_beam.privacy.budget import GroupBudget, Share, lone_budget
from dpsketch_beam.privacy.threshold import spend_on_threshold
from dpsketch_beam.sketches.base import always_shown
from dpsketch_beam.sketches.cell_set import CellSet
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.id_sketch import IdSketch, checked_weights
from dpsketch_beam.sketches.kor.grid import LEVELS, checked_grid, read_grid
from dpsketch_beam.sketches.kor.published import PublishedKorSketch, checked_scheme, publish_cells
from dpsketch_beam.sketches.kor.touched_count import draw_estimates, finite_ids_for_count
from dpsketch_beam.wire import sketch_pb2

_NO_CELL = 2**32 - 1


class KorSketch(IdSketch):
    """Counts distinct ids under a public hash, to about 0.7 / sqrt(buckets) relative error.

    The paper tosses a coin for each occurrence and XORs it into the id's cell, so a touched cell
    ends as a fair coin. This sketch keeps only which cells were touched, and tosses when it is
    published: the same distribution, from a state that retries and duplicates cannot change.

    An id touches at most one cell, whatever the hash. Every guarantee here follows from that.
    """

    _family = "kor"

    def __init__(
        self, buckets: int = 4096, *, levels: int = LEVELS, seed: int = 0, weighted: bool = False
    ) -> None:
        self._grid = checked_grid(buckets, levels, seed, weighted)
        self._touched = CellSet(self._grid.cells)

    @property
    def parameters(self) -> dict[str, Any]:
        return self._grid._asdict()

    def add(self, value: Id, /, weight: float | None = None) -> None:
        if weight is None:
            buckets, levels, seed, _ = self._grid
            self._touched.add(kernel.cell_of_id(value, seed, buckets, levels))
        else:
            self.update([value], [weight])

    def update(self, ids: Ids, weights: ArrayLike | None = None) -> None:
        """Add ids. If one is invalid, some of those before it may have been added.

        A weight is a public function of the id, in (0, 1]. Of two for one id, the larger counts.
        """
        if weights is not None:
            self._add_rows(self._hash_rows(ids, weights))
            return
        for cells in cell_runs(ids, self._grid.seed, self._grid.buckets, self._grid.levels):
            self._touched.add_all(cells)

    def resized(self, buckets: int) -> Self:
        """Returns a sketch with fewer buckets, equal to the one that the same ids would have built.

        `buckets` must divide this sketch's. This sketch is left as it was.
        """
        grid = self._grid.resized(buckets)
        if grid == self._grid:
            return self.copy()
        smaller = object.__new__(type(self))
        smaller._grid, smaller._touched = grid, CellSet(grid.cells)
        # A bucket is the top of the hash, scaled, and a level is a whole number of buckets.
        divisor = np.uint32(self._grid.buckets // grid.buckets)
        smaller._touched.add_all(self._touched.cells() // divisor)
        return smaller

    def private_estimate(
        self, epsilon: float | None = None, *, budget: Share | None = None
    ) -> Estimate:
        """Spend epsilon, or a share of a `Budget`, on the number of distinct ids.

        Each call spends again.
        """
        return always_shown(self._draw_estimate(lone_budget(epsilon, budget)))

    def publish(
        self,
        epsilon: float | None = None,
        scheme: str = "presampled",
        *,
        budget: Share | None = None,
    ) -> PublishedKorSketch:
        """Spend epsilon, or a share of a `Budget`, on a sketch that is safe to hand out.

        Each call spends again.
        """
        checked_scheme(scheme)
        return always_shown(self._draw_published(lone_budget(epsilon, budget), scheme=scheme))

    def nonprivate_estimate(self) -> float:
        """Returns the estimate with no noise and no guarantee.

        It is for tests; never release it.
        """
        return finite_ids_for_count(self._grid, len(self._touched))

    def _draw_estimate(self, budget: GroupBudget) -> Estimate | None:
        return draw_estimates(self._grid, [len(self._touched)], budget)[0]

    def _check_publishing(self, scheme: str = "presampled") -> None:
        checked_scheme(scheme)

    def _draw_published(
        self, budget: GroupBudget, scheme: str = "presampled"
    ) -> PublishedKorSketch | None:
        epsilon = spend_on_threshold(len(self._touched), budget)
        if epsilon is None:
            return None
        return publish_cells(self._grid, self._touched.bits(), epsilon, scheme, budget.guarantee)

    def _hash_rows(self, ids: Ids, weights: ArrayLike | None = None) -> Cells:
        self._check_weighted(weights is not None)
        hashes = public_hashes(ids, self._grid.seed)
        cells = cells_of(hashes, self._grid.buckets, self._grid.levels)
        if weights is not None:
            cells[~self._grid.keeps(hashes, checked_weights(weights, len(hashes)))] = _NO_CELL
        return cells

    def _add_rows(self, rows: Cells) -> None:
        self._touched.add_all(rows[rows != np.uint32(_NO_CELL)] if self._grid.weighted else rows)

    def _memory_bytes(self) -> int:
        return self._touched.memory_bytes()

    def _empty(self) -> Self:
        empty = object.__new__(type(self))
        empty._grid, empty._touched = self._grid, CellSet(self._touched.size)
        return empty

    def _check_matches(self, other: object) -> None:
        if type(other) is not type(self) or vars(other)["_grid"] != self._grid:
            super()._check_matches(other)

    def _absorb(self, other: Self) -> None:
        self._touched.merge(other._touched)

    def _contents(self) -> CellSet:
        return self._touched

    def _write(self, message: sketch_pb2.RawKor) -> None:
        self._grid.write(message.grid)
        self._touched.write(message.touched, self._grid.buckets)

    @classmethod
    def _read(cls, message: sketch_pb2.RawKor) -> Self:
        sketch = object.__new__(cls)
        sketch._grid = read_grid(message.grid)
        sketch._touched = CellSet.read(message.touched, sketch._grid.cells, sketch._grid.buckets)
        return sketch
