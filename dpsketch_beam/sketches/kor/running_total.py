"""Distinct ids so far, released after every period under one epsilon."""

import math

from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.sketches.kor.touched_count import estimate_from_noisy

# Standard deviations that hold 95% of one Laplace draw. A sum of several needs fewer.
_NOISE_REACH = 2.12


class RunningTotal:
    """One key's state: a sketch of all periods so far, and the tree's noise."""

    def __init__(self, template: KorSketch, budget: GroupBudget, horizon: int, first: int) -> None:
        """`first` is the index of the first period to close. Those before it were empty."""
        self.next_period = first
        self._so_far, self._budget = template._empty(), budget
        self._noise = TreeNoise(budget.epsilon, horizon)
        for _ in range(first):
            self._noise.draw_next()

    def close_period(self, sketch: KorSketch | None) -> Estimate | None:
        """Take in the next period's sketch, and release the total. None if it is withheld."""
        if sketch is not None:
            self._so_far.merge(sketch)
        self.next_period += 1
        noisy_count = len(self._so_far._touched) + self._noise.draw_next()
        delta = self._budget.delta
        if delta and noisy_count <= self._noise.threshold(self.next_period, delta):
            return None
        variance = self._noise.variance(self.next_period)
        reach = _NOISE_REACH * math.sqrt(variance)
        grid, guarantee = self._so_far._grid, self._budget.guarantee
        return estimate_from_noisy(grid, noisy_count, variance, reach, guarantee)
