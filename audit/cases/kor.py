"""KOR sketches in memory: an empty sketch against one id."""

import dpsketch_beam as dps
from audit.case import Case, Draw, one_by_one
from audit.chances import both, step, upper_half
from audit.observer import BUCKETS, LEVELS, VICTIM, small_kor, victims_bit

EPSILON = 2.0

_Neighbours = dict[bool, dps.KorSketch]
_LinearNeighbours = dict[bool, dps.LinearKorSketch]


def _repeated() -> _Neighbours:
    return {False: small_kor(), True: small_kor(VICTIM, VICTIM, VICTIM)}


def _at_three_weights() -> _Neighbours:
    empty, full = (dps.KorSketch(BUCKETS, levels=LEVELS, weighted=True) for _ in range(2))
    full.update([VICTIM] * 3, [0.3, 0.7, 1.0])
    return {False: empty, True: full}


def _linear(weighted: bool) -> _LinearNeighbours:
    empty, full = (dps.LinearKorSketch(BUCKETS, levels=LEVELS, weighted=weighted) for _ in range(2))
    full.update([VICTIM] * 2, [0.5, 1.0] if weighted else None)
    return {False: empty, True: full}


def _estimates(sketches: _Neighbours | _LinearNeighbours) -> Draw:
    def release(present: bool) -> tuple[float, dps.Guarantee]:
        estimate = sketches[present].private_estimate(EPSILON)
        return estimate.value > 0, estimate.guarantee

    return one_by_one(release)


def _bits(sketches: _Neighbours, scheme: str) -> Draw:
    def release(present: bool) -> tuple[float, dps.Guarantee]:
        published = sketches[present].publish(EPSILON, scheme)
        return victims_bit(published), published.guarantee

    return one_by_one(release)


def _bit_and_size(sketches: _LinearNeighbours, noise: str) -> Draw:
    def release(present: bool) -> tuple[float, dps.Guarantee]:
        published = sketches[present].publish(EPSILON, size_share=0.25, size_noise=noise)
        return victims_bit(published) and published.estimate().value >= 1, published.guarantee

    return one_by_one(release)


def _overlaps() -> Draw:
    """The victim is in b. When it joins a, its cell passes from one count to another."""
    a, joined, b = (dps.KorSketch(2**20) for _ in range(3))
    a.update(range(1, 41))
    joined.update([VICTIM, *range(1, 41)])
    b.update([VICTIM, *range(21, 61)])

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        found = dps.private_overlap(joined if present else a, b, EPSILON)
        return found.only_b.value < 20.5 < found.intersection.value, found.union.guarantee

    return one_by_one(release)


ESTIMATE = Case("KOR estimate", _estimates(_repeated()), 2000, step(EPSILON))
SYMMETRIC = Case("KOR published, symmetric", _bits(_repeated(), "symmetric"), 2000, step(EPSILON))
CASES = [
    ESTIMATE,
    Case("KOR published, presampled", _bits(_repeated(), "presampled"), 3000, upper_half(EPSILON)),
    SYMMETRIC,
    Case("private_overlap", _overlaps(), 1200, both(step(EPSILON / 2), step(EPSILON / 2))),
    Case("weighted KOR estimate", _estimates(_at_three_weights()), 1000, step(EPSILON)),
    Case("weighted KOR published", _bits(_at_three_weights(), "symmetric"), 1500, step(EPSILON)),
    Case("linear KOR estimate", _estimates(_linear(False)), 1000, step(EPSILON)),
    Case(
        "linear KOR published",
        _bit_and_size(_linear(False), "laplace"),
        1200,
        both(step(0.75 * EPSILON), step(0.25 * EPSILON)),
    ),
    *(
        Case(
            f"weighted linear KOR published, {noise}",
            _bit_and_size(_linear(True), noise),
            1500,
            both(step(0.75 * EPSILON), upper_half(0.25 * EPSILON)),
        )
        for noise in ("laplace", "staircase")
    ),
]
