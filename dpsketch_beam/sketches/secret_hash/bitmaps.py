"""A grid of cells that words have touched: the state of FM85 and of LPCA."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.hashes import Hashes, cells_of
from dpsketch_beam.sketches.cell_set import CellSet
from dpsketch_beam.sketches.kor.grid import Floats, cell_chances
from dpsketch_beam.sketches.secret_hash.likelihood import chance_of_at_most, most_likely_words
from dpsketch_beam.sketches.secret_hash.state import HashState, Message, WordCount
from dpsketch_beam.wire import packing


class Bitmaps(HashState):
    levels: ClassVar[int]

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._touched = CellSet(size * self.levels)

    def add(self, words: Hashes) -> None:
        self._touched.add_all(cells_of(words, self.size, self.levels))

    def merge(self, other: Self) -> None:
        self._touched.merge(other._touched)

    def reading(self) -> WordCount:
        hits, chances = (
            self._bits().sum(axis=1, dtype=np.int64),
            cell_chances(self.size, self.levels),
        )
        return most_likely_words(hits, chances, float((self.size - hits) @ chances))

    def chance_from(self, ids: int, rate: float) -> float:
        unhit = self.size - self._bits().sum(axis=1, dtype=np.int64)
        return chance_of_unhit(self.size, self.levels, unhit, ids, rate)

    def memory_bytes(self) -> int:
        return self._touched.memory_bytes()

    def _bits(self) -> NDArray[np.uint8]:
        return self._touched.bits().reshape(self.levels, self.size)

    def _set_bits(self, bits: NDArray[np.uint8]) -> None:
        self.size = bits.shape[1]
        self._touched = CellSet.from_bitmap(packing.pack_bits(bits), bits.size)

    def _write(self, message: Message) -> None:
        self._touched.write(message.touched, self.size)

    def _load(self, message: Message) -> None:
        self._touched = CellSet.read(message.touched, self._touched.size, self.size)


def chance_of_unhit(size: int, levels: int, unhit: NDArray[Any], ids: int, rate: float) -> float:
    """Bounds the chance that the cells left unhit weigh no more than these, counted by level."""
    chances = cell_chances(size, levels)
    log_unhit = ids * np.log1p(-rate * chances)
    log_hit = np.log(-np.expm1(log_unhit))

    def log_moments(tilts: Floats) -> Floats:
        tilted = log_unhit - np.multiply.outer(tilts, chances * size)
        return np.asarray(size * np.logaddexp(log_hit, tilted).sum(axis=1))

    return chance_of_at_most(float(unhit @ chances) * size, log_moments)
