"""For states that show, of some cells, whether a word has hit them: HLL, FM85 and LPCA."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.sketches.kor.grid import Floats
from dpsketch_beam.sketches.secret_hash.state import WordCount

_TILTS = np.geomspace(1e-3, 1e6, 200)


def most_likely_words(hits: NDArray[Any], chances: Floats, unhit: float) -> WordCount:
    """`hits[i]` cells of chance `chances[i]` were hit; cells of total chance `unhit` were not.

    Subtracting phantoms magnifies any bias, and the classic HLL estimator has most just where the
    phantoms put it. Maximum likelihood has next to none.
    """
    counts, chances = hits[hits > 0], chances[hits > 0]
    if not len(counts):
        return WordCount(0.0, 1.0)
    if unhit <= 0:
        # With fewer words than this, all of the rarest cells are hit under 2.5% of the time.
        return WordCount(math.log(max(counts[-1] / math.log(40), 1.0)) / chances[-1], math.inf)
    # The score is convex and falling, so Newton's method climbs to its root from this lower bound.
    words = float(counts.sum() / (unhit + counts @ chances / 2))
    while True:
        loads = words * chances
        odds = np.exp(-loads) / -np.expm1(-loads)
        information = float(counts @ (chances**2 * odds * (1 + odds)))
        step = (float(counts @ (chances * odds)) - unhit) / information
        words += step
        if step <= 1e-9 * words:
            return WordCount(words, 1 / information)


def chance_of_at_most(total: float, log_moments: Callable[[Floats], Floats]) -> float:
    """Chernoff's bound on a sum X being at most `total`, from t -> log E[exp(-t X)].

    Cells compete for words, so they are negatively associated, and the moments of independent
    cells bound theirs.
    """
    return math.exp(min(float(np.min(_TILTS * total + log_moments(_TILTS))), 0.0))
