"""The linear KOR sketch (Pagh and Stausholm, 2021, section 4), for comparing sets."""

from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.hashes import Hashes, cells_of, public_hashes
from dpsketch_beam.hashing.ids import Id
from dpsketch_beam.privacy import noise
from dpsketch_beam.privacy.budget import GroupBudget, lone_budget, split_epsilon
from dpsketch_beam.privacy.guarantee import Guarantee, assuming, noting
from dpsketch_beam.privacy.integer_noise import laplace_noise
from dpsketch_beam.privacy.parameters import check_fraction
from dpsketch_beam.privacy.scalar import scalar_noise
from dpsketch_beam.privacy.threshold import spend_on_threshold
from dpsketch_beam.sketches.base import always_shown
from dpsketch_beam.sketches.cell_set import CellSet
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.id_sketch import IdSketch, checked_weights, sorted_distinct
from dpsketch_beam.sketches.kor.grid import LEVELS, checked_grid, read_grid
from dpsketch_beam.sketches.kor.published_linear import NoisySize, PublishedLinearKorSketch
from dpsketch_beam.wire import packing, sketch_pb2
from dpsketch_beam.wire.envelope import corrupt

SIZE_SHARE = 0.05
_WHOLE = 2**32  # Sizes are kept in units of 1 / _WHOLE, so that sums are exact in any order.


class LinearKorSketch(IdSketch):
    """Holds a set as the XOR of its ids' cells and its size. Give each id once: a repeat cancels.

    Repeats within one `update` are removed, as are all repeats by `BuildSketch`. Merging adds
    sets that share no id. Two published sketches go to `compare_sets`.
    """

    _family = "linear_kor"
    _repeats_cancel = True

    def __init__(
        self, buckets: int = 4096, *, levels: int = LEVELS, seed: int = 0, weighted: bool = False
    ) -> None:
        self._grid = checked_grid(buckets, levels, seed, weighted)
        self._parity = CellSet(self._grid.cells)
        self._size = 0
        self._origins = set()

    @property
    def parameters(self) -> dict[str, Any]:
        return self._grid._asdict()

    def add(self, value: Id, /, weight: float | None = None) -> None:
        if weight is not None:
            self.update([value], [weight])
            return
        buckets, levels, seed, _ = self._grid
        self._parity.toggle(kernel.cell_of_id(value, seed, buckets, levels))
        self._size += _WHOLE
        self._mark_as_holding_data()

    def update(self, ids: Ids, weights: ArrayLike | None = None) -> None:
        """Add ids that are not in the set yet. After an error the sketch is as it was.

        A weight is a public function of the id, in (0, 1]. Of two for one id, the larger counts.
        """
        self._add_rows(self._hash_rows(ids, weights))

    def private_estimate(self, epsilon: float) -> Estimate:
        """Spend epsilon on the set's size alone. Each call spends it again."""
        return always_shown(self._draw_estimate(lone_budget(epsilon)))

    def publish(
        self, epsilon: float, *, size_share: float = SIZE_SHARE, size_noise: str = "laplace"
    ) -> PublishedLinearKorSketch:
        """Spend epsilon on a sketch that is safe to hand out: `size_share` of it on the size.

        `size_noise` may be "staircase" or "arete", which beat Laplace for a weighted set once
        the size's epsilon is large. For a whole-number size, Laplace is the best there is.
        """
        self._check_publishing(size_share, size_noise)
        return always_shown(self._draw_published(lone_budget(epsilon), size_share, size_noise))

    def nonprivate_estimate(self) -> float:
        """Returns the size with no noise and no guarantee. It is for tests; never release it."""
        return self._size / _WHOLE

    def _check_publishing(
        self, size_share: float = SIZE_SHARE, size_noise: str = "laplace"
    ) -> None:
        check_fraction(size_share, "size_share")
        scalar_noise(size_noise, 1.0)

    def _draw_estimate(self, budget: GroupBudget) -> Estimate | None:
        epsilon = spend_on_threshold(self._size // _WHOLE, budget)
        if epsilon is None:
            return None
        return self._draw_size(epsilon, "laplace").estimate(_each_id_once(budget.guarantee))

    def _draw_published(
        self, budget: GroupBudget, size_share: float = SIZE_SHARE, size_noise: str = "laplace"
    ) -> PublishedLinearKorSketch | None:
        epsilon = spend_on_threshold(self._size // _WHOLE, budget)
        if epsilon is None:
            return None
        for_size, for_bits = split_epsilon(epsilon, size_share)
        # An id changes one parity bit, so randomized response at its tight rate is enough.
        flip = noise.symmetric_flip_probability(for_bits)
        bits = packing.pack_bits(noise.draw_bits(self._parity.bits(), [flip, 1 - flip]))
        shares = f"In each sketch the bits took epsilon {for_bits:.6g} and the size {for_size:.6g}."
        guarantee = _each_id_once(noting(budget.guarantee, shares))
        size = self._draw_size(for_size, size_noise)
        return PublishedLinearKorSketch(self._grid, flip, bits, size, guarantee)

    def _draw_size(self, epsilon: float, mechanism: str) -> NoisySize:
        if self._grid.weighted:
            real = scalar_noise(mechanism, epsilon)
            return NoisySize(
                real.draw_noisy(Fraction(self._size, _WHOLE)), real.variance, real.reach
            )
        laplace = laplace_noise(epsilon)
        noisy = self._size // _WHOLE + laplace.draw(1)[0]
        return NoisySize(float(noisy), laplace.variance, laplace.reach + 0.5)

    def _hash_rows(self, ids: Ids, weights: ArrayLike | None = None) -> Hashes:
        """Gives hashes, or for a weighted sketch rows of (hash, the bits of the weight)."""
        self._check_weighted(weights is not None)
        hashes = public_hashes(ids, self._grid.seed)
        if not self._grid.weighted:
            return hashes
        return np.column_stack([hashes, checked_weights(weights, len(hashes)).view(np.uint64)])

    def _add_rows(self, rows: Hashes) -> None:
        if not len(rows):
            return
        if self._grid.weighted:
            rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]  # Positive floats sort as their bits.
            heaviest = rows[np.append(rows[1:, 0] != rows[:-1, 0], True)]
            hashes, weights = heaviest[:, 0].copy(), heaviest[:, 1].copy().view(np.float64)
            self._size += int(np.rint(weights * _WHOLE).astype(np.uint64).sum())
            hashes = hashes[self._grid.keeps(hashes, weights)]
        else:
            hashes = sorted_distinct(rows)
            self._size += len(hashes) * _WHOLE
        cells, hits = np.unique(cells_of(hashes, *self._grid[:2]), return_counts=True)
        odd = CellSet(self._grid.cells)
        odd.add_all(cells[hits % 2 == 1])
        self._parity.toggle_all(odd)
        self._mark_as_holding_data()

    def _memory_bytes(self) -> int:
        return self._parity.memory_bytes()

    def _empty(self) -> Self:
        return type(self)(**self.parameters)

    def _absorb(self, other: Self) -> None:
        self._parity.toggle_all(other._parity)
        self._size += other._size

    def _contents(self) -> object:
        return self._parity, self._size

    def _write(self, message: sketch_pb2.RawLinearKor) -> None:
        self._grid.write(message.grid)
        self._parity.write(message.parity, self._grid.buckets)
        message.size, message.size_fraction = divmod(self._size, _WHOLE)

    @classmethod
    def _read(cls, message: sketch_pb2.RawLinearKor) -> Self:
        if message.size >= 2**53:
            raise corrupt("the size is out of range")
        sketch = cls(**read_grid(message.grid)._asdict())
        sketch._parity = CellSet.read(message.parity, sketch._grid.cells, sketch._grid.buckets)
        sketch._size = message.size * _WHOLE + message.size_fraction
        return sketch


def _each_id_once(guarantee: Guarantee) -> Guarantee:
    # An id given m times would move the size by m.
    return assuming(guarantee, "no id was added twice or is in two merged parts")
