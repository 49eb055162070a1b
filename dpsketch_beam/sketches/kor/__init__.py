"""The KOR sketch (after Kushilevitz, Ostrovsky and Rabani): raw, linear and published."""

# Pickles of the first release name the class under this module.
from dpsketch_beam.sketches.kor.sketch import KorSketch

__all__ = ["KorSketch"]
