"""A secret-hash sketch with its phantoms in."""

import math
from typing import Any, Self

from dpsketch_beam.errors import MismatchError
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.base import PublishedSketch
from dpsketch_beam.sketches.estimate import Z_95, Estimate
from dpsketch_beam.sketches.secret_hash.state import HashState, Message
from dpsketch_beam.wire import sketch_pb2
from dpsketch_beam.wire.envelope import corrupt


class PublishedSecretHashSketch(PublishedSketch):
    """Comes from a secret-hash sketch's `publish`. Private for as long as the key stays secret."""

    _family = "secret_hash"

    def __init__(
        self, state: HashState, sampling_rate: float, phantoms: int, guarantee: Guarantee
    ) -> None:
        super().__init__(guarantee)
        self.sampling_rate = sampling_rate
        self.phantoms = phantoms
        self._state = state

    @property
    def parameters(self) -> dict[str, Any]:
        state = self._state
        return {"algorithm": Message.Algorithm.Name(state.algorithm), state.size_name: state.size}

    def estimate(self) -> Estimate:
        """The number of distinct ids. Spends nothing."""
        words, variance = self._state.reading()
        rate = self.sampling_rate
        total = float(words / rate)
        # The number of ids is fixed, not Poisson; downsampling alone sets a floor.
        std_error = math.sqrt(max(variance / rate**2 - total, total * (1 - rate) / rate, 0.25))
        if math.isinf(std_error):
            low, high = total, math.inf
        elif words < 1:
            low, high = 0.0, math.log(40) / rate
        else:
            spread = math.exp(min(Z_95 * std_error / total, 50.0))
            low, high = total / spread, total * spread
        value, low, high = (max(each - self.phantoms, 0.0) for each in (total, low, high))
        return Estimate(value, low, max(high, std_error), std_error, self.guarantee)

    def _check_mergeable(self, other: Self) -> None:
        raise MismatchError(
            "published secret-hash sketches cannot be merged, since each has a key of its own. "
            "Merge the raw sketches before their one release, or publish KOR sketches."
        )

    def _contents(self) -> object:
        return self._state.to_message(), self.sampling_rate, self.phantoms, self.guarantee

    def _write(self, message: sketch_pb2.PublishedSecretHash) -> None:
        message.state.CopyFrom(self._state.to_message())
        message.sampling_rate, message.phantoms = self.sampling_rate, self.phantoms

    @classmethod
    def _read(cls, message: sketch_pb2.PublishedSecretHash, guarantee: Guarantee) -> Self:
        if not 1e-12 <= message.sampling_rate <= 1:
            raise corrupt("the sampling rate is not from 1e-12 to 1")
        state = HashState.from_message(message.state)
        return cls(state, message.sampling_rate, message.phantoms, guarantee)
