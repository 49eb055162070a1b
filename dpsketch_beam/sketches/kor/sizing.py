"""How many buckets a KOR sketch needs for a target error."""

import dataclasses
import math

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.budget import GroupBudget, lone_budget
from dpsketch_beam.privacy.parameters import check_fraction, check_integer
from dpsketch_beam.sketches.id_sketch import MAX_BUCKETS, MIN_BUCKETS
from dpsketch_beam.sketches.kor.grid import LEVELS, KorGrid
from dpsketch_beam.sketches.kor.published import SYMMETRIC, channel_for, touch_model
from dpsketch_beam.sketches.kor.touched_count import count_spread
from dpsketch_beam.sketches.kor.union import is_hopeless, product_variances

RAW = "raw"


@dataclasses.dataclass(frozen=True)
class BucketPlan:
    buckets: int
    error: float
    """Expect this standard error, as a share of the count. The 95% interval is twice that."""
    published_bytes: int


def plan_buckets(
    epsilon: float,
    error: float,
    sketches: int = 1,
    *,
    scheme: str = SYMMETRIC,
    ids: int = 1_000_000,
) -> BucketPlan:
    """Finds the fewest buckets, a power of two, for this relative error on a union of `ids`.

    `sketches` is how many published sketches make the union, each at `epsilon`. With
    `scheme="raw"` nothing is published: raw sketches are merged, and one estimate is released.
    """
    return fewest_buckets(lone_budget(epsilon), error, sketches, scheme, ids)


def fewest_buckets(
    budget: GroupBudget, error: float, sketches: int, scheme: str, ids: int
) -> BucketPlan:
    """This is `plan_buckets`, for a group that gets this much of a release's budget."""
    target = check_fraction(error, "error")
    sketches = check_integer(sketches, "sketches", 1, 100_000)
    ids = check_integer(ids, "ids", 1, 10**10)
    plans = []
    for power in range(MIN_BUCKETS.bit_length() - 1, MAX_BUCKETS.bit_length()):
        grid = KorGrid(2**power, LEVELS, 0, False)
        expected = _std_error(grid, budget, sketches, scheme, ids) / ids
        plans.append(BucketPlan(grid.buckets, expected, grid.cells // 8))
        if expected <= target:
            return plans[-1]
    best = min(plans, key=lambda plan: plan.error)
    reachable = (
        f"{best.error:.1%}, with {best.buckets:,} buckets" if best.error < 1 else "over 100%"
    )
    others = ", combine fewer sketches, or merge them while they are raw" * (scheme != RAW)
    raise DpSketchError(
        f"no size reaches an error of {target:.2%}: the best is {reachable}. Raise epsilon{others}."
    )


def _std_error(grid: KorGrid, budget: GroupBudget, sketches: int, scheme: str, ids: int) -> float:
    if scheme == RAW:
        variance, slope = count_spread(grid, ids)
        return math.sqrt(variance + budget.noise.variance) / slope if slope else math.inf
    model, channels = touch_model(grid), [channel_for(scheme, budget.epsilon)] * sketches
    if is_hopeless(channels, grid.buckets):
        return math.inf
    # Take the worse of the two extremes: sets with nothing in common, and equal sets.
    return max(
        model.std_error(ids, product_variances(model, channels, [size] * sketches, ids))
        for size in (ids / sketches, ids)
    )
