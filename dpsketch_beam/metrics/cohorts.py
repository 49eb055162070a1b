"""`cohorts`: of the ids that were first seen in each window, those active in it and in later ones.

With U(i) the ids seen by window i, and A those active in a later window, cohort i has
|U(i)| - |U(i-1)| - |U(i) or A| + |U(i-1) or A| ids in A. Each of the four is a sum of counts that
the triangle draws anyway. Unlike a ratio of cells, the result stays unbiased when ids collide.
"""

import bisect
import dataclasses
from collections.abc import Sequence
from datetime import date

import numpy as np

from dpsketch_beam.metrics.cells import intersection
from dpsketch_beam.metrics.kind import Board, Counter, CounterMoves, Counts, Desk, Kind, RowBlock
from dpsketch_beam.metrics.metric import Breakdown
from dpsketch_beam.metrics.new import BEFORE, NewCells
from dpsketch_beam.metrics.timeline import Span, shifted
from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.metrics.venn import set_sizes
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import expected_cells

MAX_PERIODS = 400
_OLDER, _SIZE, _BACK = "older", "size", "back"
# The noise of the cells outside every cohort all but cancels, so they need little of the share.
_OUTSIDE_WEIGHT = 0.03
# The regions are the earlier cohorts, this one's active ids, its other ids, and the other active.
_HOLDS = [[1, 0, 0, 0], [1, 1, 1, 0], [1, 1, 1, 1], [1, 1, 0, 1]]


@dataclasses.dataclass(frozen=True)
class Triangle(Counter):
    """A cell's cohort is fixed when it is first seen, and an id can only make that earlier.

    So one cohort's counts may rise and another's fall, and each cohort is a pool of its own. The
    cells from before the open cohorts are one more cohort, of which only the size is drawn.
    """

    activity: Breakdown = dataclasses.field(default_factory=Breakdown)
    periods: int = 1

    word = "triangle"
    is_series = True

    @property
    def can_gain_keys(self) -> bool:
        """A key that joined a subtotal would move cells from one of its cohorts to another."""
        return not self.rollup

    @property
    def starts_by_any_event(self) -> bool:
        return self.activity == self.breakdown

    def reads(self, window: Span) -> list[tuple[Breakdown, Span]]:
        return [(self.breakdown, window), (self.activity, window)]

    def moves(self, windows: int) -> CounterMoves:
        later = min(self.periods + (not self.starts_by_any_event), windows)
        return CounterMoves(2 * (1 + later), pools=2)

    def draw(self, window: Span, desk: Desk) -> None:
        if desk.has_lost_cells:
            self._find_cohorts_again(window, desk)
        seen, cells, _ = desk.catch_up(window)
        oldest = shifted(window.start, self.size, -self.periods)
        for start in [each for each in seen.cohorts if each < oldest]:
            seen.add_older(seen.cohorts.pop(start))
            desk.keep(_OLDER, desk.recall(_OLDER) + desk.recall(f"{_SIZE} {start}"), date.max)
        seen.cohorts[window.start] = cells
        desk.draw(_OLDER, desk.count(*seen.older), date.max)
        active = desk.cells(self.activity, window)
        for start, cohort in seen.cohorts.items():
            until = shifted(start, self.size, self.periods + 2)
            desk.draw(f"{_SIZE} {start}", desk.count(cohort), until)
            if start < window.start or not self.starts_by_any_event:
                back = desk.count(intersection(cohort, active))
                desk.draw(f"{_BACK} {start} {window}", back, window.end)

    def _find_cohorts_again(self, window: Span, desk: Desk) -> None:
        for periods in range(self.periods + 1, 0, -1):
            start = shifted(window.start, self.size, -periods)
            if not np.isnan(desk.recall(f"{_SIZE} {start}").value).all():
                seen, cells, _ = desk.catch_up(Span(start, shifted(start, self.size)))
                seen.cohorts[start] = cells

    def settle(self, window: Span, board: Board) -> None:
        """A cohort's size is also a count of new ids, so both take the best mean of the two draws.

        The size is not simply taken from there, as it shares its noise with the cohort's other
        counts, which makes the rates more exact.
        """
        new, label = NewCells(self.breakdown, self.rollup, self.size), f"{_SIZE} {window.start}"
        size, other = board.find(self, label), board.find(new, str(window))
        if size is None or other is None or (before := board.find(self, _OLDER)) is None:
            return
        for periods in range(1, self.periods + 1):
            if earlier := board.find(self, f"{_SIZE} {shifted(window.start, self.size, -periods)}"):
                before += earlier
        own, theirs = (each.reach**2 + 1e-12 for each in (size, other))
        weight = theirs / (own + theirs)
        mean = size.scaled(weight) + other.scaled(1 - weight)
        if not np.isnan(mean.value + before.value).any():
            board.revise(self, label, mean)
            board.revise(new, str(window), mean)
            board.revise(new, f"{BEFORE} {window}", before)

    def pool_of(self, label: str) -> str:
        return label if label == _OLDER else label.split()[1]

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        """Here `active` is the size of a cohort, of which half comes back."""
        older = max(10 - self.periods, 0)
        if label == _OLDER:
            return expected_cells(grid, older * active)
        start = date.fromisoformat(self.pool_of(label))
        age = bisect.bisect_left(
            range(self.periods), window.start, key=lambda at: shifted(start, self.size, at)
        )
        before, active_later = older + self.periods - age, (age + 1) / 2 if age else 0

        def gained(cohorts: float, more: float) -> float:
            fewer = expected_cells(grid, cohorts * active)
            return expected_cells(grid, (cohorts + more) * active) - fewer

        away = gained(before + active_later + 0.5, 0.5) if label.startswith(_BACK) else 0.0
        return gained(before, 1) - away


@dataclasses.dataclass(frozen=True)
class CellsOutside(Counter):
    """Counts the active cells that have started no cohort. An id can move each count either way."""

    activity: Breakdown = dataclasses.field(default_factory=Breakdown)

    word = "outside"
    is_series = True

    def reads(self, window: Span) -> list[tuple[Breakdown, Span]]:
        return [(self.breakdown, window), (self.activity, window)]

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(windows)

    def draw(self, window: Span, desk: Desk) -> None:
        seen, cells, _ = desk.catch_up(window)
        seen.add_older(cells)
        outside = seen.unseen(desk.cells(self.activity, window))
        desk.draw(str(window), desk.count(outside), window.end)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        return expected_cells(grid, 12 * active) - expected_cells(grid, 11 * active)


class Cohorts(Kind):
    """With `among`, a cohort is the ids that first match it in a window."""

    fields = ("among", "periods")

    def windows(self, due: Span) -> list[Span]:
        return self.timeline.whole_windows(self.metric.window, None, due)

    def weights(self) -> list[tuple[Counter, float]]:
        metric = self.metric
        common = (
            metric.among_breakdown,
            metric.rollup,
            metric.window,
            None,
            True,
            metric.breakdown,
        )
        triangle = Triangle(*common, metric.periods or 1)
        if triangle.starts_by_any_event:
            return [(triangle, 1.0)]
        return [(triangle, 1 - _OUTSIDE_WEIGHT), (CellsOutside(*common), _OUTSIDE_WEIGHT)]

    def rows_of_a_group(self, windows: Sequence[Span]) -> int:
        return sum(min(at, self.metric.periods or 1) + 1 for at in range(len(windows)))

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        (triangle, _), *outside = self.weights()
        periods = range(-(self.metric.periods or 1), 1)
        starts = (shifted(window.start, self.metric.window, at) for at in periods)
        sizes = {start: counts.get(triangle, f"{_SIZE} {start}") for start in starts}
        sizes = {start: size for start, size in sizes.items() if not np.isnan(size.value).all()}
        back = {start: counts.get(triangle, f"{_BACK} {start} {window}") for start in sizes}
        before = counts.get(triangle, _OLDER)
        if outside:
            later = counts.get(outside[0][0], str(window))
        else:
            back[window.start], later = sizes[window.start], Uncertain(np.zeros_like(before.value))
        active_after = {}
        for start in reversed(sizes):
            active_after[start], later = later, later + back[start]

        blocks = []
        for start, size in sizes.items():
            after, others = before + size, active_after[start]
            cells = [before, after, after + others, before + back[start] + others]
            earlier, so_far, with_all, with_active = set_sizes(counts.grid, cells, _HOLDS)
            cohort = so_far - earlier
            active = cohort - (with_all - with_active)
            columns = active.as_count() | active.as_share_of(cohort)
            columns["cohort_size"] = np.maximum(cohort.value, 0.0)
            blocks.append(RowBlock(window, columns, cohort=start))
            before = after
        return blocks
