"""What a plan says of itself: its guarantee's notes, and the most that one id can spend."""

import math

from dpsketch_beam.periods import format_instant
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.integer_noise import GAUSSIAN
from dpsketch_beam.release.auto_bounds import CHOOSING_PART
from dpsketch_beam.release.calibration import Calibration, Draws
from dpsketch_beam.release.layout import timezone_of
from dpsketch_beam.release.reach import Reach
from dpsketch_beam.release.request import Measure, Request, Shape


def notes_of(request: Request, shape: Shape, draws: Draws, is_chosen: bool) -> list[str]:
    """Sentences for the guarantee. `is_chosen` is whether a bound is "auto"."""
    notes = []
    if is_chosen:
        notes.append("A tenth of the budget chose that.")
    if shape.subtotal_levels:
        notes.append("The subtotals are covered too.")
    if shape.releases > 1:
        notes.append(f"This covers up to {shape.releases} releases of each group.")
    if draws.is_thresholded:
        notes.append("A group shows only if its noisy count passes a threshold.")
    if request.budget is not None:
        notes.append(request.budget.note)
    elif shape.measure is Measure.TOTAL and (span := request.listing.span):
        start, end = (format_instant(edge, timezone_of(shape.layout)) for edge in span)
        notes.append(
            f"This covers all {draws.horizon:,} running totals from {start} to {end} together."
        )
    return notes


def spend_of_id(
    request: Request, reach: Reach, draws: Draws, found: Calibration, is_chosen: bool, delta: float
) -> IdSpend | None:
    """None for a share too: its `Budget` says what an id spends."""
    if reach.groups_of_id is None or request.budget is not None:
        return None
    units_of_id: float = reach.groups_of_id / reach.groups
    if found.noise.mechanism == GAUSSIAN or is_chosen:  # Their costs do not divide by group.
        units_of_id = math.ceil(units_of_id)
    rho = found.rho * units_of_id
    if is_chosen:
        rho += concentrated.rho_of_pure(request.allowance.epsilon * CHOOSING_PART)
    # A running total's thresholds hold for its own epsilon alone.
    has_rho = not (draws.horizon and draws.is_thresholded)
    return IdSpend(
        request.allowance.epsilon * units_of_id,
        min(delta * units_of_id, 1.0),
        rho if has_rho else None,
        min(found.threshold_delta * units_of_id, 1.0),
    )


def costlier(first: IdSpend | None, second: IdSpend | None) -> IdSpend | None:
    """A spend that covers both."""
    if first is None or second is None:
        return None
    return IdSpend(
        max(first.epsilon, second.epsilon),
        max(first.delta, second.delta),
        None if first.rho is None or second.rho is None else max(first.rho, second.rho),
        max(first.threshold_delta, second.threshold_delta),
    )
