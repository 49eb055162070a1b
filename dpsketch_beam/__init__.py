"""Differentially private, mergeable sketches. The Beam transforms are in `.transforms`."""

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.union import union
from dpsketch_beam.storage.codec import from_bytes

__all__ = ["DpSketchError", "KorSketch", "from_bytes", "union"]
