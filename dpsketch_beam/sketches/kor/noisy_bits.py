"""A published grid of bits, and its maximum-likelihood estimator."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid
from dpsketch_beam.sketches.kor.level_fit import LevelModel, best_fit, plausible_range
from dpsketch_beam.wire import packing
from dpsketch_beam.wire.envelope import corrupt


class Channel(NamedTuple):
    """Holds the chance that a cell is published as 1, if it is clear and if it is not."""

    if_clear: float
    otherwise: float

    @property
    def gap(self) -> float:
        # Many merges can close the gap altogether; the floor keeps the variances finite.
        return max(self.otherwise - self.if_clear, 1e-9)

    def readings(self, bits: NDArray[np.uint8]) -> Floats:
        """Gives each bit a number whose mean is 1 if its cell is clear and 0 if not."""
        return np.asarray((self.otherwise - bits) / self.gap, np.float64)

    def mean_square(self, clear: Floats | float) -> Floats:
        """Gives the mean square of the readings of cells that are clear with this chance."""
        noise = [chance * (1 - chance) / self.gap**2 for chance in self]
        return np.asarray(clear * (1 + noise[0]) + (1 - clear) * noise[1], np.float64)

    def variances(self, clear: Floats) -> Floats:
        return self.mean_square(clear) - clear**2


def level_bits(bitmap: bytes, grid: KorGrid) -> NDArray[np.uint8]:
    return packing.unpack_bits(bitmap, grid.cells).reshape(grid.levels, grid.buckets)


def xor_bitmaps(first: bytes, second: bytes) -> bytes:
    return (np.frombuffer(first, np.uint8) ^ np.frombuffer(second, np.uint8)).tobytes()


def xor_flip_probability(p: float, q: float) -> float:
    return min(p + q - 2 * p * q, 0.5)


def read_flip_probability(chance: float) -> float:
    if not 2**-32 <= chance <= 0.5:
        raise corrupt("the flip probability is not from 2^-32 to 1/2")
    return chance


def most_likely(
    bitmap: bytes, grid: KorGrid, model: LevelModel, channel: Channel, guarantee: Guarantee
) -> Estimate:
    """Each level's count of ones is binomial, with a chance that depends on the number of ids."""
    ones = level_bits(bitmap, grid).sum(axis=1)

    def deviance(ids: Floats) -> Floats:
        chances = channel.otherwise - channel.gap * model.clear(ids)
        likelihoods = np.log(chances) * ones + np.log1p(-chances) * (grid.buckets - ones)
        return np.asarray(-2 * likelihoods.sum(axis=1))

    value = best_fit(deviance, 0, grid.capacity)
    std_error = model.std_error(value, channel.variances(model.clear(value)))
    low, high = plausible_range(deviance, value, std_error, 0, grid.capacity)
    return Estimate(value, low, math.inf if high >= grid.capacity else high, std_error, guarantee)
