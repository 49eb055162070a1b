"""Sketches made private by a secret hash (Dickens, Thaler and Ting, 2022)."""

from dpsketch_beam.sketches.secret_hash.adaptive import AdaptiveSamplingSketch
from dpsketch_beam.sketches.secret_hash.fm85 import Fm85Sketch
from dpsketch_beam.sketches.secret_hash.hll import HllSketch
from dpsketch_beam.sketches.secret_hash.kmv import KmvSketch
from dpsketch_beam.sketches.secret_hash.lpca import LpcaSketch
from dpsketch_beam.sketches.secret_hash.published import PublishedSecretHashSketch
from dpsketch_beam.sketches.secret_hash.wrapper import SecretHashSketch

__all__ = [
    "AdaptiveSamplingSketch",
    "Fm85Sketch",
    "HllSketch",
    "KmvSketch",
    "LpcaSketch",
    "PublishedSecretHashSketch",
    "SecretHashSketch",
]
