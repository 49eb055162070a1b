"""HyperLogLog: each bucket keeps the highest level that it has seen."""

import math
from typing import Self

import numpy as np

from dpsketch_beam.hashing.hashes import Hashes, cells_of
from dpsketch_beam.sketches.kor.grid import LEVELS, Floats, cell_chances
from dpsketch_beam.sketches.secret_hash.constructors import BucketedSketch
from dpsketch_beam.sketches.secret_hash.likelihood import chance_of_at_most, most_likely_words
from dpsketch_beam.sketches.secret_hash.state import HashState, Message, WordCount
from dpsketch_beam.wire import packing
from dpsketch_beam.wire.envelope import corrupt

# For each value of a register, the chance that a word in its bucket raises it.
_RAISE_CHANCES = np.append(0.5 ** np.arange(LEVELS), 0.0)


class Registers(HashState):
    algorithm = Message.HLL

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._registers = np.zeros(size, np.uint8)

    @staticmethod
    def delta(size: int, ids: int, limit: float) -> float:
        """Theorem 4.5."""
        return size * math.exp(-limit * ids / size)

    def add(self, words: Hashes) -> None:
        cells = cells_of(words, self.size, LEVELS)
        levels = cells // np.uint32(self.size)
        buckets = (cells - levels * np.uint32(self.size)).astype(np.intp)
        np.maximum.at(self._registers, buckets, levels.astype(np.uint8) + np.uint8(1))

    def merge(self, other: Self) -> None:
        np.maximum(self._registers, other._registers, out=self._registers)

    def thin(self) -> float:
        self._registers -= self._registers > 0
        return 0.5

    def reading(self) -> WordCount:
        counts = np.bincount(self._registers, minlength=LEVELS + 1)
        unhit = float(counts @ _RAISE_CHANCES) / self.size
        return most_likely_words(counts[1:], cell_chances(self.size, LEVELS), unhit)

    def chance_from(self, ids: int, rate: float) -> float:
        at_most = np.exp(ids * np.log1p(-rate * _RAISE_CHANCES / self.size))
        log_chances = np.log(
            np.maximum(np.diff(at_most, prepend=0.0), 0) + 1e-15 * at_most + 1e-300
        )

        def log_moments(tilts: Floats) -> Floats:
            terms = log_chances - np.multiply.outer(tilts, _RAISE_CHANCES)
            return np.asarray(self.size * np.logaddexp.reduce(terms, axis=1))

        return chance_of_at_most(float(_RAISE_CHANCES[self._registers].sum()), log_moments)

    def memory_bytes(self) -> int:
        return self.size

    def _write(self, message: Message) -> None:
        message.zlib_registers = packing.deflate(self._registers.tobytes())

    def _load(self, message: Message) -> None:
        self._registers[:] = np.frombuffer(
            packing.inflate(message.zlib_registers, self.size), np.uint8
        )
        if self._registers.max() > LEVELS:
            raise corrupt(f"a register is above {LEVELS}")


class HllSketch(BucketedSketch):
    """Private HyperLogLog: about 1.04 / sqrt(buckets) relative error, and the smallest state."""

    _state_type = Registers
