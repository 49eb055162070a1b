"""Arete and Staircase noise against Laplace, and the bounded sum's intervals."""

import math

import numpy as np

from benchmarks.report import Section, accuracy
from dpsketch_beam.privacy.scalar import STEPS, scalar_noise
from dpsketch_beam.sketches.bounded_sum import BoundedSum

# Epsilon, and the most that Arete's mean absolute error may be as a multiple of Laplace's.
ARETE_TARGETS = {6: 0.8, 8: 0.5}


def run(quick: bool) -> list[Section]:
    return [_against_laplace(quick), _bounded_sum(quick)]


def _against_laplace(quick: bool) -> Section:
    draws = 1000 if quick else 10_000
    section = Section(
        "Scalar noise against Laplace",
        "Each figure is a multiple of Laplace's at the same epsilon, computed from the "
        f"distribution. The last column is from {draws:,} draws, with its standard error.",
        ["epsilon", "noise", "variance", "95% reach", "mean absolute error", "the same, drawn"],
    )
    for epsilon in ARETE_TARGETS if quick else (5, *ARETE_TARGETS, 12):
        laplace = scalar_noise("laplace", epsilon)
        for mechanism in ("arete", "staircase"):
            noise = scalar_noise(mechanism, epsilon)
            error = noise.mean_absolute_error / laplace.mean_absolute_error
            drawn = np.array([abs(noise.draw_share(1)) / STEPS for _ in range(draws)])
            drawn /= laplace.mean_absolute_error
            section.rows.append(
                [
                    epsilon,
                    noise.mechanism,
                    f"{noise.variance / laplace.variance:.3f}",
                    f"{noise.reach / laplace.reach:.3f}",
                    f"{error:.3f}",
                    f"{drawn.mean():.3f} ± {drawn.std() / math.sqrt(draws):.3f}",
                ]
            )
            if mechanism == "arete" and epsilon in ARETE_TARGETS:
                claim = f"Arete's mean absolute error over Laplace's at epsilon {epsilon}"
                section.at_most(claim, error, ARETE_TARGETS[epsilon])
    return section


def _bounded_sum(quick: bool) -> Section:
    trials = 100 if quick else 1000
    section = Section(
        "Bounded sum",
        f"Values spread evenly within bounds of 0 and 100, at epsilon 8; {trials:,} totals a row.",
        ["noise", "parties", "mean absolute error", "bias", "interval coverage"],
    )
    for mechanism, parties in (("laplace", 5), ("arete", 1), ("arete", 5), ("arete", 15)):
        survey = BoundedSum(8, (0, 100), parties, mechanism)
        values = np.linspace(10, 90, parties)
        totals = [
            survey.total(survey.draw_share(value, party) for party, value in enumerate(values))
            for _ in range(trials)
        ]
        error = np.mean([abs(total.value - values.sum()) for total in totals])
        found = accuracy(totals, values.sum())
        section.rows.append(
            [mechanism, parties, f"{error:.1f}", f"{found.bias:+.1f}", f"{found.coverage:.1%}"]
        )
    return section
