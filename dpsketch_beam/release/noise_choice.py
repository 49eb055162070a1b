"""Which noise a plan gets. Only options and public facts have a say."""

import math
import statistics

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.privacy.budget import Allowance, divide_down
from dpsketch_beam.privacy.gaussian_delta import rho_out_of_reach
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE, IntegerNoise, gaussian_noise
from dpsketch_beam.privacy.shared_noise import SHARED, shared_noise
from dpsketch_beam.privacy.tree_noise import TreeNoise
from dpsketch_beam.release.calibration import Calibration, Draws, Sharing, calibrate
from dpsketch_beam.release.reach import Reach, listed_windows, with_subtotals
from dpsketch_beam.release.request import Request, Shape


def draws_of(request: Request, shape: Shape, reach: Reach, is_thresholded: bool) -> Draws:
    windows, measure = listed_windows(request, shape) or 1, shape.measure
    obstacle = _obstacle_to_sharing(shape, reach, is_thresholded)
    if obstacle and request.noise == SHARED:
        raise DpSketchError(f"shared noise {obstacle}, or leave out noise.")
    return Draws(
        reach.groups * shape.releases,
        measure.moves.counts,
        is_thresholded,
        windows if measure.is_series else None,
        None if obstacle else _sharing(request, shape, reach, windows),
    )


def mechanisms_for(request: Request, shape: Shape, is_thresholded: bool) -> list[str]:
    if request.noise == GAUSSIAN and not shape.counts_cells:
        raise DpSketchError("Gaussian noise is for estimates from KOR sketches. Leave out noise.")
    if request.noise:
        return [request.noise]
    # Listed groups get delta 0 unless the caller has asked for something that may spend it.
    may_spend_delta = request.allowance.delta and (is_thresholded or request.protects_id)
    return [LAPLACE, GAUSSIAN, SHARED] if shape.counts_cells and may_spend_delta else [LAPLACE]


def choose_noise(
    allowance: Allowance, draws: Draws, mechanisms: list[str], is_stream: bool, states_delta: bool
) -> Calibration:
    """`states_delta` is whether the guarantee will have a delta whichever noise is chosen."""
    if len(mechanisms) == 1:
        return calibrate(allowance, draws, mechanisms)
    # A stream's saved state names its noise, so a stream must keep to the rule that it began with.
    if draws.is_thresholded and not is_stream:
        return _with_lower_threshold(allowance, draws)
    independent = calibrate(allowance, draws, [LAPLACE, GAUSSIAN])
    # Shared noise may replace noise that spends delta, but never takes a delta of 0 from a call.
    keeps_no_delta = independent.noise.mechanism == LAPLACE and not states_delta
    if keeps_no_delta or draws.sharing is None:
        return independent
    return calibrate(allowance, draws, mechanisms)


def _obstacle_to_sharing(shape: Shape, reach: Reach, is_thresholded: bool) -> str | None:
    """Completes the sentence "shared noise ..." with any obstacle, and gives the mend."""
    if not shape.counts_cells:
        return "is for estimates from KOR sketches. Release those"
    if not shape.measure.moves.only_up:
        return "is for counts that an id can only raise, not totals or overlaps. Count each window"
    if shape.is_stream or shape.releases > 1 or not shape.is_drawn_at_once:
        return "is drawn for all rows at once, which a stream cannot do. Run a batch"
    if is_thresholded:
        return "needs listed groups. Give keys, and start and end"
    if reach.unit != units.ID:
        return "covers an id in all of its groups. Ask to protect id"
    return None


def _sharing(request: Request, shape: Shape, reach: Reach, windows: int) -> Sharing:
    """One pool holds every group, unless a pool for each key and subtotal gives less noise."""
    listed = request.listing.keys if shape.keyed else None
    choices = [Sharing((with_subtotals(len(listed), request, shape) if listed else 1) * windows, 1)]
    if reach.keys_ever:  # A bound that is enforced lets an id have other keys in each window.
        choices.append(Sharing(windows, reach.keys_ever, is_by_key=True))
    # At so small a rho the variances are those of continuous noise, whose ratio no rho changes.
    return min(choices, key=lambda each: shared_noise(1e-3, each.counts, each.pools).variance)


def _with_lower_threshold(allowance: Allowance, draws: Draws) -> Calibration:
    """The lower threshold shows more groups. The lower variance breaks a tie."""
    laplace = calibrate(allowance, draws, [LAPLACE])
    if not draws.horizon and _threshold(laplace, allowance, draws) < _least_gaussian(
        allowance, draws
    ):
        return laplace
    return min(
        [laplace, calibrate(allowance, draws, [GAUSSIAN])],
        key=lambda each: (_threshold(each, allowance, draws), each.usual_variance),
    )


def _threshold(found: Calibration, allowance: Allowance, draws: Draws) -> float:
    noise, delta = found.noise, found.threshold_delta_each(draws.count)
    assert isinstance(noise, IntegerNoise)
    if not delta:
        return math.inf
    if found.tree is None:
        return noise.rarely_reached(delta)
    is_gaussian = noise.mechanism == GAUSSIAN
    epsilon = allowance.epsilon if is_gaussian else allowance.epsilon_each(draws.count)
    return TreeNoise(found.tree, noise).usual_threshold(delta, epsilon)


def _least_gaussian(allowance: Allowance, draws: Draws) -> float:
    """No Gaussian threshold is lower. This spares a usual release that noise's calibration."""
    rho = rho_out_of_reach(allowance.epsilon, allowance.delta)
    if rho is None:
        return 0.0
    deviations = -statistics.NormalDist().inv_cdf(divide_down(allowance.delta, draws.count))
    return deviations * gaussian_noise(rho, draws.count * draws.moved).scale
