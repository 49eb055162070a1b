"""Finds the number of ids that best explains the levels of a published sketch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpsketch_beam.sketches.estimate import Z_95
from dpsketch_beam.sketches.kor.grid import Floats

Deviance = Callable[[Floats], Floats]
"""Gives twice the negative log-likelihood of each candidate number of ids."""

# Where noise has drowned the signal, each level gets its own chance to mimic one. This cutoff on
# the deviance allows for that; it applies once the error passes the share of the value below.
_DROWNED_CUTOFF = 10.0
BLURRED_ERROR = 0.25
_SCAN_POINTS, _ZOOM_POINTS, _ZOOMS = 400, 33, 3


class LevelModel(NamedTuple):
    """A cell of level i is still 'clear' after n ids with chance exp(n * rates[i])."""

    rates: Floats
    buckets: int

    def clear(self, ids: Floats | float) -> Floats:
        return np.exp(np.multiply.outer(ids, self.rates))

    def influence(self, ids: float, variances: Floats) -> Floats:
        """Says how far the fit moves for a unit change in each level's share of clear cells."""
        slopes = self.rates * self.clear(ids)
        weighted = slopes / variances
        information = float(weighted @ slopes)
        return weighted / information if information > 1e-300 else np.full_like(slopes, np.inf)

    def std_error(self, ids: float, variances: Floats) -> float:
        """Gives the best fit's error, if one cell's reading at each level has these variances."""
        slopes = self.rates * self.clear(ids)
        information = self.buckets * float((slopes / variances) @ slopes)
        return 1 / math.sqrt(information) if information else math.inf


def best_fit(deviance: Deviance, least: float, most: float) -> float:
    """The deviance can have several dips, so scan the whole range before closing in."""
    points = _scan(least, most)
    for _ in range(_ZOOMS):
        best = int(np.argmin(deviance(points)))
        around = points[max(best - 1, 0) : best + 2]
        points = np.linspace(around[0], around[-1], _ZOOM_POINTS)
    return float(points[np.argmin(deviance(points))])


def plausible_range(
    deviance: Deviance, value: float, std_error: float, least: float, most: float
) -> tuple[float, float]:
    """Gives the likelihood-ratio interval, from the lowest to the highest number not ruled out."""
    blurred = std_error > BLURRED_ERROR * value
    limit = deviance(np.array([value]))[0] + (_DROWNED_CUTOFF if blurred else Z_95**2)
    points = np.sort(np.append(_scan(least, most), value))
    return _first_within(deviance, limit, points), _first_within(deviance, limit, points[::-1])


def _scan(least: float, most: float) -> Floats:
    points: Floats = np.expm1(np.linspace(math.log1p(least), math.log1p(most), _SCAN_POINTS))
    points[[0, -1]] = least, most
    return points


def _first_within(deviance: Deviance, limit: float, points: Floats) -> float:
    for _ in range(_ZOOMS):
        first = int(np.argmax(deviance(points) <= limit))
        if not first:
            break
        points = np.linspace(points[first - 1], points[first], _ZOOM_POINTS)
    return float(points[0])
