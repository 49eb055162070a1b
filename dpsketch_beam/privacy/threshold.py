"""Hiding whether a group exists: a group of one id shows with chance at most delta."""

from dpsketch_beam.privacy.budget import GroupBudget, split_epsilon
from dpsketch_beam.privacy.noise import draw_laplace, laplace_reach

# Of a published sketch's epsilon, when its group must first pass a threshold.
THRESHOLD_SHARE = 0.2


def count_threshold(epsilon: float, delta: float) -> int:
    """A count of 1 plus Laplace noise reaches this with chance at most delta."""
    return 1 + laplace_reach(epsilon, delta)


def passes_threshold(noisy_count: int, epsilon: float, delta: float) -> bool:
    """Delta 0 marks a public group, which always shows."""
    return not delta or noisy_count >= count_threshold(epsilon, delta)


def spend_on_threshold(count: int, budget: GroupBudget) -> float | None:
    """The epsilon left for the sketch itself, or None if the group is withheld.

    One id must change `count` by at most 1, and a group of one id must have a count of at most 1.
    """
    if not budget.delta:
        return budget.epsilon
    spent, left = split_epsilon(budget.epsilon, THRESHOLD_SHARE)
    return left if passes_threshold(count + draw_laplace(spent), spent, budget.delta) else None
