"""What one id can have spent over all of a ledger's releases, and the limit on that.

Each request may be chosen after seeing the earlier answers. Two stopping rules are valid even so:

- The epsilons and the deltas each add up to no more than the limit's (Rogers, Roth, Ullman and
  Vadhan, 2016).
- The rhos add up to no more than an amount fixed beforehand, and so do the thresholds' deltas
  (Whitehouse, Ramdas, Rogers and Wu, 2023). Half of the limit's delta goes to each purpose.

Allowing whatever fits either rule, or moving delta between the two purposes as requests come, is
not known to be valid. So the rule is chosen once, from the first release: no answer came before it.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from dpsketch_beam.ledger.spending import as_written
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.guarantee import ID, Guarantee, make_guarantee

_QUOTED_DELTA = 1e-6
UNBOUNDED = Guarantee(
    math.inf,
    0.0,
    ID,
    "What one id can have spent in all is unbounded: some release's keys or windows were neither "
    "listed nor bounded.",
)


class Limit(NamedTuple):
    """The most that one id may spend over all of a ledger's releases."""

    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"epsilon {self.epsilon:g} and delta {self.delta:g}"


class Usage(NamedTuple):
    """Releases measured against a limit, by the rule that the first of them chose."""

    fraction: Fraction
    """Of the limit. They fit if it is at most 1."""
    adds_rho: bool

    def __str__(self) -> str:
        added = "rho, the cost of Gaussian noise" if self.adds_rho else "epsilon and delta"
        # Rounded up, so that a request which is refused never reads as 100%.
        percent = math.ceil(min(self.fraction, Fraction(10**6)) * 1000) / 10
        return f"{percent:,g}% of the limit, adding up {added}"


def usage(spends: Sequence[IdSpend], limit: Limit) -> Usage:
    first = spends[:1]
    if limit.delta / 2 and _by_rho(first, limit) < _by_sums(first, limit):
        return Usage(_by_rho(spends, limit), True)
    return Usage(_by_sums(spends, limit), False)


def bounded(spends: Sequence[IdSpend | None]) -> list[IdSpend] | None:
    return None if None in spends else [each for each in spends if each]


def spent_in_all(spends: Sequence[IdSpend] | None, limit: Limit | None) -> Guarantee:
    if spends is None:
        return UNBOUNDED
    epsilon = float(_sum(each.epsilon for each in spends))
    delta = min(float(_sum(each.delta for each in spends)), 1.0)
    notes = ["That covers all the ledger's releases together, under any assumptions they state."]
    rho, threshold_delta = _rho_totals(spends)
    if limit and usage(spends, limit).adds_rho and (epsilon > limit.epsilon or delta > limit.delta):
        epsilon, delta = limit.epsilon, limit.delta
    if len(spends) > 1 and rho < epsilon and _epsilon_of(rho, _QUOTED_DELTA) < epsilon:
        # Only a limit that was fixed beforehand holds for requests that depend on earlier answers.
        notes.append(
            "If no request depended on an earlier answer, epsilon "
            f"{_epsilon_of(rho, _QUOTED_DELTA):.12g} and delta "
            f"{float(threshold_delta) + _QUOTED_DELTA:.12g} hold too."
        )
    return make_guarantee(epsilon, delta, notes=notes)


def spend_of_repeats(epsilon: float, delta: float, repeats: int) -> IdSpend:
    """For an id that is in this many parts, each released with this epsilon and delta."""
    epsilons, deltas = (float(as_written(each) * repeats) for each in (epsilon, delta))
    return IdSpend(epsilons, deltas, concentrated.rho_of_pure(epsilon, repeats), deltas)


def _by_sums(spends: Sequence[IdSpend], limit: Limit) -> Fraction:
    return max(
        _fraction(_sum(each.epsilon for each in spends), limit.epsilon),
        _fraction(_sum(each.delta for each in spends), limit.delta),
    )


def _by_rho(spends: Sequence[IdSpend], limit: Limit) -> Fraction:
    rho, threshold_delta = _rho_totals(spends)
    return max(
        _fraction(as_written(rho), concentrated.rho_for(limit.epsilon, limit.delta / 2)),
        _fraction(2 * threshold_delta, limit.delta),
    )


def _rho_totals(spends: Sequence[IdSpend]) -> tuple[float, Fraction]:
    """But for an event of chance delta, any (epsilon, delta) release costs epsilon^2 / 2."""
    rhos = (concentrated.rho_of_pure(s.epsilon) if s.rho is None else s.rho for s in spends)
    deltas = (each.delta if each.rho is None else each.threshold_delta for each in spends)
    return math.fsum(rhos), _sum(deltas)


def _fraction(spent: Fraction, allowed: float) -> Fraction:
    # Any delta at all is far past a limit of 0.
    return spent / (as_written(allowed) or Fraction(1, 10**400))


def _sum(amounts: Iterable[float]) -> Fraction:
    return sum(map(as_written, amounts), Fraction(0))


@functools.lru_cache(maxsize=64)
def _epsilon_of(rho: float, delta: float) -> float:
    """Rounded up to four decimals."""
    return math.ceil(concentrated.epsilon_for(rho, delta) * 10**4) / 10**4
