"""Unbiased norms and products of noisy coordinates, with their variances and intervals."""

import math
from typing import NamedTuple, Self

import numpy as np

from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.privacy.vector_noise import VectorNoise
from dpsketch_beam.sketches.estimate import Z_95, Estimate
from dpsketch_beam.sketches.projection.fixed_point import Reals
from dpsketch_beam.sketches.projection.shape import SJLT, Geometry


class NoiseMoments(NamedTuple):
    """Of the noise on one coordinate. Both add up when independent noises do."""

    variance: float
    cumulant: float

    @classmethod
    def of(cls, noise: VectorNoise, unit: float) -> Self:
        return cls(noise.variance * unit**2, noise.cumulant * unit**4)

    def plus(self, other: Self) -> Self:
        return type(self)(self.variance + other.variance, self.cumulant + other.cumulant)


class Variance(NamedTuple):
    """An estimator's variance, as a polynomial in the true value."""

    constant: float
    linear: float
    quadratic: float

    def at(self, truth: float) -> float:
        return self.constant + self.linear * truth + self.quadratic * truth**2

    def interval(self, value: float) -> tuple[float, float]:
        """Every truth that is within Z_95 of its own standard deviations from `value`."""
        # With truth = value + x, that is: bend x^2 - 2 tilt x - spread <= 0.
        bend = 1 - Z_95**2 * self.quadratic
        tilt = Z_95**2 * (self.linear / 2 + self.quadratic * value)
        spread = Z_95**2 * self.at(value)
        root = math.sqrt(max(tilt**2 + bend * spread, 0.0))
        return value + (tilt - root) / bend, value + (tilt + root) / bend


def norm_variance(shape: Geometry, noise: NoiseMoments) -> Variance:
    """The thesis's Lemma 4.3, for any sum of independent noises."""
    spread = noise.variance * shape.noise_correlation
    constant = shape.dimension * (2 * noise.variance * spread + noise.cumulant)
    return Variance(constant, 4 * spread, shape.distortion)


def estimate_norm(
    shape: Geometry, coordinates: Reals, noise: NoiseMoments, guarantee: Guarantee
) -> Estimate:
    """The value may be negative: clamping it would bias it."""
    value = _unbiased_norm(coordinates, noise)
    variance = norm_variance(shape, noise)
    widened = variance.quadratic * _collision_allowance(shape, coordinates, value)
    low, high = variance._replace(quadratic=widened).interval(value)
    std_error = math.sqrt(variance.at(max(value, 0.0)))
    # A value far below 0 is the noise's doing, and must not shrink the interval to nothing.
    return Estimate(value, min(max(low, 0.0), value), max(high, std_error), std_error, guarantee)


def estimate_product(
    shape: Geometry,
    a: tuple[Reals, NoiseMoments],
    b: tuple[Reals, NoiseMoments],
    guarantee: Guarantee,
) -> Estimate:
    """The two noises are independent, so there is no energy to subtract."""
    value = float(a[0] @ b[0])
    norm_a, norm_b = max(_unbiased_norm(*a), 0.0), max(_unbiased_norm(*b), 0.0)
    noise_a, noise_b = a[1].variance, b[1].variance
    from_noise = shape.noise_correlation * (
        noise_a * norm_b + noise_b * norm_a + shape.dimension * noise_a * noise_b
    )

    def variance(distortion: float) -> Variance:
        return Variance(from_noise + distortion / 2 * norm_a * norm_b, 0.0, distortion / 2)

    allowance = math.sqrt(
        _collision_allowance(shape, a[0], norm_a) * _collision_allowance(shape, b[0], norm_b)
    )
    low, high = variance(shape.distortion * allowance).interval(value)
    return Estimate(value, low, high, math.sqrt(variance(shape.distortion).at(value)), guarantee)


def _unbiased_norm(coordinates: Reals, noise: NoiseMoments) -> float:
    return float(coordinates @ coordinates) - len(coordinates) * noise.variance


def _collision_allowance(shape: Geometry, coordinates: Reals, norm: float) -> float:
    """What to multiply the SJLT's own variance by, so that a normal interval still covers.

    With a few heavy features its error is a few collisions, far from normal: if 0.25 are expected,
    a single one lands outside 1.96 deviations, 20% of the time. n equally heavy cells expect
    n^2 / (2 dimension) collisions, and the error's excess kurtosis is the reciprocal of that.
    """
    if shape.projection != SJLT or norm <= 0:
        return 1.0
    inverse_cells = float(np.sum((coordinates**2 / norm) ** 2))
    # Normal coordinates look like dimension / 3 heavy cells, and need no allowance.
    kurtosis = 2 * shape.dimension * inverse_cells**2 - 18 / shape.dimension
    # Past 16, a collision is rare enough to be one of the interval's misses.
    deviations = Z_95 + math.sqrt(min(max(kurtosis, 0.0), 16.0)) / 2
    # In a small dimension, stop short of an interval with no upper end.
    return min((deviations / Z_95) ** 2, 0.75 / (Z_95**2 * shape.distortion))
