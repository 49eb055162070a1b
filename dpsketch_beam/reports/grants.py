"""From a counter's declared moves to a grant: its noise, and the part of a term that it takes."""

import collections
import dataclasses
from collections.abc import Sequence

from dpsketch_beam.metrics.kind import Counter
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.budget import Allowance, IdSpend
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE
from dpsketch_beam.privacy.shared_noise import SHARED, Noise, SharedNoise
from dpsketch_beam.privacy.threshold import count_threshold
from dpsketch_beam.release.calibration import Draws, Sharing, calibrate
from dpsketch_beam.reports.report_file import TermRules
from dpsketch_beam.reports.state import Grant, Term, TextKey

_MECHANISMS = {LAPLACE: [LAPLACE], GAUSSIAN: [LAPLACE, GAUSSIAN]}


@dataclasses.dataclass(frozen=True)
class Claim:
    """Names the counts of one counter that a grant is to pay for."""

    counter: Counter
    groups: list[TextKey] | None
    windows: list[Span]
    promise: int | None
    """The grant may take it that no id has more keys than this."""

    @property
    def is_promised(self) -> bool:
        """Tells whether the promise lowers the reach, and so must be stated."""
        return self.promise is not None and self._reach(self.promise) < self._reach(None)

    @property
    def has_pool_for_each_group(self) -> bool:
        """One pool for all gains little if an id reaches few of its counts."""
        return self.is_promised or not self.counter.moves(1).only_up

    def draws(self) -> Draws:
        moves, bound = self.counter.moves(len(self.windows)), self.counter.breakdown.keys_a_day
        # An id may have other keys on each day that a window reads.
        reach = int(self._reach(self.promise or (bound and bound * self._most_days())))
        sharing = None
        if moves.pools:
            sharing = Sharing(moves.counts // moves.pools, reach * moves.pools)
        elif moves.only_up and self.groups is not None:
            pools, groups = (reach, 1) if self.is_promised else (1, len(self.groups))
            sharing = Sharing(groups * moves.counts, pools)
        return Draws(reach * moves.counts, moves.moved, self.groups is None, moves.horizon, sharing)

    def _reach(self, keys: int | None) -> float:
        """An id with this many keys is in at most so many of the groups, on all their levels."""
        limit, columns = keys or float("inf"), len(self.counter.breakdown.by)
        if self.groups is None:
            return limit * columns + 1 if self.counter.rollup else limit
        levels = collections.Counter(map(len, self.groups))
        return sum(min(limit, groups) for groups in levels.values())

    def _most_days(self) -> int:
        return max(days_read(self.counter, window).length for window in self.windows)


def days_read(counter: Counter, window: Span) -> Span:
    return Span(min(span.start for _, span in counter.reads(window)), window.end)


def make_grant(claim: Claim, fraction: float, rules: TermRules, adds_rho: bool) -> Grant:
    draws = claim.draws()
    allowance = Allowance(rules.epsilon, rules.delta, is_shared=True).part(fraction)
    mechanisms = _MECHANISMS.get(rules.noise or "", [LAPLACE, GAUSSIAN, SHARED])
    if not adds_rho:  # Epsilons add up, and so do the deltas of thresholds.
        allowance = Allowance(rules.epsilon, rules.delta * allowance.fraction, allowance.fraction)
        mechanisms = [LAPLACE]
    found = calibrate(allowance, draws, mechanisms)
    noise = found.noise
    own, common = (noise.own, noise.common) if isinstance(noise, SharedNoise) else (noise, None)
    threshold = None
    if draws.is_thresholded:
        # A delta of 0 would mark the groups as public, so one that small shows none.
        delta = found.threshold_delta_each(draws.count)
        threshold = count_threshold(own, delta) if delta else float("inf")
    return Grant(
        claim.groups,
        claim.windows,
        fraction,
        draws.count,
        own,
        common,
        claim.has_pool_for_each_group,
        claim.is_promised,
        threshold,
        found.tree,
    )


def noise_of(grant: Grant) -> Noise:
    return SharedNoise(grant.noise, grant.common) if grant.common else grant.noise


def usual_variance(grant: Grant) -> float:
    return noise_of(grant).variance * (grant.tree.usual_nodes if grant.tree else 1)


def best_grants(
    claims: Sequence[tuple[Claim, float]], rules: TermRules
) -> tuple[bool, list[Grant]]:
    """Plans a term both ways. Returns whether it adds up rhos, and its grants.

    It adds up epsilons if that is better on the whole, and leaves no count with more noise than
    independent noise under rho would.
    """

    def planned(adds_rho: bool, own: TermRules = rules) -> list[Grant]:
        return [make_grant(claim, fraction, own, adds_rho) for claim, fraction in claims]

    by_epsilon = planned(False)
    if not rules.delta:
        return False, by_epsilon
    independent = planned(True, dataclasses.replace(rules, noise=GAUSSIAN))
    by_rho = planned(True)
    pairs = list(zip(by_epsilon, by_rho, independent, strict=True))
    gain = sum(a.fraction * (_cost(b) - _cost(a)) / (_cost(a) + _cost(b) or 1) for a, b, _ in pairs)
    if gain > 0 and all(_cost(own) <= _cost(other) for own, _, other in pairs):
        return False, by_epsilon
    return True, by_rho


def spend_of(term: Term) -> IdSpend:
    """One id spends at most this in the term, with all of its reserve."""
    epsilon, delta = term.rules.epsilon, term.rules.delta
    if term.adds_rho:
        return IdSpend(epsilon, delta, *Allowance(epsilon, delta, is_shared=True).split_terms())
    return IdSpend(epsilon, delta, concentrated.rho_of_pure(epsilon), delta)


def _cost(grant: Grant) -> float:
    return grant.threshold or usual_variance(grant) ** 0.5
