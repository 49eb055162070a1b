"""Laplace, Staircase and Arete noise for one real number, drawn exactly on an integer grid."""

from dpsketch_beam.privacy.scalar.grid import STEPS, ScalarNoise, to_steps
from dpsketch_beam.privacy.scalar.mechanisms import scalar_noise

__all__ = ["STEPS", "ScalarNoise", "scalar_noise", "to_steps"]
