"""`new`: the ids that are in a window and in no earlier one."""

import dataclasses
from datetime import date

import numpy as np

from dpsketch_beam.metrics.kind import (
    Counter,
    CounterMoves,
    Counts,
    Desk,
    Kind,
    RowBlock,
    columns_of,
)
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.metrics.timeline import Span, is_whole
from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.sketches.estimate import Z_95
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.new_cells import new_figures_from_noisy
from dpsketch_beam.sketches.kor.touched_count import expected_cells

BEFORE = "before"
SO_FAR, COUNTED = "so far", "exact so far"
"""These label the sum of a grant's noisy counts, and that of the same counts without noise."""


@dataclasses.dataclass(frozen=True)
class NewCells(Counter):
    """Each cell is in one of a grant's counts, and an id can only move its cell to an earlier one.

    So two counts change, in opposite directions. An estimate also needs the cells that were seen
    before. Those are the first of a grant's counts, and so cost nothing more.
    """

    word = "new"
    is_series = True
    follows_subtotals = True

    @classmethod
    def of(cls, metric: Metric) -> "NewCells":
        return cls(metric.breakdown, metric.rollup, metric.window)

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(1, moved=2)

    def draw(self, window: Span, desk: Desk) -> None:
        seen, cells, has_grown = desk.catch_up(window)
        older, new = desk.count(*seen.older), desk.count(cells)
        before, counted = desk.recall(SO_FAR), desk.recall(COUNTED).value
        starts = desk.is_fresh | np.isnan(counted)
        if has_grown or starts.any():
            kept = (np.where(starts, 0.0, each) for each in (before.value, before.reach))
            before = Uncertain(next(kept), {BEFORE: next(kept)})
            before += desk.noised(older - np.where(starts, 0.0, counted))
        noisy = desk.noised(new)
        seen.add_older(cells)
        desk.keep(f"{BEFORE} {window}", before, window.end)
        desk.keep(str(window), noisy, window.end)
        desk.keep(SO_FAR, before + noisy, date.max)
        desk.keep(COUNTED, Uncertain(older + new), date.max)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        before = expected_cells(grid, 2.5 * active)
        return before if label.startswith(BEFORE) else expected_cells(grid, 2.75 * active) - before


class New(Kind):
    usual_active = 4

    def windows(self, due: Span) -> list[Span]:
        return self.timeline.periods(self.metric.window, due)

    def weights(self) -> list[tuple[Counter, float]]:
        return [(NewCells.of(self.metric), 1.0)]

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        counter = NewCells.of(self.metric)
        before, new = (counts.get(counter, at) for at in (f"{BEFORE} {window}", str(window)))
        # The estimator takes the earlier noise as a number of draws like the window's own.
        reach = np.maximum(np.nan_to_num(new.reach), 1e-9)
        figures = new_figures_from_noisy(
            counts.grid,
            np.nan_to_num(before.value),
            (np.nan_to_num(before.reach) / reach) ** 2,
            np.nan_to_num(new.value),
            (reach / Z_95) ** 2,
            reach,
        )
        columns = columns_of(figures, ~np.isnan(new.value))
        return [RowBlock(window, columns, not is_whole(window, self.metric.window))]
