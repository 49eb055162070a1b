"""`total`: the ids that are in a window or in any earlier one."""

import dataclasses

from dpsketch_beam.metrics.active import ids
from dpsketch_beam.metrics.kind import Counter, CounterMoves, Counts, Desk, Kind, RowBlock
from dpsketch_beam.metrics.timeline import Span
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import expected_cells


@dataclasses.dataclass(frozen=True)
class CellsSoFar(Counter):
    """An id changes two of the count's increments, which is what the tree's noise hides."""

    word = "total"
    is_series = True

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(1, horizon=windows)

    def draw(self, window: Span, desk: Desk) -> None:
        seen, cells, _ = desk.catch_up(window)
        seen.add_older(cells)
        desk.keep(str(window), desk.noised_by_tree(desk.count(*seen.older)), window.end)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        return expected_cells(grid, active)


class Total(Kind):
    is_running = True

    def windows(self, due: Span) -> list[Span]:
        return self.timeline.periods(self.metric.window, due)

    def weights(self) -> list[tuple[Counter, float]]:
        return [(CellsSoFar(self.metric.breakdown, self.metric.rollup, self.metric.window), 1.0)]

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        cells = counts.get(self.weights()[0][0], str(window))
        return [RowBlock(Span(self.timeline.origin, window.end), ids(counts.grid, cells))]
