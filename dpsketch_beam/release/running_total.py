"""One key's distinct ids so far, released after every period."""

from collections.abc import Iterable, Iterator
from typing import Any

from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.touched_count import estimate_from_noisy
from dpsketch_beam.wire import state_pb2


class RunningTotal:
    """Holds the noise of one key's series.

    It comes from `Gate.running_total`, and is as raw as ids.
    """

    def __init__(self, plan: Plan, saved: state_pb2.TreeNoise | None = None) -> None:
        assert plan.tree is not None
        assert isinstance(plan.shape.template, KorSketch)
        self._budget, self._grid = plan.budget, plan.shape.template._grid
        self._span = plan.listing.span
        self._noise = TreeNoise(plan.tree, plan.budget.independent_noise)
        if saved is not None:
            self._noise.given = saved.given
            self._noise.level_sums, self._noise.ahead = list(saved.level_sums), list(saved.ahead)

    def release(
        self, key: Any, steps: Iterable[tuple[int, Window, int]]
    ) -> Iterator[tuple[Group, Estimate]]:
        """Gives the totals that show.

        A step is a period's index, its window and the cells so far.
        """
        assert self._span is not None
        for index, period, cells_so_far in steps:
            if (estimate := self.draw_next(cells_so_far, index)) is not None:
                yield Group(key, Window(self._span.start, period.end)), estimate

    def draw_next(self, cells_so_far: int, period: int | None = None) -> Estimate | None:
        """Returns the total of the next period, or of a later one. It is None if withheld."""
        budget, noise = self._budget, self._noise
        noisy_count = cells_so_far + noise.draw_for(noise.given if period is None else period)
        is_gaussian = budget.noise.mechanism == GAUSSIAN
        # Gaussian noise is accounted for over all of an id's keys at once, Laplace key by key.
        epsilon = budget.guarantee.epsilon if is_gaussian else budget.epsilon
        if budget.delta and noisy_count <= noise.threshold(noise.given, budget.delta, epsilon):
            return None
        variance, reach = noise.variance(noise.given), noise.reach(noise.given)
        return estimate_from_noisy(self._grid, noisy_count, variance, reach, budget.guarantee)

    def saved(self) -> state_pb2.TreeNoise:
        noise = self._noise
        return state_pb2.TreeNoise(
            given=noise.given, level_sums=noise.level_sums, ahead=noise.ahead
        )
