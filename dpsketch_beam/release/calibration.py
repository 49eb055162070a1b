"""From what a release may spend, and the draws that one unit can reach, to each draw's noise."""

import dataclasses
from collections.abc import Iterator

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import Allowance, divide_down
from dpsketch_beam.privacy.gaussian_delta import rho_out_of_reach
from dpsketch_beam.privacy.integer_noise import (
    GAUSSIAN,
    LAPLACE,
    gaussian_noise,
    laplace_noise,
)
from dpsketch_beam.privacy.shared_noise import SHARED as SHARED
from dpsketch_beam.privacy.shared_noise import Noise, shared_noise
from dpsketch_beam.privacy.tree_noise import TreeShape, tree_shapes


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Says how counts are put in pools, each with one common draw, Z0.

    Give it only if an id moves each count of a pool by at most 1, and all in one direction.
    """

    counts: int
    """A pool has at most this many counts, whether or not an id can reach them all."""
    pools: int
    """One id can touch at most this many pools."""
    is_by_key: bool = False
    """This tells a gate to give each key a pool. Calibration takes no notice of it."""


@dataclasses.dataclass(frozen=True)
class Draws:
    """Describes the draws of noise that one unit can reach."""

    count: int
    """One unit reaches this many groups, or series."""
    moved: int = 1
    """The unit moves this many counts of each, by 1. A running total's tree has its own number."""
    is_thresholded: bool = False
    horizon: int | None = None
    """A running total has this many periods. Other releases have None."""
    sharing: Sharing | None = None


@dataclasses.dataclass(frozen=True)
class Calibration:
    noise: Noise
    """It goes on each count of cells, or on each node of a running total's tree."""
    tree: TreeShape | None
    rho: float
    """All the draws together spend this, and `threshold_delta`."""
    threshold_delta: float

    @property
    def usual_variance(self) -> float:
        return self.noise.variance * (self.tree.usual_nodes if self.tree else 1)

    def threshold_delta_each(self, draws: int) -> float:
        return divide_down(self.threshold_delta, draws)


def calibrate(allowance: Allowance, draws: Draws, mechanisms: list[str]) -> Calibration:
    """Picks the mechanism whose noise has the least variance. Laplace wins a tie, then Gaussian.

    Shared noise takes part only if the draws have `sharing`, no threshold and no tree.
    """
    choices = list(_independent(allowance, draws, mechanisms))
    can_share = SHARED in mechanisms and not draws.is_thresholded and draws.horizon is None
    if can_share and allowance.delta and (sharing := draws.sharing):
        at_best = _unreachable_rho(allowance)
        least = shared_noise(at_best, sharing.counts, sharing.pools).variance if at_best else -1
        if all(each.usual_variance > least for each in choices):
            rho = allowance.rho_for_pools(sharing.counts, sharing.pools)
            noise = shared_noise(rho, sharing.counts, sharing.pools)
            choices.append(Calibration(noise, None, rho, 0.0))
    if not choices:
        raise DpSketchError("shared noise needs a delta, and listed counts that an id only raises.")
    return min(choices, key=lambda each: each.usual_variance)


def _independent(
    allowance: Allowance, draws: Draws, mechanisms: list[str]
) -> Iterator[Calibration]:
    trees: list[TreeShape | None] = [*tree_shapes(draws.horizon)] if draws.horizon else [None]
    for tree in trees:
        moved = tree.nodes_moved if tree else draws.moved
        if LAPLACE in mechanisms:
            epsilon = allowance.epsilon_each(draws.count)
            rho = concentrated.rho_of_pure(epsilon, draws.count)
            delta = allowance.delta_beside_laplace() * draws.is_thresholded
            laplace = laplace_noise(epsilon, moved)
            yield Calibration(laplace, tree, rho, delta)
            at_best = _unreachable_rho(allowance)
            if (
                at_best
                and laplace.variance <= gaussian_noise(at_best, draws.count * moved).variance
            ):
                continue
        if GAUSSIAN in mechanisms:
            # A series that starts with one id needs both deltas at once.
            rho, delta = (
                allowance.split_terms()
                if tree and draws.is_thresholded
                else allowance.gaussian_terms(draws.is_thresholded, draws.count * moved)
            )
            noise = gaussian_noise(rho, draws.count * moved)
            yield Calibration(noise, tree, rho, delta * draws.is_thresholded)


def _unreachable_rho(allowance: Allowance) -> float | None:
    """This spares a small release a Gaussian's calibration, which takes longer than its draws."""
    return rho_out_of_reach(allowance.epsilon, allowance.delta)
