"""Choosing a contribution bound from the data, privately."""

import math
from collections.abc import Sequence

from dpsketch_beam.privacy.contrib import contrib_enabled

# A bound is good enough if it cuts no more than one id in this many.
_ONE_IN = 100
# Each step up must be this many times the noise's scale better, or small data would pick at random.
_COST_OF_A_STEP = 1.5


def candidate_bounds(least: int, most: int) -> list[int]:
    """Lists 1, 2, 3, 4, 6, 8, 12 and so on, within the limits, and the limits themselves."""
    steps = (start << doubling for doubling in range(most.bit_length()) for start in (1, 3))
    return sorted({least, most, *(step for step in steps if least < step < most)})


def draw_bound(candidates: Sequence[int], ids: int, cut: Sequence[int], epsilon: float) -> int:
    """Spend epsilon on about the least candidate that cuts few ids. `cut` is how many each cuts.

    This is the exponential mechanism, in its permute-and-flip form. One more id lowers each score
    by `_ONE_IN` at most and raises none, so the scores are monotonic.
    """
    from opendp import domains, measurements, measures, metrics  # It is slow to import.

    scale = _ONE_IN / epsilon * (1 + 1e-12)
    scores = [
        -max(ids, _ONE_IN * ids_cut) - math.ceil(_COST_OF_A_STEP * scale) * step
        for step, ids_cut in enumerate(cut)
    ]
    with contrib_enabled():
        best = measurements.make_noisy_max(
            domains.vector_domain(domains.atom_domain(T="i64")),
            metrics.linf_distance(T="i64", monotonic=True),
            measures.max_divergence(),
            scale,
        )
    assert best.map(_ONE_IN) <= epsilon
    return candidates[int(best(scores))]
