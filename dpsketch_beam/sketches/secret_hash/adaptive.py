"""Adaptive sampling: all words under a ceiling, which halves whenever more than `size` are."""

from typing import Self

import numpy as np

from dpsketch_beam.sketches.secret_hash.constructors import SampledSketch
from dpsketch_beam.sketches.secret_hash.samples import LAST_WORD, Sample, chance_of_at_least
from dpsketch_beam.sketches.secret_hash.state import Message, WordCount
from dpsketch_beam.wire.envelope import corrupt


class WordsUnderCeiling(Sample):
    algorithm = Message.ADAPTIVE_SAMPLING
    _depth = 0

    @staticmethod
    def k_max(size: int) -> int:
        """One more than the paper says: just after a halving, removing any of the size + 1 words
        that caused it would undo it."""
        return size + 1

    def merge(self, other: Self) -> None:
        self._depth = max(self._depth, other._depth)
        self._trim()
        super().merge(other)

    def thin(self) -> float:
        self._depth = max(self._depth - 1, 0)
        return super().thin()

    def reading(self) -> WordCount:
        scale = 2.0**self._depth
        return WordCount(len(self._words) * scale, max(len(self._words), 1) * scale**2)

    def chance_from(self, ids: int, rate: float) -> float:
        return chance_of_at_least(len(self._words), ids, rate / 2**self._depth)

    @property
    def _ceiling(self) -> int:
        return LAST_WORD >> self._depth

    def _trim(self) -> None:
        self._words = self._words[self._words <= np.uint64(self._ceiling)]
        if len(self._words) > self.size:
            self._depth += 1
            self._trim()

    def _write(self, message: Message) -> None:
        super()._write(message)
        message.depth = self._depth

    def _load(self, message: Message) -> None:
        if message.depth > 64:
            raise corrupt("the sampling depth is above 64")
        self._depth = message.depth
        super()._load(message)


class AdaptiveSamplingSketch(SampledSketch):
    """Private adaptive sampling: about 1.2 / sqrt(size) relative error."""

    _state_type = WordsUnderCeiling
