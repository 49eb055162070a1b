"""A release, two neighbouring inputs, and what an observer looks for."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from audit.bounds import Chances
from dpsketch_beam import Guarantee


class Sample(NamedTuple):
    """A score for each trial with the id and without it, and every guarantee that was stated."""

    present: Sequence[float]
    absent: Sequence[float]
    guarantees: set[Guarantee]


Draw = Callable[[int], Sample]
Release = Callable[[bool], tuple[float, Guarantee]]
"""From whether the id is present to one release's score and guarantee."""


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    draw: Draw
    trials: int
    """For each input, in the quick audit."""
    chances: Chances | None = None
    """Of one of the events, where theory gives them. They set how close the bound must come."""
    cuts: tuple[float, ...] = (1,)
    """The events, fixed in advance: that the score is at least each of these."""
    spends: int = 1
    """How many times its guarantee says that this id spends epsilon."""
    guarantees: int = 1
    """Its releases state this many different guarantees, whatever the input."""


def one_by_one(release: Release) -> Draw:
    def draw(trials: int) -> Sample:
        scores, guarantees = zip(*map(release, [True] * trials + [False] * trials), strict=True)
        return Sample(scores[:trials], scores[trials:], set(guarantees))

    return draw
