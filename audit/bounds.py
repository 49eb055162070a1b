"""From counts of an event under two neighbouring inputs to a lower bound on epsilon."""

import math
from typing import NamedTuple

from scipy import stats

# The chance that any one binomial tail below is crossed by luck.
TAIL = 1e-12


class Chances(NamedTuple):
    """By theory, an event has at least this chance with the id, and at most this without."""

    present: float
    absent: float


def epsilon_at_least(present: int, absent: int, trials: int, delta: float) -> float:
    """Clopper-Pearson bounds on the event and its complement. Wrong with chance 2 * TAIL."""
    least = _least_chance(present, trials)
    most = 1 - _least_chance(trials - absent, trials)
    return math.log(max((least - delta) / most, (1 - most - delta) / (1 - least), 1.0))


def surely_reached(chances: Chances, trials: int, delta: float) -> float:
    """At these chances, `epsilon_at_least` falls short of this with chance 2 * TAIL."""
    fewest = stats.binom.ppf(TAIL, trials, chances.present)
    most = trials - stats.binom.ppf(TAIL, trials, 1 - chances.absent)
    return epsilon_at_least(int(fewest), int(most), trials, delta)


def _least_chance(hits: int, trials: int) -> float:
    return float(stats.beta.ppf(TAIL, hits, trials - hits + 1)) if hits else 0.0
