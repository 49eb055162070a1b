"""Noise for counts that one id can only raise, after Lebeda (2025). Nothing here takes a seed.

Count j of a pool of d is released as c[j] + (Z[j] + Z0) / 2. Each Z is a discrete Gaussian, and the
pool has one secret Z0. Say that an id raises each count by m[j], which is 0 or 1. The same values
come out without that id if Z0 is 1 more and each Z[j] is 2 m[j] - 1 more, which is 1 or -1. So the
pool spends d / (2 var Z[j]) + 1 / (2 var Z0) of rho, however many counts the id moves, and whenever
they are drawn. A move of -1 beside one of +1 needs a longer shift, and is NOT covered.
"""

import dataclasses
import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.privacy.integer_noise import GAUSSIAN, Z_95, IntegerNoise

SHARED = "shared"


@dataclasses.dataclass(frozen=True)
class SharedNoise:
    """Holds the distributions of Z[j], which is `own`, and of Z0, which is `common`."""

    own: IntegerNoise
    common: IntegerNoise
    mechanism: ClassVar[str] = SHARED

    @property
    def variance(self) -> float:
        """The noise on one released count has this variance."""
        return (self.own.variance + self.common.variance) / 4

    @property
    def common_variance(self) -> float:
        """This part of `variance` is the same for a whole pool, so it does not average out."""
        return self.common.variance / 4

    @property
    def reach(self) -> float:
        """The noise on one released count lies within this 95% of the time."""
        return Z_95 * math.sqrt(self.variance)

    def sum_variance(self, count: int) -> float:
        """The sum of this many released counts of one pool has noise of this variance."""
        return (count * self.own.variance + count**2 * self.common.variance) / 4

    @property
    def reaches(self) -> tuple[float, float]:
        """Splits `reach` into that of a count's own noise and that of its pool's."""
        own = self.variance - self.common_variance
        return Z_95 * own**0.5, Z_95 * self.common_variance**0.5

    def draw_common(self) -> int:
        """Draw a pool's Z0. It is as secret as the ids, and a pool must never get a second."""
        return self.common.draw(1)[0]

    def draw_given(self, common: int, count: int) -> NDArray[np.float64]:
        """Draw the noise for this many counts of the pool whose Z0 is `common`."""
        # Floats hold these halves exactly.
        return (np.array(self.own.draw(count), np.int64) + common) / 2

    def draw_pools(self, pools: int, count: int) -> NDArray[np.float64]:
        """Draw the noise for whole pools, a row for each. Nothing keeps their Z0."""
        own = np.array(self.own.draw(pools * count), np.int64).reshape(pools, count)
        return (own + np.array(self.common.draw(pools), np.int64)[:, None]) / 2


Noise = IntegerNoise | SharedNoise


def shared_noise(rho: float, counts: int, pools: int = 1) -> SharedNoise:
    """Returns the least noise that spends rho on an id in `pools` pools of this many counts."""
    own, common = (scale * (1 + 1e-12) for scale in shared_scales(rho, counts, pools))
    return SharedNoise(IntegerNoise(GAUSSIAN, own), IntegerNoise(GAUSSIAN, common))


def shared_scales(rho: float, counts: int, pools: int) -> tuple[float, float]:
    """Returns the scales of Z[j] and of Z0 whose squares have the least sum at this cost."""
    root, unit = math.sqrt(counts), pools / (2 * rho)
    return math.sqrt((counts + root) * unit), math.sqrt((root + 1) * unit)
