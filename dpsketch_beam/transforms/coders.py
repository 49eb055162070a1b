"""Sketches travel between workers as their protobuf bytes."""

from apache_beam import coders

from dpsketch_beam.sketches.base import Sketch
from dpsketch_beam.sketches.codec import from_bytes


class SketchCoder(coders.Coder):
    """Encodes any raw or published sketch."""

    def encode(self, value: Sketch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Sketch:
        return from_bytes(encoded)

    def to_type_hint(self) -> type[Sketch]:
        return Sketch
