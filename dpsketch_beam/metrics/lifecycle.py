"""`lifecycle`: a window's ids as new, retained and resurrected, beside those that churned.

The parts look like a partition, but one id could move two of them in every window. So the active,
the retained and the new are drawn, and the parts are derived from those.
"""

from collections.abc import Sequence

import numpy as np

from dpsketch_beam.metrics.active import ActiveCells, CellsInBoth
from dpsketch_beam.metrics.kind import Counter, Counts, Kind, Need, RowBlock
from dpsketch_beam.metrics.new import BEFORE, New, NewCells
from dpsketch_beam.metrics.timeline import Span, window_before
from dpsketch_beam.metrics.venn import set_sizes

PARTS = ("new", "retained", "resurrected", "churned")
_WEIGHTS = (0.43, 0.43, 0.14)
# The regions are the churned, the retained, the resurrected, the new and the dormant.
_HOLDS = [
    [1, 1, 0, 0, 0],  # This is the earlier window.
    [0, 1, 1, 1, 0],  # This is the row's own window.
    [1, 1, 1, 1, 0],  # This is either of those two.
    [1, 1, 1, 0, 1],  # This is all that came before the row's window.
    [1, 1, 1, 1, 1],  # This is all so far.
]


class Lifecycle(Kind):
    usual_active = 4

    def windows(self, due: Span) -> list[Span]:
        """A window needs a whole one before it, unless no event came before it at all."""
        size, origin = self.metric.window, self.timeline.origin
        return [
            each
            for each in self.timeline.whole_windows(size, None, due)
            if each.start == origin or window_before(each, size).start >= origin
            if not any(each.start < cut < each.end for cut in self.timeline.cuts)
        ]

    def weights(self) -> list[tuple[Counter, float]]:
        metric = self.metric
        active, both = ActiveCells.of(metric, metric.breakdown), CellsInBoth.of(metric, True)
        return list(zip((active, both, NewCells.of(metric)), _WEIGHTS, strict=True))

    def needs(self, window: Span) -> list[Need]:
        active, both, new = super().needs(window)
        if window.start == self.timeline.origin:
            return [active, new]
        return [Need(active.counter, window_before(window, self.metric.window)), active, both, new]

    def rows_of_a_group(self, windows: Sequence[Span]) -> int:
        return len(PARTS) * len(windows)

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        # This is the estimator of a `new` metric, so that the two show the same figures.
        parts = [New(self.metric, self.timeline).rows(window, counts)[0].columns]
        if window.start == self.timeline.origin:
            parts += [{name: np.zeros_like(each) for name, each in parts[0].items()}] * 3
        else:
            needs = self.needs(window)
            first, second, both, new = (counts.get(at, str(each)) for at, each in needs)
            older = counts.get(needs[-1].counter, f"{BEFORE} {window}")
            cells = [first, second, first + second - both, older, older + new]
            earlier, active, either, before, so_far = set_sizes(counts.grid, cells, _HOLDS)
            retained, churned = earlier + active - either, either - active
            resurrected = active - retained - (so_far - before)
            parts += [each.as_count() for each in (retained, resurrected, churned)]
        return [RowBlock(window, each, part=part) for part, each in zip(PARTS, parts, strict=True)]
