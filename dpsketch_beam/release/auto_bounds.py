"""Bounds that are "auto": what they may become, and the private choice among those."""

import dataclasses
from collections.abc import Iterable, Sequence

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy import selection
from dpsketch_beam.release.reach import listed_windows
from dpsketch_beam.release.request import AUTO, Request, Shape

# This part of the budget goes to choosing the bounds that are "auto".
CHOOSING_PART = 0.1
_HIGHEST_AUTO_BOUND = 2**14


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Lists what each bound that is "auto" may become. Any other bound has an empty list."""

    keys: Sequence[int] = ()
    windows: Sequence[int] = ()

    def __bool__(self) -> bool:
        return bool(self.keys or self.windows)


@dataclasses.dataclass(frozen=True)
class Census:
    """Counts the ids, and how many each candidate would cut. The counts are exact, and so raw."""

    ids: int
    cut_by_keys: Sequence[int]
    cut_by_windows: Sequence[int]

    @classmethod
    def of_all(cls, candidates: Candidates, shards: Iterable["Census"]) -> "Census":
        counted = list(shards)
        return cls(
            sum(each.ids for each in counted),
            [sum(each.cut_by_keys[at] for each in counted) for at in range(len(candidates.keys))],
            [
                sum(each.cut_by_windows[at] for each in counted)
                for at in range(len(candidates.windows))
            ],
        )


def candidates_of(request: Request, shape: Shape) -> Candidates:
    listed, layout = request.listing.keys, shape.layout
    keys = windows = list[int]()
    if request.max_keys_per_id == AUTO and shape.keyed:
        keys = selection.candidate_bounds(1, len(listed) if listed else _HIGHEST_AUTO_BOUND)
    if request.max_windows_per_id == AUTO and layout:
        most = listed_windows(request, shape) or _HIGHEST_AUTO_BOUND
        windows = selection.candidate_bounds(layout.overlap, max(most, layout.overlap))
    if (keys or windows) and shape.is_stream:
        raise DpSketchError(
            'a bound of "auto" needs all the events at once, so not a stream. Give a number.'
        )
    return Candidates(keys, windows)


def draw_bounds(request: Request, candidates: Candidates, census: Census) -> tuple[int, int]:
    """Draws the bounds on keys and on windows. A bound that is not "auto" is 0."""
    choices = [(candidates.keys, census.cut_by_keys), (candidates.windows, census.cut_by_windows)]
    epsilon = request.allowance.part(CHOOSING_PART).epsilon_each(sum(bool(x) for x, _ in choices))
    keys, windows = (
        selection.draw_bound(limits, census.ids, cut, epsilon) if limits else 0
        for limits, cut in choices
    )
    return keys, windows
