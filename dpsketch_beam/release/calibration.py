"""From what a release may spend, and the draws that one unit can reach, to each draw's noise."""

import dataclasses
from collections.abc import Iterator

from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import Allowance, divide_down
from dpsketch_beam.privacy.gaussian_delta import rho_out_of_reach
from dpsketch_beam.privacy.integer_noise import (
    GAUSSIAN,
    LAPLACE,
    IntegerNoise,
    gaussian_noise,
    laplace_noise,
)
from dpsketch_beam.privacy.tree_noise import TreeShape, tree_shapes
from dpsketch_beam.release.request import Measure


@dataclasses.dataclass(frozen=True)
class Draws:
    """The draws of noise that one unit can reach."""

    count: int
    measure: Measure
    is_thresholded: bool
    horizon: int = 1
    """The periods of a running total."""


@dataclasses.dataclass(frozen=True)
class Calibration:
    noise: IntegerNoise
    """On each count of cells, or on each node of a running total's tree."""
    tree: TreeShape | None
    rho: float
    """For all the draws together, as is `threshold_delta`."""
    threshold_delta: float

    @property
    def usual_variance(self) -> float:
        return self.noise.variance * (self.tree.usual_nodes if self.tree else 1)

    def threshold_delta_each(self, draws: int) -> float:
        return divide_down(self.threshold_delta, draws)


def calibrate(allowance: Allowance, draws: Draws, mechanisms: list[str]) -> Calibration:
    """The noise of least variance among these mechanisms. Laplace wins a tie."""
    return min(_choices(allowance, draws, mechanisms), key=lambda each: each.usual_variance)


def _choices(allowance: Allowance, draws: Draws, mechanisms: list[str]) -> Iterator[Calibration]:
    is_total = draws.measure is Measure.TOTAL
    trees: list[TreeShape | None] = [*tree_shapes(draws.horizon)] if is_total else [None]
    for tree in trees:
        moved = tree.nodes_moved if tree else draws.measure.cells_moved
        if LAPLACE in mechanisms:
            epsilon = allowance.epsilon_each(draws.count)
            rho = concentrated.rho_of_pure(epsilon, draws.count)
            delta = allowance.delta_beside_laplace() * draws.is_thresholded
            laplace = laplace_noise(epsilon, moved)
            yield Calibration(laplace, tree, rho, delta)
            if _beats_any_gaussian(laplace, allowance, draws.count * moved):
                continue
        if GAUSSIAN in mechanisms:
            # A series that starts with one id needs both deltas at once.
            rho, delta = (
                allowance.split_terms()
                if is_total and draws.is_thresholded
                else allowance.gaussian_terms(draws.is_thresholded, draws.count * moved)
            )
            noise = gaussian_noise(rho, draws.count * moved)
            yield Calibration(noise, tree, rho, delta * draws.is_thresholded)


def _beats_any_gaussian(laplace: IntegerNoise, allowance: Allowance, moves: int) -> bool:
    """Spares a small release the Gaussian's calibration, which takes longer than its draws."""
    rho = rho_out_of_reach(allowance.epsilon, allowance.delta)
    return rho is not None and laplace.variance <= gaussian_noise(rho, moves).variance
