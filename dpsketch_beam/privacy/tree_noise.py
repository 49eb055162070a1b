"""Noise for every prefix of a series under one budget, by tree aggregation.

The series is the increments of the count of touched cells. Removing an id can only put off the
moment at which its one cell is first touched, so two increments change, by 1 each. Every level of
the tree sums disjoint runs of increments, so 2 * height nodes change at most, by 1 each.
"""

import dataclasses
import functools
import math

import numpy as np

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, Z_95, IntegerNoise

# Noise is drawn this many steps before it is used, so that a runner has checkpointed it by then,
# and a restart repeats the same values instead of drawing a node twice.
_LOOKAHEAD = 32
_MOST_LEVELS = 12
# This many standard deviations hold 95% of one Laplace draw. A sum of several needs fewer.
_LAPLACE_REACH = 2.12


@dataclasses.dataclass(frozen=True)
class TreeShape:
    """The tree spans `horizon` periods, and each node sums `branching` of the level below."""

    horizon: int
    height: int

    @functools.cached_property
    def branching(self) -> int:
        return max(2, math.ceil((self.horizon + 1) ** (1 / self.height)))

    @property
    def nodes_moved(self) -> int:
        """One id moves at most this many nodes."""
        return 2 * self.height

    @property
    def usual_nodes(self) -> float:
        """About this many nodes make up a prefix."""
        return max(1.0, self.height * (self.branching - 1) / 2)

    def digits(self, prefix: int) -> list[int]:
        """Counts how many nodes of each level make up the prefix, narrowest first."""
        whole = [prefix // self.branching**level for level in range(self.height)]
        return [count % self.branching for count in whole[:-1]] + whole[-1:]


def tree_shapes(horizon: int) -> list[TreeShape]:
    return [TreeShape(horizon, height) for height in range(1, _MOST_LEVELS + 1)]


@dataclasses.dataclass
class TreeNoise:
    """Gives the noise of prefix 1, 2, ... in turn. Its size is flat in the horizon.

    Its fields are as secret as the data: they would take the noise off the totals.
    """

    shape: TreeShape
    node_noise: IntegerNoise
    given: int = 0
    level_sums: list[int] = dataclasses.field(default_factory=list, repr=False)
    ahead: list[int] = dataclasses.field(default_factory=list, repr=False)

    def draw_next(self) -> int:
        sums = self.level_sums = self.level_sums or [0] * self.shape.height
        drawn = self.given + len(self.ahead)
        wanted = min(self.shape.horizon, self.given + 1 + _LOOKAHEAD)
        for prefix, draw in enumerate(self.node_noise.draw(wanted - drawn), drawn + 1):
            # The newest node is the widest that ends here, and replaces the narrower ones in it.
            level = next(at for at, digit in enumerate(self.shape.digits(prefix)) if digit)
            sums[:level] = [0] * level
            sums[level] += draw
            self.ahead.append(sum(sums))
        self.given += 1
        return self.ahead.pop(0)

    def draw_for(self, period: int) -> int:
        """Returns the noise of the total after this period. A key that starts late skips some."""
        if not self.given <= period < self.shape.horizon:
            raise PrivacyError("this period of a running total has been released already.")
        while self.given < period:
            self.draw_next()
        return self.draw_next()

    def reach(self, prefix: int) -> float:
        """The prefix's noise lies within this 95% of the time."""
        deviations = Z_95 if self.node_noise.mechanism == GAUSSIAN else _LAPLACE_REACH
        return deviations * math.sqrt(self.variance(prefix))

    def variance(self, prefix: int) -> float:
        return sum(self.shape.digits(prefix)) * self.node_noise.variance

    def threshold(self, prefix: int, delta: float, epsilon: float) -> float:
        """A key of one id ever passes its thresholds with chance at most delta * e^-epsilon.

        The extra factor is because a key has no series at all before its first event, so one id
        also decides when the series starts.
        """
        return self._threshold_for(sum(self.shape.digits(prefix)), delta, epsilon)

    def usual_threshold(self, delta: float, epsilon: float) -> float:
        return self._threshold_for(round(self.shape.usual_nodes), delta, epsilon)

    def _threshold_for(self, nodes: int, delta: float, epsilon: float) -> float:
        log_chance = math.log(delta) - epsilon - math.log(self.shape.horizon)
        return 1 + _chernoff_reach(self.node_noise, nodes, log_chance)


@functools.lru_cache(maxsize=1024)
def _chernoff_reach(noise: IntegerNoise, draws: int, log_chance: float) -> float:
    """The sum of this many draws exceeds the result with at most that chance."""
    if noise.mechanism == GAUSSIAN:  # The discrete Gaussian's moments are at most the normal's.
        return noise.scale * math.sqrt(-2 * draws * log_chance)
    rate = 1 / noise.scale
    tilts = rate * np.linspace(0.01, 0.99, 99)
    log_moments = (
        2 * math.log(-math.expm1(-rate))
        - np.log(-np.expm1(tilts - rate))
        - np.log(-np.expm1(-tilts - rate))
    )
    return float(np.min((draws * log_moments - log_chance) / tilts))
