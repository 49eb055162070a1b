"""A KOR sketch with noise on its bits, in either of two schemes."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.privacy import noise
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.sketches.base import PublishedSketch
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor import noisy_bits
from dpsketch_beam.sketches.kor.grid import KorGrid, read_grid
from dpsketch_beam.sketches.kor.level_fit import LevelModel
from dpsketch_beam.sketches.kor.noisy_bits import Channel
from dpsketch_beam.wire import packing, sketch_pb2
from dpsketch_beam.wire.envelope import corrupt

PRESAMPLED, SYMMETRIC = "presampled", "symmetric"
_ON_THE_WIRE = {
    PRESAMPLED: sketch_pb2.PublishedKor.PRESAMPLED,
    SYMMETRIC: sketch_pb2.PublishedKor.SYMMETRIC,
}


class PublishedKorSketch(PublishedSketch):
    """Comes from `KorSketch.publish`. An untouched cell is 1 with chance `flip_probability`.

    `merge` gives a sketch of the union, with more noise. For a number, `union` does better.
    """

    _family = "kor"

    def __init__(
        self, grid: KorGrid, scheme: str, flip_probability: float, bits: bytes, guarantee: Guarantee
    ) -> None:
        super().__init__(guarantee)
        self.scheme = scheme
        self.flip_probability = flip_probability
        self._grid = grid
        self._bits = bits

    @property
    def parameters(self) -> dict[str, Any]:
        return self._grid._asdict()

    def estimate(self) -> Estimate:
        """Estimates the number of distinct ids, by maximum likelihood. It spends nothing."""
        model = touch_model(self._grid)
        return noisy_bits.most_likely(self._bits, self._grid, model, self._channel, self.guarantee)

    @property
    def _channel(self) -> Channel:
        return _channel(self.scheme, self.flip_probability)

    def _check_mergeable(self, other: Self) -> None:
        if self.scheme != other.scheme:
            raise MismatchError(
                f"schemes differ ({self.scheme}, {other.scheme}), so no one sketch holds both. "
                "Estimate their union instead, or publish both with the same scheme."
            )

    def _absorb(self, other: Self) -> None:
        p, q = self.flip_probability, other.flip_probability
        if self.scheme == PRESAMPLED:
            self.flip_probability = noisy_bits.xor_flip_probability(p, q)
            self._bits = noisy_bits.xor_bitmaps(self._bits, other._bits)
            return
        mine, theirs = (packing.unpack_bits(each._bits, self._grid.cells) for each in (self, other))
        self.flip_probability, chances = symmetric_merge_chances(p, q)
        self._bits = packing.pack_bits(noise.draw_bits(2 * mine + theirs, chances))

    def _contents(self) -> object:
        return self.scheme, self.flip_probability, self._bits, self.guarantee

    def _write(self, message: sketch_pb2.PublishedKor) -> None:
        self._grid.write(message.grid)
        message.scheme = _ON_THE_WIRE[self.scheme]
        message.flip_probability = self.flip_probability
        message.bits = self._bits

    @classmethod
    def _read(cls, message: sketch_pb2.PublishedKor, guarantee: Guarantee) -> Self:
        grid = read_grid(message.grid)
        scheme = next((name for name, code in _ON_THE_WIRE.items() if code == message.scheme), None)
        if scheme is None:
            raise corrupt("the publishing scheme is unknown")
        chance = noisy_bits.read_flip_probability(message.flip_probability)
        return cls(grid, scheme, chance, packing.check_bitmap(message.bits, grid.cells), guarantee)


def checked_scheme(scheme: str) -> str:
    if scheme not in _ON_THE_WIRE:
        raise DpSketchError(f"scheme must be {PRESAMPLED!r} or {SYMMETRIC!r}, not {scheme!r}.")
    return scheme


def channel_for(scheme: str, epsilon: float) -> Channel:
    """Neighbouring sets differ in one cell at most, whose odds differ by e^epsilon at most."""
    if checked_scheme(scheme) == PRESAMPLED:
        return _channel(scheme, noise.presampled_flip_probability(epsilon))
    return _channel(scheme, noise.symmetric_flip_probability(epsilon))


def publish_cells(
    grid: KorGrid, touched: NDArray[np.uint8], epsilon: float, scheme: str, guarantee: Guarantee
) -> PublishedKorSketch:
    channel = channel_for(scheme, epsilon)
    bits = packing.pack_bits(noise.draw_bits(touched, list(channel)))
    return PublishedKorSketch(grid, scheme, channel.if_clear, bits, guarantee)


def symmetric_merge_chances(p: float, q: float) -> tuple[float, list[float]]:
    """Gives the merged flip probability, and the chance of a 1 for the bits 00, 01, 10 and 11.

    Hehir, Ting and Cormode (2023). The result is distributed as the union published afresh.
    """
    merged = min((p + q - 3 * p * q) / (1 - 2 * p * q), 0.5)
    return merged, [
        1 - merged - (1 - p - a) * (1 - q - b) / (1 - 2 * p * q) for a in (0, 1) for b in (0, 1)
    ]


def touch_model(grid: KorGrid) -> LevelModel:
    """A cell is clear while no id has touched it."""
    return LevelModel(np.log1p(-grid.cell_chances), grid.buckets)


def _channel(scheme: str, flip_probability: float) -> Channel:
    return Channel(flip_probability, 0.5 if scheme == PRESAMPLED else 1 - flip_probability)
