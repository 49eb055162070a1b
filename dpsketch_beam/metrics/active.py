"""`active`: the ids that are in a window. With `among`, those that also match another filter."""

import dataclasses

import numpy as np

from dpsketch_beam.metrics.cells import intersection
from dpsketch_beam.metrics.kind import (
    Counter,
    CounterMoves,
    Counts,
    Desk,
    Kind,
    RowBlock,
    columns_of,
)
from dpsketch_beam.metrics.metric import Breakdown, Metric
from dpsketch_beam.metrics.timeline import Span, is_whole, shifted, window_before
from dpsketch_beam.metrics.uncertain import FigureArrays, Uncertain
from dpsketch_beam.metrics.venn import set_sizes
from dpsketch_beam.sketches.estimate import Z_95
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import expected_cells, figures_from_noisy

# These parts of a share go to the cells in both sets, in a rate's base, and in the other set. The
# last two hardly touch the count itself, and the third hardly touches the rate.
OVERLAP_WEIGHTS = (0.8, 0.15, 0.05)


@dataclasses.dataclass(frozen=True)
class ActiveCells(Counter):
    """An id adds its one cell to a window or finds it there, so the count can only rise."""

    is_apart: bool = False
    """These windows lie between the usual ones, and so have a budget of their own."""

    word = "active"

    @classmethod
    def of(cls, metric: Metric, breakdown: Breakdown, is_apart: bool = False) -> "ActiveCells":
        return cls(
            breakdown, metric.rollup, metric.window, metric.every, metric.is_listed, is_apart
        )

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(windows, only_up=True)

    def draw(self, window: Span, desk: Desk) -> None:
        cells = desk.cells(self.breakdown, window)
        until = shifted(window.end, self.size) if self.is_listed else window.end
        desk.draw(str(window), desk.count(cells), until)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        return expected_cells(grid, active)


@dataclasses.dataclass(frozen=True)
class CellsInBoth(Counter):
    """An id can only add a cell to either set, so the count of those in both can only rise.

    The sets are matched within a group. Otherwise one id's cell could meet others in every key.
    """

    other: Breakdown = dataclasses.field(default_factory=Breakdown)
    is_lagged: bool = False
    """The other set is that of the window before."""

    word = "both"

    @classmethod
    def of(cls, metric: Metric, is_lagged: bool) -> "CellsInBoth":
        own, other = metric.breakdown, metric.among_breakdown
        return cls(own, metric.rollup, metric.window, metric.every, True, other, is_lagged)

    def reads(self, window: Span) -> list[tuple[Breakdown, Span]]:
        other = window_before(window, self.size) if self.is_lagged else window
        return [(self.other, other), (self.breakdown, window)]

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(windows, only_up=True)

    def draw(self, window: Span, desk: Desk) -> None:
        both = intersection(*(desk.cells(*each) for each in self.reads(window)))
        desk.draw(str(window), desk.count(both), window.end)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        return 2 * expected_cells(grid, active) - expected_cells(grid, 1.5 * active)


class Active(Kind):
    fields = ("every", "among")

    def windows(self, due: Span) -> list[Span]:
        return self.timeline.windows(self.metric.window, self.metric.every, due)

    def weights(self) -> list[tuple[Counter, float]]:
        metric = self.metric
        own = ActiveCells.of(metric, metric.breakdown)
        if not metric.among:
            return [(own, 1.0)]
        among = ActiveCells.of(metric, metric.among_breakdown)
        return list(zip((CellsInBoth.of(metric, False), among, own), OVERLAP_WEIGHTS, strict=True))

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        cells = [counts.get(counter, str(window)) for counter, _ in self.weights()]
        columns = overlap(counts.grid, *cells) if self.metric.among else ids(counts.grid, *cells)
        return [RowBlock(window, columns, not is_whole(window, self.metric.window))]


def ids(grid: KorGrid, cells: Uncertain) -> FigureArrays:
    """Estimates the ids of one set."""
    reach = np.nan_to_num(cells.reach)
    figures = figures_from_noisy(grid, np.nan_to_num(cells.value), (reach / Z_95) ** 2, reach)
    return columns_of(figures, ~np.isnan(cells.value))


def overlap(grid: KorGrid, both: Uncertain, base: Uncertain, other: Uncertain) -> FigureArrays:
    """Estimates the ids that are in two sets, and their share of the `base` set."""
    holds = [[1, 0, 1], [0, 1, 1], [1, 1, 1]]
    first, second, either = set_sizes(grid, [base, other, base + other - both], holds)
    shared = first + second - either
    return shared.as_count() | shared.as_share_of(first)
