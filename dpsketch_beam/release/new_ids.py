"""One key's ids that are first seen in each period."""

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.new_cells import new_ids_from_noisy
from dpsketch_beam.wire import state_pb2


class NewIds:
    """One key's series. It comes from `Gate.new_ids`.

    To remove an id can only put off the period in which its one cell is first touched. So over
    the whole series two counts change at most, by 1 each.
    """

    def __init__(self, plan: Plan, saved: state_pb2.TreeNoise | None = None) -> None:
        assert isinstance(plan.shape.template, KorSketch)
        self._budget, self._grid = plan.budget, plan.shape.template._grid
        self._horizon = len(plan.listed_windows())
        self._periods, self._noisy_cells = (saved.given, saved.level_sums[0]) if saved else (0, 0)

    def draw_next(self, new_cells: int) -> Estimate:
        """The next period's count, from the cells that it touches and no earlier one did."""
        if self._periods >= self._horizon:
            raise PrivacyError("every period of this series has been released.")
        noisy = new_cells + self._budget.independent_noise.draw(1)[0]
        estimate = new_ids_from_noisy(
            self._grid, self._noisy_cells, self._periods, noisy, self._budget
        )
        self._periods, self._noisy_cells = self._periods + 1, self._noisy_cells + noisy
        return estimate

    def saved(self) -> state_pb2.TreeNoise:
        """The one sum is that of the noisy counts so far."""
        return state_pb2.TreeNoise(given=self._periods, level_sums=[self._noisy_cells])
