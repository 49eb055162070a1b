"""A linear KOR sketch with noise on its bits and on its size."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from dpsketch_beam.errors import MismatchError
from dpsketch_beam.privacy.guarantee import Guarantee, combined
from dpsketch_beam.sketches.base import PublishedSketch
from dpsketch_beam.sketches.estimate import Estimate, count_estimate
from dpsketch_beam.sketches.kor import noisy_bits
from dpsketch_beam.sketches.kor.grid import KorGrid, read_grid
from dpsketch_beam.sketches.kor.level_fit import LevelModel
from dpsketch_beam.wire import packing, sketch_pb2
from dpsketch_beam.wire.envelope import corrupt


class NoisySize(NamedTuple):
    value: float
    variance: float
    reach: float
    """95% of the noise's draws lie within this."""

    def estimate(self, guarantee: Guarantee) -> Estimate:
        spread = math.sqrt(self.variance)
        return count_estimate(self.value, spread, guarantee, (self.reach, self.reach))


class PublishedLinearKorSketch(PublishedSketch):
    """Comes from `LinearKorSketch.publish`. Two of them go to `compare_sets`."""

    _family = "linear_kor"

    def __init__(
        self,
        grid: KorGrid,
        flip_probability: float,
        bits: bytes,
        size: NoisySize,
        guarantee: Guarantee,
    ) -> None:
        super().__init__(guarantee)
        self.flip_probability = flip_probability
        self._grid, self._bits, self._size = grid, bits, size

    @property
    def parameters(self) -> dict[str, Any]:
        return self._grid._asdict()

    def estimate(self) -> Estimate:
        """Estimates the set's size, or its total weight. It spends nothing."""
        return self._size.estimate(self.guarantee)

    def _symmetric_difference(self, other: Self) -> Estimate:
        """Common ids cancel in the XOR, so the error does not grow with the sets.

        After n ids a cell of chance c is odd with chance (1 - (1 - 2c)^n) / 2: as if it were clear
        with chance (1 - 2c)^n, and a fair coin otherwise.
        """
        grid = self._grid
        flip = noisy_bits.xor_flip_probability(self.flip_probability, other.flip_probability)
        return noisy_bits.most_likely(
            noisy_bits.xor_bitmaps(self._bits, other._bits),
            grid,
            LevelModel(np.log1p(-2 * grid.cell_chances), grid.buckets),
            noisy_bits.Channel(flip, 0.5),
            combined([self.guarantee, other.guarantee]),
        )

    def _check_mergeable(self, other: Self) -> None:
        raise MismatchError(
            "published linear sketches are compared, not merged: ids in both would cancel. "
            "Use compare_sets, or `dpsketch compare`."
        )

    def _contents(self) -> object:
        return self.flip_probability, self._bits, self._size, self.guarantee

    def _write(self, message: sketch_pb2.PublishedLinearKor) -> None:
        self._grid.write(message.grid)
        message.flip_probability, message.bits = self.flip_probability, self._bits
        message.noisy_size, message.size_variance, message.size_reach = self._size

    @classmethod
    def _read(cls, message: sketch_pb2.PublishedLinearKor, guarantee: Guarantee) -> Self:
        grid = read_grid(message.grid)
        size = NoisySize(message.noisy_size, message.size_variance, message.size_reach)
        if not all(abs(number) < 1e60 for number in size) or min(size[1:]) < 0:
            raise corrupt("the noisy size is out of range")
        flip = noisy_bits.read_flip_probability(message.flip_probability)
        return cls(grid, flip, packing.check_bitmap(message.bits, grid.cells), size, guarantee)
