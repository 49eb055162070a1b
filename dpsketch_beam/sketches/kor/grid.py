"""The grid of levels by buckets on which every KOR sketch is laid out."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.hashes import Hashes, public_hashes
from dpsketch_beam.privacy.parameters import check_integer
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.wire import sketch_pb2

Floats = NDArray[np.float64]
LEVELS = 32


class KorGrid(NamedTuple):
    buckets: int
    levels: int
    seed: int
    weighted: bool

    @property
    def cells(self) -> int:
        return self.buckets * self.levels

    @property
    def cell_chances(self) -> Floats:
        return cell_chances(self.buckets, self.levels)

    @property
    def capacity(self) -> float:
        """Past this many ids, every cell is all but sure to be touched."""
        return float(16 / self.cell_chances[-1])

    def resized(self, buckets: int) -> "KorGrid":
        """Returns this grid with `buckets`, which must divide its own."""
        buckets = check_integer(buckets, "buckets", MIN_BUCKETS, MAX_BUCKETS)
        if self.buckets % buckets:
            divisors = [n for n in range(MIN_BUCKETS, self.buckets + 1) if self.buckets % n == 0]
            nearest = min(divisors, key=lambda divisor: abs(divisor - buckets))
            raise DpSketchError(
                f"a sketch of {self.buckets} buckets cannot be resized to {buckets}. Choose a "
                f"number that divides {self.buckets}, such as {nearest}, or build it again."
            )
        return self._replace(buckets=buckets)

    def keeps(self, hashes: Hashes, weights: Floats) -> NDArray[np.bool_]:
        """Tells whether each id is kept, which happens with chance equal to its weight.

        The weight has no say in the cell, so an id given two weights still touches at most one.
        """
        return (
            public_hashes(hashes.view(np.int64), self.seed) >> np.uint64(11)
        ) < weights * 2.0**53

    def write(self, message: sketch_pb2.KorGrid) -> None:
        message.buckets, message.levels, message.seed, message.weighted = self


def checked_grid(buckets: Any, levels: Any, seed: Any, weighted: Any) -> KorGrid:
    return KorGrid(
        check_integer(buckets, "buckets", MIN_BUCKETS, MAX_BUCKETS),
        check_integer(levels, "levels", 4, LEVELS),
        check_integer(seed, "seed", 0, 2**32 - 1),
        bool(weighted),
    )


def read_grid(message: sketch_pb2.KorGrid) -> KorGrid:
    return _known_grid(message.buckets, message.levels, message.seed, message.weighted)


_known_grid = functools.lru_cache(maxsize=32)(checked_grid)


@functools.lru_cache(maxsize=32)
def cell_chances(buckets: int, levels: int) -> Floats:
    """Gives, for each level, the chance that an id touches a given cell of it.

    Level i takes 2^-(i+1) of the ids; the last takes what deeper levels would.
    """
    shares = 0.5 ** np.minimum(np.arange(1, levels + 1), levels - 1)
    chances: Floats = shares / buckets
    chances.flags.writeable = False
    return chances
