"""Hiding whether a group exists: a group of one id shows with chance at most delta."""

import math

from dpsketch_beam.privacy.budget import GroupBudget, split_epsilon
from dpsketch_beam.privacy.integer_noise import IntegerNoise, laplace_noise

# A threshold takes this part of a published sketch's epsilon, if its group must pass one.
THRESHOLD_SHARE = 0.2


def count_threshold(noise: IntegerNoise, delta: float) -> float:
    """A count of 1 plus this noise reaches the result with chance at most delta.

    Delta 0 marks a public group, which always shows.
    """
    return 1 + noise.rarely_reached(delta) if delta else -math.inf


def spend_on_threshold(count: int, budget: GroupBudget) -> float | None:
    """Returns the epsilon left for the sketch itself, or None if the group is withheld.

    One id must change `count` by at most 1, and a group of one id must have a count of at most 1.
    """
    if not budget.delta:
        return budget.epsilon
    spent, left = split_epsilon(budget.epsilon, THRESHOLD_SHARE)
    noise = laplace_noise(spent)
    return left if count + noise.draw(1)[0] >= count_threshold(noise, budget.delta) else None
