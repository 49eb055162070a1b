"""What a plan is made from: the caller's options, and public facts about the input."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.budget import Allowance, Share, checked_share
from dpsketch_beam.privacy.integer_noise import GAUSSIAN, LAPLACE
from dpsketch_beam.privacy.parameters import check_delta, check_epsilon, check_integer
from dpsketch_beam.privacy.shared_noise import SHARED
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Layout
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.kor import KorSketch

DEFAULT_DELTA = 1e-8
"""Commands and `count_distinct` use this. Listed groups do not spend it unless asked to."""
AUTO: Literal["auto"] = "auto"
Bound = int | Literal["auto"] | None
_BOUNDS = ("max_keys_per_id", "max_windows_per_id")


@dataclasses.dataclass(frozen=True)
class Request:
    """Holds a release's privacy options, checked as far as they can be alone."""

    epsilon: float | None = None
    delta: float | None = None
    budget: Share | None = None
    protect: str | None = None
    noise: str | None = None
    listing: Listing = dataclasses.field(default_factory=Listing)
    max_keys_per_id: Bound = None
    max_windows_per_id: Bound = None
    assume_keys_per_id: int | None = None
    max_releases: int | None = None

    def __post_init__(self) -> None:
        allowance = self.allowance
        if self.protect not in (None, "id"):
            raise DpSketchError(f'protect must be "id", or left out, not {self.protect!r}.')
        if self.noise not in (None, LAPLACE, GAUSSIAN, SHARED):
            raise DpSketchError(
                f"noise must be {LAPLACE}, {GAUSSIAN} or {SHARED}, not {self.noise!r}."
            )
        if self.noise in (GAUSSIAN, SHARED) and not allowance.delta:
            raise DpSketchError(
                f"{'Gaussian' if self.noise == GAUSSIAN else SHARED} noise needs a delta above 0. "
                "Give one, such as 1e-6, or use Laplace noise."
            )
        bounds = [name for name in _BOUNDS if getattr(self, name) != AUTO]
        for name in (*bounds, "assume_keys_per_id", "max_releases"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_integer(value, name))
        if self.max_keys_per_id and self.assume_keys_per_id:
            raise DpSketchError(
                "max_keys_per_id enforces a bound, and assume_keys_per_id promises one. Give one."
            )

    @property
    def allowance(self) -> Allowance:
        if self.budget is not None:
            return checked_share(self.budget, self.epsilon or self.delta).allowance
        if self.epsilon is None:
            raise DpSketchError("give epsilon, the privacy to spend, or a share of a Budget.")
        no_delta = self.delta is None or self.delta == 0
        return Allowance(check_epsilon(self.epsilon), 0.0 if no_delta else check_delta(self.delta))

    @property
    def protects_id(self) -> bool:
        return self.protect is not None or self.budget is not None

    def check_series(self) -> None:
        if self.listing.span is None:
            raise DpSketchError("a running total needs start and end: its noise depends on them.")
        if self.max_windows_per_id or self.max_releases:
            raise DpSketchError(
                "a running total covers every window, each released once. Leave out "
                "max_windows_per_id and max_releases."
            )

    def settings(self) -> dict[str, Any]:
        """Beam displays these."""
        given = {**vars(self), "listing": None, "budget": self.budget and repr(self.budget)}
        return {name: value for name, value in given.items() if value is not None}


class Moves(NamedTuple):
    """Says how one more id can move the counts of a group or a series. Each moves by 1 at most."""

    counts: int
    only_up: bool
    """Shared noise is private only if this holds."""


class _MeasureFacts(NamedTuple):
    moves: Moves
    is_count: bool = True
    """If this is set, numbers are released, and not the sketch."""
    takes_threshold: bool = True
    is_series: bool = False
    """If this is set, all of a key's windows cost what one does, through a tree of noise."""


class Measure(enum.Enum):
    """Says what is released of each group's sketch. A plan reads a member's facts, not its name."""

    ESTIMATE = _MeasureFacts(Moves(1, only_up=True))
    """The sketch's estimate is released."""
    SKETCH = _MeasureFacts(Moves(1, only_up=True), is_count=False)
    """The sketch itself is published."""
    TOTAL = _MeasureFacts(Moves(2, only_up=False), is_series=True)
    """The ids so far are released. An id can take its cell to an earlier window's new cells."""
    OVERLAP = _MeasureFacts(Moves(2, only_up=False), takes_threshold=False)
    """Two sketches are compared. An id can take its cell from "in one alone" to "in both"."""

    def __init__(self, *facts: Any) -> None:
        self.moves, self.is_count, self.takes_threshold, self.is_series = _MeasureFacts(*facts)


@dataclasses.dataclass(frozen=True)
class Shape:
    """Holds what is public about a release's input. It never comes from the rows."""

    template: RawSketch
    keyed: bool = False
    layout: Layout | None = None
    measure: Measure = Measure.ESTIMATE
    key_columns: tuple[str, ...] | None = None
    """These are the names of a key's parts, if they are known."""
    rollup: bool = False
    """If this is set, each shorter start of a key is a group too. Keys are then tuples."""
    is_stream: bool = False
    has_ids: bool = False
    """If this is set, the input is ids, on which bounds can be enforced, and not sketches."""
    is_stored: bool = False
    """Stored sketches take a list of one key, or of one window, as a bound."""
    stated_keys_per_id: int | None = None
    """This bound was enforced while sketching, for each window or for a whole series."""
    is_sampled: bool = False
    """If this is set, such a bound has left ids out, though it may not hold for these groups."""
    releases: int = 1
    """Each group is released this many times."""
    publishing: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """These are the options of the sketch's `publish`."""
    is_drawn_at_once: bool = False
    """If this is set, one call of one gate draws every group. Shared noise needs that."""

    def __post_init__(self) -> None:
        if self.rollup and not self.key_columns:
            raise DpSketchError("rollup adds subtotals over key columns. Name at least one.")

    @property
    def counts_cells(self) -> bool:
        """Tells whether counts of touched KOR cells are all that the release needs of a sketch."""
        return isinstance(self.template, KorSketch) and self.measure.is_count

    @property
    def subtotal_levels(self) -> int:
        return len(self.key_columns or ()) * self.rollup
