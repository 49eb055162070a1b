"""The integer totals of an SJLT sketch."""

from typing import Self

import numpy as np

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.hashing.reference import CELL_LIMIT
from dpsketch_beam.sketches.projection.fixed_point import Steps
from dpsketch_beam.wire import packing
from dpsketch_beam.wire.envelope import corrupt

# Beam holds up to 100,000 accumulators at once, so a few features wait here without any cells.
_MAX_WAITING = 16
_WAITING_LIMIT = CELL_LIMIT // _MAX_WAITING


class ProjectionCells:
    """A method that returns False met an overflow, and changed nothing."""

    def __init__(self, dimension: int, sparsity: int) -> None:
        self._dimension = dimension
        self._sparsity = sparsity
        self._waiting: list[tuple[int, int]] = []
        self._totals: Steps | None = None

    def add(self, hashes: Hashes, amounts: Steps) -> bool:
        if self._totals is None:
            few = len(self._waiting) + len(hashes) <= _MAX_WAITING
            if few and np.all(np.abs(amounts) < _WAITING_LIMIT):
                self._waiting += zip(hashes.tolist(), amounts.tolist(), strict=True)
                return True
            self._totals, self._waiting = self.totals(), []
        return kernel.add_features(hashes, amounts, self._sparsity, self._totals)

    def merge(self, other: Self) -> bool:
        if other._totals is None:
            return self.add(*other._waiting_arrays())
        sums = self.totals() + other._totals
        if not _in_range(sums):
            return False
        self._totals, self._waiting = sums, []
        return True

    def totals(self) -> Steps:
        """Not to be changed by the caller."""
        if self._totals is not None:
            return self._totals
        totals = np.zeros(self._dimension, np.int64)
        kernel.add_features(*self._waiting_arrays(), self._sparsity, totals)
        return totals

    def copy(self) -> Self:
        twin = type(self)(self._dimension, self._sparsity)
        twin.merge(self)
        return twin

    def pack(self) -> bytes:
        return packing.deflate(self.totals().astype("<i8").tobytes())

    def unpack(self, data: bytes) -> None:
        totals = np.frombuffer(packing.inflate(data, 8 * self._dimension), "<i8").astype(np.int64)
        if not _in_range(totals):
            raise corrupt("a cell is out of range")
        self._totals = totals if totals.any() else None

    def _waiting_arrays(self) -> tuple[Hashes, Steps]:
        return (
            np.array([feature for feature, _ in self._waiting], np.uint64),
            np.array([amount for _, amount in self._waiting], np.int64),
        )


def _in_range(totals: Steps) -> bool:
    return bool(totals.min() > -CELL_LIMIT and totals.max() < CELL_LIMIT)
