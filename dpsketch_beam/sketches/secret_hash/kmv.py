"""K minimum values, or bottom-k: the `size` smallest words."""

from dpsketch_beam.sketches.secret_hash.constructors import SampledSketch
from dpsketch_beam.sketches.secret_hash.samples import LAST_WORD, Sample, chance_of_at_least
from dpsketch_beam.sketches.secret_hash.state import Message, WordCount


class SmallestWords(Sample):
    algorithm = Message.KMV

    def reading(self) -> WordCount:
        if len(self._words) < self.size:
            return WordCount(len(self._words), len(self._words))
        words = (self.size - 1) * 2**64 / (self._ceiling + 1)
        return WordCount(words, words**2 / (self.size - 2))

    def chance_from(self, ids: int, rate: float) -> float:
        return chance_of_at_least(len(self._words), ids, rate * (self._ceiling + 1) / 2**64)

    @property
    def _ceiling(self) -> int:
        return int(self._words[-1]) if len(self._words) == self.size else LAST_WORD

    def _trim(self) -> None:
        self._words = self._words[: self.size].copy()


class KmvSketch(SampledSketch):
    """Private KMV: about 1 / sqrt(size) relative error, at 8 bytes an entry."""

    _state_type = SmallestWords
