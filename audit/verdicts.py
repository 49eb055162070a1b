"""Runs a case, with or without a fault, and judges its bound against its guarantee."""

from typing import NamedTuple
from unittest import mock

from audit.bounds import TAIL, Chances, epsilon_at_least, surely_reached
from audit.case import Case
from audit.faults import Fault

HOLDS, CAUGHT = "holds", "caught"


class Outcome(NamedTuple):
    name: str
    trials: int
    epsilon: float
    delta: float
    bound: float
    """The release's true epsilon is at least this."""
    bar: float | None
    """What theory says that the bound must reach."""
    verdict: str
    flake_rate: float

    @property
    def passed(self) -> bool:
        return self.verdict in (HOLDS, CAUGHT)


def audit_case(case: Case, scale: int) -> Outcome:
    outcome = _measured(case, case.chances, case.trials * scale)
    if outcome.bound > outcome.epsilon:
        return outcome._replace(verdict="VIOLATED")
    if outcome.bar is not None and outcome.bound < outcome.bar:
        return outcome._replace(verdict="TOO NOISY")
    return outcome


def audit_fault(fault: Fault, scale: int) -> Outcome:
    with mock.patch(f"dpsketch_beam.{fault.target}", fault.replacement):
        outcome = _measured(fault.case, fault.chances, (fault.trials or fault.case.trials) * scale)
    verdict = CAUGHT if outcome.bound > outcome.epsilon else "MISSED"
    if (outcome.bar or 0) <= outcome.epsilon:  # Catching it would then be a matter of luck.
        verdict = "TOO FEW TRIALS"
    return outcome._replace(name=f"{fault.name}: {outcome.name}", verdict=verdict)


def _measured(case: Case, chances: Chances | None, trials: int) -> Outcome:
    present, absent, guarantees = case.draw(trials)
    stated = min(guarantees, key=lambda guarantee: guarantee.epsilon)
    epsilon, delta = case.spends * stated.epsilon, case.spends * stated.delta
    bound = max(
        epsilon_at_least(
            sum(score >= cut for score in present),
            sum(score >= cut for score in absent),
            trials,
            delta,
        )
        for cut in case.cuts
    )
    bar = None if chances is None else surely_reached(chances, trials, delta)
    # A guarantee's own words must not tell the inputs apart.
    verdict = HOLDS if len(guarantees) == case.guarantees else "GUARANTEE VARIES"
    flake_rate = 2 * TAIL * (len(case.cuts) + (chances is not None))
    return Outcome(case.name, trials, epsilon, delta, bound, bar, verdict, flake_rate)
