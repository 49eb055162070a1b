"""The arithmetic of budgets: what a release may spend, and what each of its draws gets."""

import dataclasses
import math
import os
import threading
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.privacy import concentrated
from dpsketch_beam.privacy.gaussian_delta import delta_for_moves, rho_for_moves, rho_for_pools
from dpsketch_beam.privacy.guarantee import Guarantee, make_guarantee
from dpsketch_beam.privacy.integer_noise import IntegerNoise, gaussian_noise, laplace_noise
from dpsketch_beam.privacy.parameters import check_epsilon
from dpsketch_beam.privacy.shared_noise import Noise

# Shares may add up to a little more than 1, as floats do. Each is cut by ten times that.
SHARE_SLACK = 1e-13
# Thresholds get this part of a delta that is split beforehand, and Gaussian noise the rest.
_THRESHOLDS_PART = 0.1
_TRADE_STEPS = 20
_SPENDING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class IdSpend:
    """Holds the most that one id can spend in a release, stated in two ways that both hold."""

    epsilon: float
    delta: float
    rho: float | None
    """This is the noise's cost under zCDP, or None if the release has no such description."""
    threshold_delta: float = 0.0
    """Beside rho, a group in which this id is alone shows with at most this chance."""


@dataclasses.dataclass(frozen=True)
class GroupBudget:
    """Holds what one draw for one group may spend, and the guarantee of the release as a whole."""

    epsilon: float
    """A mechanism that spends no delta may spend this."""
    delta: float
    """A group of one id shows with at most this chance. It is 0 for a public group, which shows."""
    guarantee: Guarantee
    noise: Noise
    """On a count of KOR cells, this spends what `epsilon` does. A draw uses one or the other."""
    groups_vary: bool = False
    """This says whether the release can hold more than one group."""
    releases: int = 1
    per_id: IdSpend | None = None
    """This is None if nothing bounds the groups that an id can be in."""

    @property
    def independent_noise(self) -> IntegerNoise:
        """Only the gate knows which groups share a draw, so all other code draws from this."""
        if not isinstance(self.noise, IntegerNoise):
            raise PrivacyError("shared noise is drawn by the gate, for all of a release at once.")
        return self.noise

    def stating_delta(self, delta: float) -> "GroupBudget":
        """Charge an id for a family whose own mechanism raises the guarantee's delta to this."""
        planned = self.guarantee
        if self.per_id is None or delta <= planned.delta:
            return self
        units = math.ceil(self.per_id.epsilon / planned.epsilon * (1 - SHARE_SLACK))
        per_id = IdSpend(planned.epsilon * units, min(delta * units, 1.0), None)
        return dataclasses.replace(self, per_id=per_id)


class GaussianTerms(NamedTuple):
    rho: float
    threshold_delta: float


@dataclasses.dataclass(frozen=True)
class Allowance:
    """An allowance is what a release may spend: `fraction` of a guarantee's epsilon and delta."""

    epsilon: float
    delta: float
    fraction: float = 1.0
    is_shared: bool = False
    """If this is set, the rest goes to other releases. With a delta, shares are shares of rho."""

    @property
    def is_of_rho(self) -> bool:
        return self.is_shared and self.delta > 0

    def part(self, fraction: float) -> "Allowance":
        return dataclasses.replace(self, fraction=self.fraction * fraction * (1 - 10 * SHARE_SLACK))

    def epsilon_each(self, draws: int) -> float:
        """Each of this many draws may spend this, if they spend no delta."""
        if self.is_of_rho:
            each = concentrated.pure_epsilon_for(self.split_terms().rho, draws)
        else:
            each = divide_down(self.epsilon * self.fraction, draws)
        return check_epsilon(each, f"epsilon split {draws:,} ways")

    def delta_beside_laplace(self) -> float:
        """Thresholds may spend this when the noise spends no delta."""
        return self.split_terms().threshold_delta if self.is_of_rho else self.delta

    def gaussian_terms(self, is_thresholded: bool, moves: int) -> GaussianTerms:
        """The terms suit a release in which one unit moves this many counts, by 1 each."""
        if self.is_of_rho:
            return self.split_terms()
        epsilon = self.epsilon * self.fraction
        if is_thresholded:
            return _traded_terms(epsilon, self.delta, moves)
        return GaussianTerms(rho_for_moves(epsilon, self.delta, moves), 0.0)

    def rho_for_pools(self, counts: int, pools: int) -> float:
        """Shared noise may spend this, if one id touches `pools` pools of this many counts."""
        if self.is_of_rho:
            return self.split_terms().rho
        return rho_for_pools(self.epsilon * self.fraction, self.delta, counts, pools)

    def most_gaussian_rho(self) -> float:
        """No Gaussian or shared noise gets more rho from this allowance."""
        return self.gaussian_terms(False, 2**60).rho

    def split_terms(self) -> GaussianTerms:
        """Delta is split beforehand, as it must be when releases can depend on one another."""
        for_thresholds, for_noise = split_epsilon(self.delta, _THRESHOLDS_PART)
        if not self.is_shared:
            rho = concentrated.rho_for(self.epsilon * self.fraction, for_noise)
            return GaussianTerms(rho, for_thresholds)
        rho = concentrated.rho_for(self.epsilon, for_noise)
        return GaussianTerms(rho * self.fraction, for_thresholds * self.fraction)


class Share:
    """A share is part of a `Budget`, and is good for one release."""

    covers = (
        "every release under this budget together, if each keeps the assumptions that it states"
    )

    def __init__(
        self, allowance: Allowance, fraction: float, assumed: list[str] | None = None
    ) -> None:
        """All the shares of a budget hold the same list, `assumed`. Without it, none can spend."""
        self.allowance, self.fraction = allowance, fraction
        self._assumed = [] if assumed is None else assumed
        self._spender = None if assumed is None else os.getpid()

    @property
    def earlier_assumptions(self) -> tuple[str, ...]:
        """The guarantee is for the whole budget, so it rests on what its other releases assume."""
        unique = dict.fromkeys(self._assumed)
        return tuple(f"{each} in an earlier release under this budget" for each in unique)

    def spend(self, assumptions: Sequence[str] = ()) -> None:
        with _SPENDING:
            spender, self._spender = self._spender, None
        if spender != os.getpid():  # A fork copies a share without pickling it.
            raise PrivacyError(
                "this share is spent, or is a copy, and using it would spend past the budget. "
                "Take another with budget.share(), in the program that made the budget."
            )
        self._assumed.extend(assumptions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, (self.allowance, self.fraction)

    def __repr__(self) -> str:
        whole = self.allowance
        return f"Share({self.fraction:g} of epsilon {whole.epsilon:g} and delta {whole.delta:g})"


def checked_share(share: object, epsilon: object) -> Share:
    if not isinstance(share, Share):
        raise DpSketchError(
            f"budget must be a share, not a {type(share).__name__}. Give budget.share(0.5), or "
            "budget.share(1) for all of it."
        )
    if epsilon is not None:
        raise DpSketchError("the budget already sets epsilon and delta. Leave them out.")
    return share


def lone_budget(epsilon: float | None, share: Share | None = None) -> GroupBudget:
    """Spend epsilon, or the share, on one sketch whose existence is public."""
    if share is None:
        epsilon = check_epsilon(epsilon)
        spend = IdSpend(epsilon, 0.0, concentrated.rho_of_pure(epsilon))
        guarantee = make_guarantee(epsilon)
        return GroupBudget(epsilon, 0.0, guarantee, laplace_noise(epsilon), per_id=spend)
    allowance = checked_share(share, epsilon).allowance
    each = allowance.epsilon_each(1)
    noise = laplace_noise(each)
    if allowance.is_of_rho:
        gaussian = gaussian_noise(allowance.split_terms().rho)
        noise = min(noise, gaussian, key=lambda kind: kind.variance)
    share.spend()
    guarantee = make_guarantee(
        allowance.epsilon,
        allowance.delta,
        assumptions=share.earlier_assumptions,
        covers=share.covers,
    )
    return GroupBudget(each, 0.0, guarantee, noise)


def divide_down(total: float, parts: int) -> float:
    """Returns the largest float whose `parts` copies add up to no more than `total`."""
    part = total / parts
    return part if Fraction(part) * parts <= Fraction(total) else math.nextafter(part, 0)


def split_epsilon(epsilon: float, share: float) -> tuple[float, float]:
    """Returns that share of epsilon and the rest, rounded so that their sum is no more."""
    part = epsilon * share
    rest = epsilon - part
    fits = Fraction(part) + Fraction(rest) <= Fraction(epsilon)
    return part, rest if fits else math.nextafter(rest, 0)


def _traded_terms(epsilon: float, delta: float, moves: int) -> GaussianTerms:
    """Noise and thresholds each get nearly all of delta, since no group needs both.

    Say that other ids are in a share t of an id's groups. Those cost t * rho. It is alone in the
    rest, which show with chance (1 - t) * threshold_delta at most. The two deltas add up, and
    this bounds their sum on each stretch of t from the stretch's worse ends.
    """
    rho, spares = rho_for_moves(epsilon, delta * (1 - 1 / _TRADE_STEPS), moves), []
    for step in range(_TRADE_STEPS):
        shared = moves * (step + 1) // _TRADE_STEPS
        by_noise = delta_for_moves(rho * shared / moves, shared, epsilon)
        spares.append((delta - by_noise) / (1 - step / _TRADE_STEPS))
    return GaussianTerms(rho, max(min(spares), 0.0) * (1 - 1e-9))
