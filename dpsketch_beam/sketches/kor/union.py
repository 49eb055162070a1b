"""The size of a union of published KOR sketches, from all their bits at once."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.guarantee import Guarantee, combined
from dpsketch_beam.sketches.base import check_combinable
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid
from dpsketch_beam.sketches.kor.level_fit import LevelModel, best_fit, plausible_range
from dpsketch_beam.sketches.kor.noisy_bits import Channel, level_bits
from dpsketch_beam.sketches.kor.published import PublishedKorSketch, touch_model

# The parts bound their union, with this many times their 95% margins to spare.
_SPARE_MARGINS = 2.0
_REWEIGHTINGS = 3
# A product of many noisy readings is ruled by a few huge ones, and its mean stops being normal.
# Past this mean square for a clear cell, per bucket, the bits are not read jointly at all.
_HOPELESS_MEAN_SQUARE = 1.0


class JointFit(NamedTuple):
    estimate: Estimate
    errors: Floats
    """Each cell adds this to the error, to first order and up to a shift for each level."""


def union(sketches: Iterable[PublishedKorSketch]) -> Estimate:
    """Estimates the ids in any of the sketches, whatever their epsilons. It spends nothing.

    Where noise drowns the joint signal, the interval is what the parts alone allow: from the
    largest of them to their sum.
    """
    parts = list(sketches)
    if not parts:
        raise DpSketchError("union needs at least one published sketch.")
    check_combinable(parts, PublishedKorSketch)
    return parts[0].estimate() if len(parts) == 1 else fit_jointly(parts).estimate


def fit_jointly(parts: Sequence[PublishedKorSketch]) -> JointFit:
    """The product of a cell's readings has mean 1 if no sketch touched it, and 0 otherwise.

    The levels' means of that product are fitted by least squares. The weights come from a model,
    since the sample variance collapses on full levels.
    """
    grid, model = parts[0]._grid, touch_model(parts[0]._grid)
    alone = [part.estimate() for part in parts]
    sizes, channels = [each.value for each in alone], [part._channel for part in parts]
    least, most = _bounds(alone, grid.capacity)
    guarantee = combined([part.guarantee for part in parts])
    if len(parts) > 1 and is_hopeless(channels, grid.buckets):
        return JointFit(_from_bounds(sizes, least, most, grid, guarantee), np.full((1, 1), np.inf))

    products = np.ones((grid.levels, grid.buckets))
    for part in parts:
        products *= part._channel.readings(level_bits(part._bits, grid))
    means = products.mean(axis=1)

    def deviance(ids: Floats) -> Floats:
        return np.asarray(grid.buckets * ((means - model.clear(ids)) ** 2 / variances).sum(axis=1))

    value = math.sqrt(max(sizes) * sum(sizes))
    for _ in range(_REWEIGHTINGS):
        variances = product_variances(model, channels, sizes, value)
        value = best_fit(deviance, least, most)
    errors = products * model.influence(value, variances)[:, None] / grid.buckets
    # The model may be wrong about how the sets overlap; the bits can only widen its interval.
    modelled = model.std_error(value, variances)
    std_error = max(modelled, spread(errors))
    if math.isfinite(std_error):
        variances = variances * (std_error / modelled) ** 2
    low, high = plausible_range(deviance, value, std_error, least, most)
    high = math.inf if high >= grid.capacity else high
    return JointFit(Estimate(value, low, high, std_error, guarantee), errors)


def spread(errors: Floats) -> float:
    """Returns the standard deviation of the sum of independent cells' errors."""
    if not np.all(np.isfinite(errors)):
        return math.inf
    return math.sqrt(errors.shape[1] * errors.var(axis=1).sum())


def is_hopeless(channels: Sequence[Channel], buckets: int) -> bool:
    log_mean_square = sum(math.log(channel.mean_square(1.0)) for channel in channels)
    return log_mean_square > math.log(_HOPELESS_MEAN_SQUARE * buckets)


def product_variances(
    model: LevelModel, channels: Sequence[Channel], sizes: Sequence[float], union_size: float
) -> Floats:
    """Assumes that the sets share one core and nothing else, which is exact for two."""
    shared = (sum(sizes) - union_size) / max(len(sizes) - 1, 1)
    core = min(max(shared, 0.0), *sizes)
    core_clear = model.clear(core)
    rest = np.prod(
        [
            channel.mean_square(model.clear(size - core))
            for channel, size in zip(channels, sizes, strict=True)
        ],
        axis=0,
    )
    all_touched = math.prod(float(channel.mean_square(0.0)) for channel in channels)
    mean_square = core_clear * rest + (1 - core_clear) * all_touched
    clear = model.clear(union_size)
    # A level's mean moves in steps of one cell, so no level is trusted more finely than that.
    floor = np.maximum(clear * (1 - clear), 1 / model.buckets)
    return np.asarray(np.maximum(mean_square - clear**2, floor))


def _bounds(alone: Sequence[Estimate], capacity: float) -> tuple[float, float]:
    least = max(each.value - _SPARE_MARGINS * (each.value - each.low) for each in alone)
    # The parts share a hash, so their errors may all lean one way: add them, not their squares.
    most = sum(each.value + _SPARE_MARGINS * (each.high - each.value) for each in alone)
    return max(least, 0.0), min(most, capacity)


def _from_bounds(
    sizes: Sequence[float], least: float, most: float, grid: KorGrid, guarantee: Guarantee
) -> Estimate:
    value = min(max(math.sqrt(max(sizes) * sum(sizes)), least), most)
    return Estimate(value, least, math.inf if most >= grid.capacity else most, math.inf, guarantee)
