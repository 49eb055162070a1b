"""CountDistinct and RunningDistinct. Where ids are bounded, each trial has an id of its own."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, SlidingWindows

import dpsketch_beam as dps
from audit.beam_trials import (
    Build,
    alone_in,
    as_elements,
    in_one_pipeline,
    positives,
    second_by_second,
)
from audit.case import Case
from audit.cases import secret_hash
from audit.chances import any_shows, both, least_count_shown, step
from audit.observer import VICTIM, filling, small_kor, twin
from dpsketch_beam.transforms import CountDistinct, RunningDistinct

EPSILON, DELTA = 2.0, 0.01
# At epsilon 1, a group of one id shows with chance 0.269: this leaves the threshold no slack.
_TIGHT_DELTA = 0.27
SHARED_DELTA, CREATED = 0.1, 40
_SECONDS = FixedWindows(1)


def per_key(window_fn: Any = None, **options: Any) -> Build:
    return lambda tables, keys: (
        as_elements(tables, window_fn)
        | CountDistinct.PerKey(EPSILON, keys=keys, sketch=small_kor(), **options)
    )


def from_batches(**options: Any) -> Build:
    return lambda tables, keys: (
        tables
        | CountDistinct.FromBatches(
            EPSILON, id="id", key="key", time="time", keys=keys, sketch=small_kor(), **options
        )
    )


def _thresholded(epsilon: float, delta: float, sketch: Any) -> Build:
    return lambda tables, _keys: (
        tables
        | CountDistinct.FromBatches(
            epsilon, delta, id="id", key="key", max_keys_per_id=None, sketch=sketch
        )
    )


def _one_id_or_no_group(name: str, sketch: Any) -> Case:
    draw = in_one_pipeline(alone_in(1, 1), _thresholded(1.0, _TIGHT_DELTA, sketch), len)
    return Case(f"CountDistinct, {name}, one id or no group", draw, 200)


def _creating_groups(noise: str) -> Case:
    """Any group that shows gives the id away, so they must share one delta."""

    def build(tables: Any, _keys: range) -> Any:
        return tables | CountDistinct.FromBatches(
            0.5, SHARED_DELTA, id="id", key="key", max_keys_per_id=CREATED, noise=noise
        )

    draw = in_one_pipeline(alone_in(CREATED, 1), build, len, keys_each=CREATED)
    return Case(f"CountDistinct, {CREATED} groups or none, {noise.title()}", draw, 240)


def _at_threshold(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    return [(0, 0, person) for person in filling(least_count_shown(EPSILON, DELTA), present)]


def _globally(tables: Any, seconds: range) -> Any:
    """Empty windows that shared one draw of noise would show here."""
    ids = as_elements(tables, _SECONDS) | beam.Values()
    return ids | CountDistinct.Globally(EPSILON, start=0, end=seconds.stop, sketch=small_kor())


def returning(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    """Without the victim its cell is touched a period later, which moves two increments."""
    return [(0, 0, VICTIM), (0, 1, VICTIM)] * present + [(0, 1, twin())]


def rose_first_only(totals: Sequence[dps.Estimate]) -> bool:
    return totals[0].value > 0 and totals[1].value <= totals[0].value


def running(
    epsilon: float, delta: float | None = None, listed: bool = True, **options: Any
) -> Build:
    return lambda tables, keys: (
        as_elements(tables, _SECONDS)
        | RunningDistinct.PerKey(
            epsilon,
            delta,
            start=0,
            end=2,
            max_keys_per_id=None,
            keys=keys if listed else None,
            sketch=small_kor(),
            **options,
        )
    )


ONE_ID = _one_id_or_no_group("KOR", small_kor())
CREATING_GROUPS = [_creating_groups(noise) for noise in ("laplace", "gaussian")]
CASES = [
    Case(
        "CountDistinct, public windows",
        second_by_second(alone_in(1, 1), _globally, positives),
        400,
        step(EPSILON),
    ),
    Case(
        "CountDistinct, in 2 keys, bound 2",
        in_one_pipeline(alone_in(2, 1), per_key(max_keys_per_id=2), positives, keys_each=2),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "CountDistinct, in 2 windows, bound 2",
        in_one_pipeline(
            alone_in(1, 2),
            from_batches(
                window=_SECONDS, start=0, end=2, max_keys_per_id=None, max_windows_per_id=2
            ),
            positives,
        ),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "CountDistinct, in 2 keys by 2 windows, bounds 1",
        in_one_pipeline(
            alone_in(2, 2),
            from_batches(window=_SECONDS, start=0, end=2, max_keys_per_id=1, max_windows_per_id=1),
            positives,
            keys_each=2,
        ),
        700,
        any_shows(EPSILON, counted=1, groups=4),
    ),
    Case(
        "CountDistinct, in 2 sliding windows",
        in_one_pipeline(
            alone_in(1, 1),
            per_key(SlidingWindows(2, 1), start=0, end=1, max_keys_per_id=None),
            positives,
        ),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "CountDistinct, at the threshold",
        in_one_pipeline(_at_threshold, _thresholded(EPSILON, DELTA, small_kor()), len),
        500,
        step(EPSILON),
    ),
    ONE_ID,
    *CREATING_GROUPS,
    *(
        _one_id_or_no_group(name, kind(dps.SecretKey.generate(), 1.0, secret_hash.SIZE))
        for name, kind, *_ in secret_hash.FAMILIES
    ),
    Case(
        "RunningDistinct, a returning id",
        in_one_pipeline(returning, running(EPSILON), rose_first_only),
        800,
        both(step(EPSILON / 2), step(EPSILON / 2)),
    ),
    Case(
        "RunningDistinct, one id or no key",
        in_one_pipeline(alone_in(1, 2), running(1.0, _TIGHT_DELTA, listed=False), len),
        200,
    ),
]
