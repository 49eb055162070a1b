"""Faults that are patched into the library for one case, to show that the case would catch them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from audit.bounds import Chances
from audit.case import Case
from audit.cases import (
    counts,
    gaussian,
    kor,
    projections,
    reports,
    secret_hash,
    shared,
    sketch_releases,
    streams,
    whole_id,
)
from audit.chances import (
    at_least,
    both,
    gaussian_step,
    step,
    sum_passes,
    unshared_sum_passes,
    upper_half,
)
from dpsketch_beam.privacy import selection
from dpsketch_beam.privacy.integer_noise import IntegerNoise, gaussian_noise
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.reports.desk import _commons
from dpsketch_beam.reports.grants import make_grant
from dpsketch_beam.reports.state import Grant
from dpsketch_beam.tables.sampling import Admissions


class Fault(NamedTuple):
    name: str
    target: str
    """What is replaced, within `dpsketch_beam`."""
    replacement: Callable[..., Any]
    case: Case
    chances: Chances
    """Of one of the case's events, with the fault in place."""
    trials: int | None = None
    """If fewer than the case's are enough."""


_draw = IntegerNoise.draw
_used = Admissions._used


def _half_the_noise(noise: IntegerNoise, count: int) -> list[int]:
    return _draw(IntegerNoise(noise.mechanism, noise.scale / 2), count)


def _no_common_draw(noise: SharedNoise, pools: int, count: int) -> Any:
    return np.reshape(noise.own.draw(pools * count), (pools, count)) / 2


def _common_draw_of_one_night(grant: Grant, noise: SharedNoise, pool: str) -> Any:
    return _commons(grant, noise, pool) * (not grant.drawn)


def _unclipped(_owners: Any, _features: Any, values: Any, fixed: Any) -> Any:
    return np.arange(len(values)), fixed.to_steps(values)


def _best_bound(candidates: Sequence[int], ids: int, cut: Sequence[int], epsilon: float) -> int:
    weight = selection._ONE_IN
    steps = np.arange(len(cut)) * selection._COST_OF_A_STEP * weight / epsilon
    return candidates[int(np.argmin(np.maximum(ids, weight * np.array(cut)) + steps))]


FAULTS = [
    Fault(
        "half the noise",
        "privacy.integer_noise.IntegerNoise.draw",
        _half_the_noise,
        kor.ESTIMATE,
        step(2 * kor.EPSILON),
    ),
    Fault(
        "half the noise",
        "privacy.noise.symmetric_flip_probability",
        lambda epsilon: step(2 * epsilon).absent,
        kor.SYMMETRIC,
        step(2 * kor.EPSILON),
    ),
    Fault(
        "half the noise",
        "privacy.integer_noise.IntegerNoise.draw",
        _half_the_noise,
        projections.SJLT,
        upper_half(2 * projections.EPSILON),
    ),
    # Without phantoms only the id can fill a sketch, and half or more of ids are kept.
    *(
        Fault(
            "no phantoms",
            "privacy.downsampling.checked_phantoms",
            lambda _k_max, _epsilon: 0,
            case,
            Chances(0.5, 0.0),
        )
        for case in secret_hash.WITH_PHANTOMS
    ),
    # The id is kept with chance 0.63, and is then in both samples with chance over 0.84.
    Fault(
        "a reused key",
        "privacy.downsampling.claim_release",
        lambda _fingerprint: None,
        secret_hash.TWICE,
        Chances(0.53, 0.0),
    ),
    Fault(
        "no threshold",
        "privacy.threshold.count_threshold",
        lambda _noise, _delta: -math.inf,
        counts.ONE_ID,
        Chances(1.0, 0.0),
    ),
    # Noise crosses the gap of 10 bounds on either side with chance e^-20 / 2.
    Fault(
        "no clipping",
        "transforms.build_vector_sketch.clip",
        _unclipped,
        sketch_releases.CLIPPED,
        Chances(1 - 1e-8, 1e-8),
        trials=300,
    ),
    # Thresholds get over half of delta, and rounding to whole counts leaves a third of it or more.
    *(
        Fault(
            "delta undivided",
            "release.calibration.Calibration.threshold_delta_each",
            lambda calibration, _draws: calibration.threshold_delta,
            case,
            at_least(1, counts.CREATED, Chances(counts.SHARED_DELTA / 3, 0.0)),
        )
        for case in counts.CREATING_GROUPS
    ),
    Fault(
        "one window too many",
        "tables.sampling.Admissions._used",
        lambda admissions, owners: _used(admissions, owners) - 1,
        streams.WINDOW_BOUND,
        both(step(counts.EPSILON), step(counts.EPSILON)),
    ),
    Fault(
        "a fifth of the noise",
        "release.calibration.gaussian_noise",
        lambda rho, _squared_sensitivity: gaussian_noise(rho),
        gaussian.MANY_WINDOWS,
        at_least(gaussian.MOST, gaussian.GROUPS, gaussian_step(*gaussian.LOOSE)),
    ),
    Fault(
        "no common draw",
        "privacy.shared_noise.SharedNoise.draw_pools",
        _no_common_draw,
        shared.SUM,
        sum_passes(*gaussian.LOOSE, shared.ROWS, shared.SUM.cuts[0], shared.ROWS, part=1),
    ),
    Fault(
        "half the noise",
        "privacy.integer_noise.IntegerNoise.draw",
        _half_the_noise,
        shared.CONTRAST,
        sum_passes(*gaussian.LOOSE, shared.ROWS, shared.CONTRAST.cuts[0], shared.ROWS / 2, 0.5),
    ),
    Fault(
        "no noise", "privacy.selection.draw_bound", _best_bound, whole_id.CHOICE, Chances(1.0, 0.0)
    ),
    Fault(
        "earlier terms forgotten",
        "reports.terms._sum",
        lambda _so_far, own: own,
        reports.TERMS,
        both(step(reports.EPSILON), step(reports.EPSILON)),
    ),
    Fault(
        "a whole epsilon",
        "reports.edits.make_grant",
        lambda claim, _fraction, rules, adds_rho: make_grant(claim, 1.0, rules, adds_rho),
        reports.EDIT,
        both(reports.FIRST_METRIC, step(reports.EPSILON)),
    ),
    Fault(
        "lost after one night",
        "reports.desk._commons",
        _common_draw_of_one_night,
        reports.NIGHTS,
        unshared_sum_passes(*reports.LOOSE, reports.DAYS, reports.CUT),
    ),
]
