"""What a plan says of itself: its guarantee, and the most that one id can spend."""

import dataclasses
import math

from dpsketch_beam.periods import format_instant
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.guarantee import Guarantee, make_guarantee
from dpsketch_beam.privacy.integer_noise import LAPLACE
from dpsketch_beam.release.auto_bounds import CHOOSING_PART
from dpsketch_beam.release.calibration import Calibration, Draws
from dpsketch_beam.release.layout import timezone_of
from dpsketch_beam.release.reach import Reach
from dpsketch_beam.release.request import Request, Shape


@dataclasses.dataclass(frozen=True)
class Spending:
    """Says what a release as a whole may spend, beyond what its options say."""

    delta: float
    is_chosen: bool
    """This says whether a bound is "auto"."""
    earlier_assumptions: tuple[str, ...]
    """Earlier releases under the same `Budget` made these."""


def guarantee_of(
    request: Request,
    shape: Shape,
    reach: Reach,
    draws: Draws,
    spending: Spending,
    per_id: IdSpend | None,
) -> Guarantee:
    notes = []
    if spending.is_chosen:
        notes.append("A tenth of the budget chose that.")
    if reach.unit == units.ID_IN_EACH_PERIOD and reach.bounds.keys:
        # Without one period's events, an id may leave one key of a window and join another.
        notes.append("To hide one period of an id that has others can cost twice epsilon.")
    if shape.subtotal_levels:
        notes.append("The subtotals are covered too.")
    if shape.releases > 1:
        notes.append(f"This covers up to {shape.releases} releases of each group.")
    if draws.is_thresholded:
        notes.append("A group shows only if its noisy count passes a threshold.")
    if request.budget is None and draws.horizon and (span := request.listing.span):
        start, end = (format_instant(edge, timezone_of(shape.layout)) for edge in span)
        notes.append(
            f"This covers all {draws.horizon:,} running totals from {start} to {end} together."
        )
    if reach.unit != units.ID and per_id:
        most = units.amount(per_id.epsilon, per_id.delta)
        notes.append(f"The most that one id can spend in this release is {most}.")
    return make_guarantee(
        request.allowance.epsilon,
        spending.delta,
        reach.unit,
        notes,
        reach.assumptions + spending.earlier_assumptions,
        bounds=reach.stated_bounds,
        sampled=reach.is_sampled,
        covers=request.budget.covers if request.budget else None,
    )


def spend_of_id(
    request: Request, reach: Reach, draws: Draws, found: Calibration, spending: Spending
) -> IdSpend | None:
    """Returns the most that one id can spend, or None. A share leaves that to its `Budget`."""
    if reach.groups_of_id is None or request.budget is not None:
        return None
    whole, rho, threshold_delta = request.allowance, found.rho, found.threshold_delta
    units_of_id: float = reach.groups_of_id / reach.groups
    # Only the cost of Laplace noise divides by group.
    if found.noise.mechanism != LAPLACE or spending.is_chosen:
        units_of_id = math.ceil(units_of_id)
    if spending.is_chosen and spending.delta:  # Another bound may get another Gaussian noise.
        threshold_delta = spending.delta * draws.is_thresholded
        if request.noise != LAPLACE:
            rho = max(rho, whole.part(1 - CHOOSING_PART).most_gaussian_rho())
    choosing = concentrated.rho_of_pure(whole.epsilon * CHOOSING_PART) * spending.is_chosen
    # A running total's thresholds hold for its own epsilon alone.
    has_rho = not (draws.horizon and draws.is_thresholded)
    return IdSpend(
        whole.epsilon * units_of_id,
        min(spending.delta * units_of_id, 1.0),
        rho * units_of_id + choosing if has_rho else None,
        min(threshold_delta * units_of_id, 1.0),
    )


def costlier(first: IdSpend | None, second: IdSpend | None) -> IdSpend | None:
    """Returns a spend that covers both."""
    if first is None or second is None:
        return None
    return IdSpend(
        max(first.epsilon, second.epsilon),
        max(first.delta, second.delta),
        None if first.rho is None or second.rho is None else max(first.rho, second.rho),
        max(first.threshold_delta, second.threshold_delta),
    )
