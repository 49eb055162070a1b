"""`retained`: the ids that are in a window and in the one that ends as it starts."""

import dataclasses

from dpsketch_beam.metrics.active import OVERLAP_WEIGHTS, ActiveCells, CellsInBoth, overlap
from dpsketch_beam.metrics.cells import intersection
from dpsketch_beam.metrics.kind import Counter, CounterMoves, Counts, Desk, Kind, Need, RowBlock
from dpsketch_beam.metrics.timeline import Span, is_multiple, window_before
from dpsketch_beam.sketches.kor.grid import KorGrid
from dpsketch_beam.sketches.kor.touched_count import expected_cells

_THREE = ("both", "earlier alone", "later alone")


@dataclasses.dataclass(frozen=True)
class ThreeCounts(CellsInBoth):
    """Version 1 folders drew these counts. An id's cell can pass from one window alone to both."""

    word = "three"

    def moves(self, windows: int) -> CounterMoves:
        return CounterMoves(windows, moved=2)

    def draw(self, window: Span, desk: Desk) -> None:
        earlier, later = (desk.cells(*each) for each in self.reads(window))
        both = desk.count(intersection(earlier, later))
        exact = (both, desk.count(earlier) - both, desk.count(later) - both)
        for label, counts in zip(_THREE, exact, strict=True):
            desk.draw(f"{label} {window}", counts, window.end)

    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        both = super().usual_cells(grid, active, label, window)
        return both if label.startswith("both") else expected_cells(grid, active) - both


class Retained(Kind):
    """With `among`, the earlier window's ids are those that match it."""

    fields = ("every", "among")
    usual_active = 2

    def windows(self, due: Span) -> list[Span]:
        size, origin = self.metric.window, self.timeline.origin
        found = self.timeline.whole_windows(size, self.metric.every, due)
        return [each for each in found if window_before(each, size).start >= origin]

    def weights(self) -> list[tuple[Counter, float]]:
        metric = self.metric
        if metric.has_three_counts:
            return [(ThreeCounts.of(metric, True), 1.0)]
        is_apart = metric.every is not None and not is_multiple(metric.window, metric.every)
        earlier = ActiveCells.of(metric, metric.among_breakdown, is_apart)
        counters = (CellsInBoth.of(metric, True), earlier, ActiveCells.of(metric, metric.breakdown))
        return list(zip(counters, OVERLAP_WEIGHTS, strict=True))

    def needs(self, window: Span) -> list[Need]:
        windows = (window, window_before(window, self.metric.window), window)
        return [Need(at, each) for (at, _), each in zip(self.weights(), windows, strict=False)]

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        needs = self.needs(window)
        if self.metric.has_three_counts:
            both, *alone = (counts.get(needs[0].counter, f"{label} {window}") for label in _THREE)
            cells = [both, *(both + each for each in alone)]
        else:
            cells = [counts.get(counter, str(each)) for counter, each in needs]
        return [RowBlock(window, overlap(counts.grid, *cells))]
