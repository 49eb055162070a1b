"""What one id can have spent over all of a ledger's releases, and the limit on that.

Each request may be chosen after seeing the earlier answers. These stopping rules are valid even so:

- The epsilons and the deltas each add up to no more than the limit's (Rogers, Roth, Ullman and
  Vadhan, 2016).
- The Rényi divergences at one order add up to no more than an amount fixed beforehand (Feldman and
  Zrnic, 2021), and so do the thresholds' deltas. Half of the limit's delta goes to each purpose.
- The same holds with rhos in place of divergences (Whitehouse, Ramdas, Rogers and Wu, 2023). Only
  limits from ledger files of version 2 add those.

Allowing whatever fits either rule, or moving delta between the two purposes as requests come, is
not known to be valid. So the rule is chosen once, from the first release: no answer came before it.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from dpsketch_beam.accounts import renyi
from dpsketch_beam.accounts.spending import as_written
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.guarantee import ID, Guarantee, make_guarantee

_QUOTED_DELTA = 1e-6
_SUMS = "epsilon and delta"
_RHO = "rho, the cost of Gaussian noise"
_RENYI = "Renyi divergence"
UNBOUNDED = Guarantee(
    math.inf,
    0.0,
    ID,
    "What one id can have spent in all is unbounded: some release's keys or windows were neither "
    "listed nor bounded.",
)


class Limit(NamedTuple):
    """A limit is the most that one id may spend over all of a ledger's releases."""

    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"epsilon {self.epsilon:g} and delta {self.delta:g}"


class Rule(NamedTuple):
    """A rule holds a limit, and says what adds up toward it where plain sums would charge more."""

    limit: Limit
    order: float | None
    """Rényi divergences are taken at this order. With None, rhos add up instead."""


class Usage(NamedTuple):
    """Holds releases measured against a limit, by the rule that the first of them chose."""

    fraction: Fraction
    """The releases take this much of the limit, and fit if it is at most 1."""
    added: str

    def __str__(self) -> str:
        # It is rounded up, so that a request which is refused never reads as 100%.
        percent = math.ceil(min(self.fraction, Fraction(10**6)) * 1000) / 10
        return f"{percent:,g}% of the limit, adding up {self.added}"


def new_rule(limit: Limit, begun_with: Rule | None) -> Rule:
    """`begun_with` is the rule under which the ledger's releases so far were made."""
    if begun_with and begun_with.limit == limit:
        return begun_with
    keeps_rho = begun_with and begun_with.limit.delta and begun_with.order is None
    if keeps_rho or not limit.delta / 2:
        return Rule(limit, None)
    return Rule(limit, renyi.best_order(limit.epsilon, limit.delta / 2))


def usage(spends: Sequence[IdSpend], rule: Rule) -> Usage:
    first, limit = spends[:1], rule.limit
    if limit.delta / 2 and _composed(first, rule).fraction < _by_sums(first, limit):
        return _composed(spends, rule)
    return Usage(_by_sums(spends, limit), _SUMS)


def bounded(spends: Sequence[IdSpend | None]) -> list[IdSpend] | None:
    return None if None in spends else [each for each in spends if each]


def spent_in_all(spends: Sequence[IdSpend] | None, rule: Rule | None) -> Guarantee:
    if spends is None:
        return UNBOUNDED
    epsilon = float(_sum(each.epsilon for each in spends))
    delta = min(float(_sum(each.delta for each in spends)), 1.0)
    notes = ["That covers all the ledger's releases together, under any assumptions they state."]
    rho, threshold_delta = _rho_totals(spends)
    is_composed = rule and usage(spends, rule).added != _SUMS
    if rule and is_composed and (epsilon > rule.limit.epsilon or delta > rule.limit.delta):
        epsilon, delta = rule.limit
    if len(spends) > 1 and rho < epsilon and _epsilon_of(rho, _QUOTED_DELTA) < epsilon:
        # Only a limit that was fixed beforehand holds for requests that depend on earlier answers.
        notes.append(
            "If no request depended on an earlier answer, epsilon "
            f"{_epsilon_of(rho, _QUOTED_DELTA):.12g} and delta "
            f"{float(threshold_delta) + _QUOTED_DELTA:.12g} hold too."
        )
    return make_guarantee(epsilon, delta, notes=notes)


def spend_of_repeats(epsilon: float, delta: float, repeats: int) -> IdSpend:
    """Returns what an id spends in this many parts, each released with this epsilon and delta."""
    epsilons, deltas = (float(as_written(each) * repeats) for each in (epsilon, delta))
    return IdSpend(epsilons, deltas, concentrated.rho_of_pure(epsilon, repeats), deltas)


def _by_sums(spends: Sequence[IdSpend], limit: Limit) -> Fraction:
    return max(
        _fraction(_sum(each.epsilon for each in spends), limit.epsilon),
        _fraction(_sum(each.delta for each in spends), limit.delta),
    )


def _composed(spends: Sequence[IdSpend], rule: Rule) -> Usage:
    (epsilon, delta), order = rule
    if order is None:
        rho, threshold_delta = _rho_totals(spends)
        by_noise = _fraction(as_written(rho), concentrated.rho_for(epsilon, delta / 2))
    else:
        costs = [_renyi_cost(spend, order) for spend in spends]
        allowed = max(renyi.allowed_divergence(order, epsilon, delta / 2), 0.0)
        by_noise = _fraction(_sum(divergence for divergence, _ in costs), allowed)
        threshold_delta = _sum(chance for _, chance in costs)
    by_thresholds = _fraction(2 * threshold_delta, delta)
    return Usage(max(by_noise, by_thresholds), _RHO if order is None else _RENYI)


def _renyi_cost(spend: IdSpend, order: float) -> tuple[float, float]:
    """Returns a divergence, and the chance of the event outside which it holds.

    Any (epsilon, delta) release has a pure epsilon outside an event of chance delta. So epsilon
    caps the divergence only when all of that delta is charged. Gaussian noise charges none of its
    own delta, and its divergence may well be above its epsilon.
    """
    by_epsilon = min(spend.epsilon, order * concentrated.rho_of_pure(spend.epsilon))
    if spend.rho is None or (
        spend.delta <= spend.threshold_delta and by_epsilon < order * spend.rho
    ):
        return by_epsilon, spend.delta
    return order * spend.rho, spend.threshold_delta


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
    """The result is rounded up to four decimals."""
    return math.ceil(concentrated.epsilon_for(rho, delta) * 10**4) / 10**4
