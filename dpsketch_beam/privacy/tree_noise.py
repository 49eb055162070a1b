"""Noise for every prefix of a series under one epsilon, by tree aggregation.

The series is the increments of the count of touched cells. Removing an id can only put off the
moment at which its one cell is first touched, so two increments change, by 1 each. Every level of
the tree sums disjoint runs of increments, so the whole tree has L1 sensitivity 2 * height.
"""

import collections
import functools
import math

import numpy as np

from dpsketch_beam.privacy.noise import draw_laplace, laplace_variance

_SERIES_SENSITIVITY = 2
# Noise is drawn this many steps before it is used, so that a runner has checkpointed it by then,
# and a restart repeats the same values instead of drawing a node twice.
_LOOKAHEAD = 32


class TreeNoise:
    """Gives the noise of prefix 1, 2, ... `horizon` in turn. Its size is flat in the horizon."""

    def __init__(self, epsilon: float, horizon: int) -> None:
        self._epsilon, self._horizon = epsilon, horizon
        self._height, self._branching = _best_shape(horizon)
        self._level_sums = [0] * self._height
        self._drawn = 0
        self._ahead: collections.deque[int] = collections.deque()

    def draw_next(self) -> int:
        while self._drawn < self._horizon and len(self._ahead) <= _LOOKAHEAD:
            self._drawn += 1
            # The newest node is the widest that ends here, and replaces the narrower ones in it.
            level = next(at for at, digit in enumerate(self._digits(self._drawn)) if digit)
            self._level_sums[:level] = [0] * level
            self._level_sums[level] += draw_laplace(self._epsilon, self._sensitivity)
            self._ahead.append(sum(self._level_sums))
        return self._ahead.popleft()

    def variance(self, prefix: int) -> float:
        return sum(self._digits(prefix)) * laplace_variance(self._epsilon, self._sensitivity)

    def threshold(self, prefix: int, delta: float) -> float:
        """A key of one id ever passes its thresholds with chance at most delta * e^-epsilon.

        The extra factor is because a key has no series at all before its first event, so one id
        also decides when the series starts.
        """
        log_chance = math.log(delta) - self._epsilon - math.log(self._horizon)
        rate = self._epsilon / self._sensitivity
        return 1 + _chernoff_reach(rate, sum(self._digits(prefix)), log_chance)

    @property
    def _sensitivity(self) -> int:
        return _SERIES_SENSITIVITY * self._height

    def _digits(self, prefix: int) -> list[int]:
        """How many nodes of each level make up the prefix, narrowest first."""
        whole = [prefix // self._branching**level for level in range(self._height)]
        return [count % self._branching for count in whole[:-1]] + whole[-1:]


def _best_shape(horizon: int) -> tuple[int, int]:
    """(Height h, branching b) of least variance: h^2 a node, and about h (b - 1) / 2 nodes."""
    shapes = [(height, max(2, math.ceil((horizon + 1) ** (1 / height)))) for height in range(1, 9)]
    return min(shapes, key=lambda shape: shape[0] ** 3 * (shape[1] - 1))


@functools.lru_cache(maxsize=1024)
def _chernoff_reach(rate: float, draws: int, log_chance: float) -> float:
    """The sum of this many discrete Laplace draws exceeds the result with at most that chance."""
    tilts = rate * np.linspace(0.01, 0.99, 99)
    log_moments = (
        2 * math.log(-math.expm1(-rate))
        - np.log(-np.expm1(tilts - rate))
        - np.log(-np.expm1(-tilts - rate))
    )
    return float(np.min((draws * log_moments - log_chance) / tilts))
