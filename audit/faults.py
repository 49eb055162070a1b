"""Faults that are patched into the library for one case, to show that the case would catch them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from audit.bounds import Chances
from audit.case import Case
from audit.cases import counts, kor, projections, secret_hash, sketch_releases
from audit.chances import step, upper_half
from dpsketch_beam.privacy.integer_noise import IntegerNoise


class Fault(NamedTuple):
    name: str
    target: str
    """What is replaced, within `dpsketch_beam`."""
    replacement: Callable[..., Any]
    case: Case
    chances: Chances
    """Of one of the case's events, with the fault in place."""


_draw = IntegerNoise.draw


def _half_the_noise(noise: IntegerNoise, count: int) -> list[int]:
    return _draw(IntegerNoise(noise.mechanism, noise.scale / 2), count)


def _unclipped(_owners: Any, _features: Any, values: Any, fixed: Any) -> Any:
    return np.arange(len(values)), fixed.to_steps(values)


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
        "transforms.vectors.clip",
        _unclipped,
        sketch_releases.CLIPPED,
        Chances(1 - 1e-8, 1e-8),
    ),
]
