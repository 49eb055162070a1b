"""Secret-hash sketches in memory, each trial under a fresh key.

Their worst outputs are far too rare to sample, so these bounds stay low.
tests/privacy/test_exact_ratios.py reaches those outputs by enumeration.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import dpsketch_beam as dps
from audit.bounds import Chances
from audit.case import Case, one_by_one
from audit.observer import VICTIM, message_of

EPSILON = 1.0
SIZE = 16
_TRIALS = 450


class Family(NamedTuple):
    name: str
    kind: Any
    least_promise: int
    """The lowest `min_cardinality` that is accepted at this size and epsilon."""
    promise_unsampled: int
    """Enough for `downsample=False`."""


FAMILIES = [
    Family("HLL", dps.HllSketch, 27, 400),
    Family("KMV", dps.KmvSketch, 27, 60),
    Family("FM85", dps.Fm85Sketch, 811, 811),
    Family("LPCA", dps.LpcaSketch, 27, 40),
    Family("adaptive sampling", dps.AdaptiveSamplingSketch, 28, 60),
]


def _with_one_more(
    family: Family, mode: str, size: int = SIZE, epsilon: float | None = EPSILON, **options: Any
) -> Case:
    others = options.get("min_cardinality", 0)

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        sketch = family.kind(dps.SecretKey.generate(), epsilon, size, **options)
        sketch.update(np.arange(others + present))
        estimate = sketch.private_estimate(EPSILON)
        return estimate.value > others, estimate.guarantee

    return Case(f"{family.name}, {mode}", one_by_one(release), _TRIALS)


def _published_words(
    key: dps.SecretKey, epsilon: float, present: bool
) -> tuple[set[int], dps.Guarantee]:
    sketch = dps.KmvSketch(key, epsilon, SIZE)
    sketch.update([VICTIM] * present)
    published = sketch.publish()
    words = np.frombuffer(message_of(published).secret_hash.state.words, "<u8")
    return set(words.tolist()), published.guarantee


def _is_full(epsilon: float, present: bool) -> tuple[float, dps.Guarantee]:
    words, guarantee = _published_words(dps.SecretKey.generate(), epsilon, present)
    return len(words) == SIZE, guarantee


def _full_kmv(epsilon: float, trials: int) -> Case:
    rate = -np.expm1(-epsilon)
    phantoms = int(SIZE / rate) + 1
    chances = Chances(*stats.binom.sf(SIZE - 1, [phantoms + 1, phantoms], rate))
    release = functools.partial(_is_full, epsilon)
    return Case("KMV published, full or not", one_by_one(release), trials, chances)


def _share_a_word(present: bool) -> tuple[float, dps.Guarantee]:
    key = dps.SecretKey.generate()
    first, guarantee = _published_words(key, EPSILON, present)
    try:
        second, _ = _published_words(key, EPSILON, present)
    except dps.PrivacyError:
        second, _ = _published_words(dps.SecretKey.generate(), EPSILON, present)
    return bool(first & second), guarantee


WITH_PHANTOMS = [
    case
    for family in FAMILIES
    for case in (
        _with_one_more(family, "downsampled"),
        # LPCA thins by halving its buckets.
        _with_one_more(family, "thinned at release", 2 * SIZE, epsilon=None),
    )
]
TWICE = Case("KMV published twice, same key if allowed", one_by_one(_share_a_word), 900, spends=2)
CASES = [
    *WITH_PHANTOMS,
    *(_with_one_more(each, "promised", min_cardinality=each.least_promise) for each in FAMILIES),
    *(
        _with_one_more(each, "unchanged", min_cardinality=each.promise_unsampled, downsample=False)
        for each in FAMILIES
    ),
    _full_kmv(3.0, 4000),
    TWICE,
]
