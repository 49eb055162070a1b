"""A sorted sample of the smallest words: the state of KMV and of adaptive sampling."""

from typing import Self

import numpy as np

from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.sketches.id_sketch import sorted_distinct
from dpsketch_beam.sketches.secret_hash.state import HashState, Message
from dpsketch_beam.wire.envelope import corrupt

LAST_WORD = 2**64 - 1


class Sample(HashState):
    size_name = "size"

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._words: Hashes = np.empty(0, np.uint64)

    @staticmethod
    def delta(size: int, ids: int, limit: float) -> float:
        """The exact binomial tail. Theorem 4.3's closed form understates it."""
        return 1.0 if ids <= size else chance_of_at_least(ids - size, ids, 1 - limit)

    @property
    def _ceiling(self) -> int:
        """No word above this can change the state."""
        raise NotImplementedError

    def _trim(self) -> None:
        raise NotImplementedError

    def add(self, words: Hashes) -> None:
        low_enough = words[words <= np.uint64(self._ceiling)]
        if len(low_enough):
            self._words = sorted_distinct(np.concatenate([self._words, low_enough]))
            self._trim()

    def merge(self, other: Self) -> None:
        self.add(other._words)

    def thin(self) -> float:
        self._words = self._words[self._words <= np.uint64(LAST_WORD >> 1)] << np.uint64(1)
        return 0.5

    def memory_bytes(self) -> int:
        return self._words.nbytes

    def _write(self, message: Message) -> None:
        message.words = self._words.astype("<u8").tobytes()

    def _load(self, message: Message) -> None:
        if len(message.words) % 8 or len(message.words) > 8 * self.size:
            raise corrupt(f"a sample does not hold up to {self.size:,} whole words")
        words = self._words = np.frombuffer(message.words, "<u8").astype(np.uint64)
        if np.any(words[1:] <= words[:-1]) or np.any(words > np.uint64(self._ceiling)):
            raise corrupt("a sample's words are out of order or out of range")


def chance_of_at_least(successes: int, trials: int, chance: float) -> float:
    from scipy import special  # Slow to import.

    if not 0 < successes <= trials:
        return float(successes <= 0)
    return float(special.betainc(successes, trials - successes + 1, chance))
