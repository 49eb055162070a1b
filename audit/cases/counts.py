"""CountDistinct and RunningDistinct. Where ids are bounded, each trial has an id of its own."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import dpsketch_beam as dps
from audit.beam_trials import Build, Events, as_elements, in_one_pipeline, results_of
from audit.case import Case, Sample
from audit.cases import secret_hash
from audit.chances import any_shows, both, least_count_shown, step
from audit.observer import VICTIM, filling, small_kor, twin
from dpsketch_beam.transforms import CountDistinct, RunningDistinct

EPSILON, DELTA = 2.0, 0.01
# At epsilon 1, a group of one id shows with chance 0.269: this leaves the threshold no slack.
_TIGHT_DELTA = 0.27
_SECONDS = FixedWindows(1)


def _alone_in(keys: int, seconds: int) -> Events:
    places = [(key, second) for key in range(keys) for second in range(seconds)]
    return lambda trial, present: [(*place, trial) for place in places] * present


def _any_positive(estimates: Sequence[dps.Estimate]) -> bool:
    return any(estimate.value > 0 for estimate in estimates)


def _per_key(window_fn: Any = None, **options: Any) -> Build:
    return lambda tables, keys: (
        as_elements(tables, window_fn)
        | CountDistinct.PerKey(EPSILON, keys=keys, sketch=small_kor(), **options)
    )


def _from_batches(**options: Any) -> Build:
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
    draw = in_one_pipeline(_alone_in(1, 1), _thresholded(1.0, _TIGHT_DELTA, sketch), len)
    return Case(f"CountDistinct, {name}, one id or no group", draw, 200)


def _at_threshold(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    return [(0, 0, person) for person in filling(least_count_shown(EPSILON, DELTA), present)]


def _window_by_window(trials: int) -> Sample:
    """Empty windows that shared one draw of noise would show here."""
    released = results_of(
        lambda pipeline: (
            pipeline
            | beam.Create(range(trials))
            | beam.Map(lambda second: TimestampedValue(VICTIM, second))
            | beam.WindowInto(_SECONDS)
            | CountDistinct.Globally(EPSILON, start=0, end=2 * trials, sketch=small_kor())
        )
    )
    estimates = [estimate for _, estimate in sorted(released)]
    scores = [estimate.value > 0 for estimate in estimates]
    return Sample(scores[:trials], scores[trials:], {each.guarantee for each in estimates})


def _returning(_trial: int, present: bool) -> list[tuple[int, int, int]]:
    """Without the victim its cell is touched a period later, which moves two increments."""
    return [(0, 0, VICTIM), (0, 1, VICTIM)] * present + [(0, 1, twin())]


def _rose_first_only(totals: Sequence[dps.Estimate]) -> bool:
    return totals[0].value > 0 and totals[1].value <= totals[0].value


def _running(epsilon: float, delta: float | None) -> Build:
    return lambda tables, keys: (
        as_elements(tables, _SECONDS)
        | RunningDistinct.PerKey(
            epsilon,
            delta,
            start=0,
            end=2,
            max_keys_per_id=None,
            keys=None if delta else keys,
            sketch=small_kor(),
        )
    )


ONE_ID = _one_id_or_no_group("KOR", small_kor())
CASES = [
    Case("CountDistinct, public windows", _window_by_window, 400, step(EPSILON)),
    Case(
        "CountDistinct, in 2 keys, bound 2",
        in_one_pipeline(_alone_in(2, 1), _per_key(max_keys_per_id=2), _any_positive, keys_each=2),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "CountDistinct, in 2 windows, bound 2",
        in_one_pipeline(
            _alone_in(1, 2),
            _from_batches(
                window=_SECONDS, start=0, end=2, max_keys_per_id=None, max_windows_per_id=2
            ),
            _any_positive,
        ),
        800,
        any_shows(EPSILON / 2, counted=2, groups=2),
    ),
    Case(
        "CountDistinct, in 2 keys by 2 windows, bounds 1",
        in_one_pipeline(
            _alone_in(2, 2),
            _from_batches(window=_SECONDS, start=0, end=2, max_keys_per_id=1, max_windows_per_id=1),
            _any_positive,
            keys_each=2,
        ),
        700,
        any_shows(EPSILON, counted=1, groups=4),
    ),
    Case(
        "CountDistinct, in 2 sliding windows",
        in_one_pipeline(
            _alone_in(1, 1),
            _per_key(SlidingWindows(2, 1), start=0, end=1, max_keys_per_id=None),
            _any_positive,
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
    *(
        _one_id_or_no_group(name, kind(dps.SecretKey.generate(), 1.0, secret_hash.SIZE))
        for name, kind, *_ in secret_hash.FAMILIES
    ),
    Case(
        "RunningDistinct, a returning id",
        in_one_pipeline(_returning, _running(EPSILON, None), _rose_first_only),
        800,
        both(step(EPSILON / 2), step(EPSILON / 2)),
    ),
    Case(
        "RunningDistinct, one id or no key",
        in_one_pipeline(_alone_in(1, 2), _running(1.0, _TIGHT_DELTA), len),
        200,
    ),
]
