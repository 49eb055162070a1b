"""`ratio`: one metric over another whose window ends with it. It draws nothing of its own."""

import dataclasses
import math

import numpy as np

from dpsketch_beam.metrics.active import Active
from dpsketch_beam.metrics.kind import Counter, Counts, Kind, RowBlock
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.metrics.uncertain import FigureArrays, Uncertain
from dpsketch_beam.metrics.venn import set_sizes


@dataclasses.dataclass(frozen=True)
class Ratio(Kind):
    of: Kind
    to: Kind

    fields = ("of", "to")

    def windows(self, due: Span) -> list[Span]:
        ends = {each.end for each in self.to.windows(due)}
        return [each for each in self.of.windows(due) if each.end in ends]

    def weights(self) -> list[tuple[Counter, float]]:
        return []

    def usual_active_for(self, counter: Counter) -> float:
        """A dry run takes the ratio to be about a half."""
        is_above = any(counter == each for each, _ in self.of.weights())
        return self.of.usual_active if is_above else 2 * self.to.usual_active

    def rows(self, window: Span, counts: Counts) -> list[RowBlock]:
        (other,) = self.to.windows(Span(window.end - DAY, window.end))
        (top,), (bottom,) = self.of.rows(window, counts), self.to.rows(other, counts)
        if self._is_subset(window, other):  # The two then share the sketch's error.
            sides = ((self.of, window), (self.to, other))
            cells = [counts.get(kind.weights()[0][0], str(each)) for kind, each in sides]
            part, whole = set_sizes(counts.grid, cells, [[1, 0], [1, 1]])
        else:
            part, whole = _uncertain(top.columns), _uncertain(bottom.columns)
        ratio, low, high = part.over(whole, math.inf)
        low = np.where(np.isnan(top.columns["low"] + bottom.columns["low"]), np.nan, low)
        columns = {"estimate": ratio, "low": low, "high": high}
        return [RowBlock(top.window, columns, top.is_partial or bottom.is_partial)]

    def _is_subset(self, window: Span, other: Span) -> bool:
        of, to = self.of.metric, self.to.metric
        are_plain = all(
            type(each) is Active and not each.metric.among for each in (self.of, self.to)
        )
        is_narrower = set(of.where) >= set(to.where) and window.start >= other.start
        return are_plain and is_narrower and not to.keys_a_day


def _uncertain(columns: FigureArrays) -> Uncertain:
    """Other pairs share some ids at most, so to take their errors as independent is cautious."""
    value = columns["unclamped"]
    reach = np.maximum(columns["high"] - columns["estimate"], columns["estimate"] - columns["low"])
    return Uncertain(value, {object(): np.maximum(reach, columns["high"] - value)})
