"""Flajolet and Martin's probabilistic counting: a bitmap of levels for each bucket."""

import math

import numpy as np

from dpsketch_beam.sketches.kor.grid import LEVELS
from dpsketch_beam.sketches.secret_hash.bitmaps import Bitmaps
from dpsketch_beam.sketches.secret_hash.constructors import BucketedSketch
from dpsketch_beam.sketches.secret_hash.state import Message


class LevelBitmaps(Bitmaps):
    algorithm = Message.FM85
    levels = LEVELS

    @staticmethod
    def k_max(size: int) -> int:
        return size * LEVELS

    @staticmethod
    def delta(size: int, ids: int, limit: float) -> float:
        """Theorem 4.1: once the first `full` levels are, a word changes it with chance 2^-full."""
        full = math.floor(-math.log2(limit)) + 1
        return size * full * math.exp(-(0.5**full) * ids / size)

    def thin(self) -> float:
        self._set_bits(np.pad(self._bits()[1:], ((0, 1), (0, 0))))
        return 0.5


class Fm85Sketch(BucketedSketch):
    """Private FM85: about 0.65 / sqrt(buckets) relative error, but 32 times HLL's phantoms."""

    _state_type = LevelBitmaps
