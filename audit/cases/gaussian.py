"""Gaussian noise on counts.

Its worst outputs are rare, so each row takes the setting in which sampling can tell the most.
"""

from typing import Any

from audit.beam_trials import Build, alone_in, in_one_pipeline, positives
from audit.case import Case
from audit.cases.counts import returning, rose_first_only, running
from audit.chances import both, gaussian_step
from audit.observer import small_kor
from dpsketch_beam.transforms import CountDistinct

# The noise is so small that one id's step shows through it, and there is a bar to reach.
SHARP = 5.0, 0.01
# The worst event is a common one, so noise that is too small soon shows.
LOOSE = 1.0, 0.4
GROUPS, MOST = 25, 13


def _count(epsilon: float, delta: float, **options: Any) -> Build:
    return lambda tables, keys: (
        tables
        | CountDistinct.FromBatches(
            epsilon, delta, id="id", key="key", keys=keys, sketch=small_kor(), **options
        )
    )


# This row leaves the choice of noise to the plan.
MANY_WINDOWS = Case(
    f"Gaussian, protect id, in {GROUPS} windows",
    in_one_pipeline(
        alone_in(1, GROUPS),
        _count(
            *LOOSE, protect="id", max_keys_per_id=1, time="time", window="1s", start=0, end=GROUPS
        ),
        positives,
    ),
    370,
    cuts=(MOST,),
)
CASES = [
    Case(
        "Gaussian estimate",
        in_one_pipeline(
            alone_in(1, 1), _count(*SHARP, noise="gaussian", max_keys_per_id=None), positives
        ),
        800,
        gaussian_step(*SHARP),
    ),
    MANY_WINDOWS,
    Case(
        "Gaussian RunningDistinct, a returning id",
        in_one_pipeline(returning, running(*SHARP, noise="gaussian"), rose_first_only),
        1000,
        both(gaussian_step(*SHARP, groups=2), gaussian_step(*SHARP, groups=2)),
    ),
    Case(
        "Gaussian RunningDistinct, one id or no key",
        in_one_pipeline(alone_in(1, 2), running(*LOOSE, listed=False, noise="gaussian"), len),
        200,
    ),
]
