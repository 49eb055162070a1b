"""What every kind of count provides, and what it is given to work with.

A *counter* is a series of counts of cells that get noise. A *kind* turns the noisy counts of some
counters into rows, which spends nothing. Metrics that need the same counter share its draws.
"""

import abc
import dataclasses
import functools
import json
from collections.abc import Sequence
from datetime import date
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.metrics.cells import Pairs
from dpsketch_beam.metrics.metric import Breakdown, Metric
from dpsketch_beam.metrics.seen import Seen
from dpsketch_beam.metrics.timeline import Span, Timeline
from dpsketch_beam.metrics.uncertain import FigureArrays, Uncertain
from dpsketch_beam.sketches.kor.grid import Floats, KorGrid
from dpsketch_beam.sketches.kor.touched_count import Figures


class CounterMoves(NamedTuple):
    """Says how one more id can change a counter in one group. Each count moves by 1 at most."""

    counts: int
    """The id can reach this many counts, or series."""
    moved: int = 1
    """In each count or series that it reaches, this many numbers change."""
    only_up: bool = False
    """No count ever falls, so the counts of all groups may share one common draw."""
    pools: int = 0
    """If this is above 0, the id reaches this many pools, and moves each in one direction."""
    horizon: int | None = None
    """A running total has this many periods."""


class Counts(Protocol):
    """Holds the noisy counts that have been drawn for a metric's groups."""

    @property
    def grid(self) -> KorGrid: ...

    def get(self, counter: "Counter", label: str) -> Uncertain: ...


class Board(Protocol):
    """Holds the noisy counts of all counters. To change them is arithmetic, and spends nothing."""

    def find(self, counter: "Counter", label: str) -> Uncertain | None: ...

    def revise(self, counter: "Counter", label: str, counts: Uncertain) -> None: ...


class Desk(Protocol):
    """A counter draws one window through a desk. Its arrays have an entry for each group."""

    @property
    def is_fresh(self) -> NDArray[np.bool_]:
        """Tells whether this is the first window that the group's grant pays for."""

    @property
    def has_lost_cells(self) -> bool:
        """Tells whether the series remembers its counts, but must catch up from the origin."""

    def cells(self, breakdown: Breakdown, span: Span) -> Pairs: ...

    def count(self, *sets: Pairs) -> Floats:
        """Counts the cells of sets that share none. The result is exact, and so raw."""

    def catch_up(self, window: Span) -> tuple[Seen, Pairs, bool]:
        """Returns what was seen before the window, and the cells that are first seen in it.

        The last value says whether cells of no window, such as history, have just joined the first.
        """

    def noised(self, exact: Floats) -> Uncertain:
        """Counts that are NaN get no draw."""

    def noised_by_tree(self, exact: Floats) -> Uncertain: ...

    def recall(self, label: str) -> Uncertain: ...

    def keep(self, label: str, counts: Uncertain, until: date) -> None:
        """Remembers counts for the rows whose windows end by that day."""

    def draw(self, label: str, exact: Floats, until: date) -> None:
        """Keeps a noisy count for each group that has none under this label."""


@dataclasses.dataclass(frozen=True)
class Counter(abc.ABC):
    breakdown: Breakdown
    rollup: bool
    size: str
    every: str | None = None
    is_listed: bool = True

    word: ClassVar[str]
    """Stored grants are known by this word, so it never changes."""
    is_series: ClassVar[bool] = False
    """A series remembers the cells of `breakdown` from the origin on."""
    follows_subtotals: ClassVar[bool] = False
    """Its remembered counts of a subtotal stay right when a key joins that subtotal."""

    @property
    def can_gain_keys(self) -> bool:
        """Tells whether its `moves` still hold if a key joins in the middle of a grant."""
        return True

    @functools.cached_property
    def name(self) -> str:
        return _name_of(self)

    def reads(self, window: Span) -> list[tuple[Breakdown, Span]]:
        return [(self.breakdown, window)]

    @abc.abstractmethod
    def moves(self, windows: int) -> CounterMoves:
        """Declares what one id can do to the counts of this many windows."""

    @abc.abstractmethod
    def draw(self, window: Span, desk: Desk) -> None: ...

    @abc.abstractmethod
    def usual_cells(self, grid: KorGrid, active: float, label: str, window: Span) -> float:
        """Gives a dry run the count under this label, in a product with so many active ids.

        Half of them are retained, a quarter are new, and ten times the new were seen before.
        """

    def settle(self, window: Span, board: Board) -> None:
        """Runs when all of a day's counts are drawn, and before any of its rows is made."""
        return

    def pool_of(self, label: str) -> str:
        """Within a group, the counts of one pool share a common draw."""
        return ""


@functools.lru_cache(maxsize=1024)  # Each step makes its counters anew.
def _name_of(counter: Counter) -> str:
    return f"{counter.word} {json.dumps(dataclasses.astuple(counter))}"


class Need(NamedTuple):
    counter: Counter
    window: Span


@dataclasses.dataclass(frozen=True)
class RowBlock:
    """Holds a row for each group whose `low` is not NaN."""

    window: Span
    columns: FigureArrays
    is_partial: bool = False
    part: str | None = None
    cohort: date | None = None


@dataclasses.dataclass(frozen=True)
class Kind(abc.ABC):
    metric: Metric
    timeline: Timeline

    fields: ClassVar[Sequence[str]] = ()
    """A metric of this kind may have these fields, beside those that all may have."""
    is_running: ClassVar[bool] = False
    usual_active: ClassVar[float] = 1
    """A dry run takes this many ids to be active for each one that the first row counts."""

    @abc.abstractmethod
    def windows(self, due: Span) -> list[Span]:
        """Lists the windows that get rows, and whose last day is in `due`."""

    @abc.abstractmethod
    def weights(self) -> list[tuple[Counter, float]]:
        """Splits the metric's share among its counters."""

    @abc.abstractmethod
    def rows(self, window: Span, counts: Counts) -> list[RowBlock]: ...

    def needs(self, window: Span) -> list[Need]:
        return [Need(counter, window) for counter, _ in self.weights()]

    def usual_active_for(self, counter: Counter) -> float:
        return self.usual_active

    def rows_of_a_group(self, windows: Sequence[Span]) -> int:
        return len(windows)


def columns_of(figures: Figures, is_drawn: NDArray[np.bool_]) -> FigureArrays:
    names = {"estimate": figures.value, "high": figures.high, "unclamped": figures.unclamped}
    return names | {"low": np.where(is_drawn, figures.low, np.nan)}
