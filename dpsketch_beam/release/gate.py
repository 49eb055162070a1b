"""The gate of a planned release. It holds the plan, draws the noise, and trusts no input."""

import collections
import copy
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.release.request import Measure
from dpsketch_beam.release.running_total import RunningTotal
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.shared_cells import SharedCells, draw_comparisons
from dpsketch_beam.sketches.kor.touched_count import draw_estimates, shown_estimates
from dpsketch_beam.wire import state_pb2

Reading = int | SharedCells | RawSketch
"""The gate reads a group's counts of touched KOR cells, or else its whole sketch."""
Released = tuple[Group, Any]
"""Pairs a group with its `Estimate`, its `SetComparison` or its published sketch."""


def reads_counts(plan: Plan) -> bool:
    """Tells whether a count of cells is all that the release needs of a sketch."""
    return plan.shape.counts_cells


class _Drawn:
    """Notes what a gate drew.

    A window closes for all keys, or a refusal would tell which it had.
    """

    def __init__(self, most: int) -> None:
        self._most, self._wholes = most, 0
        self._parts: collections.Counter[Any] = collections.Counter()
        self._series: set[Any] = set()

    def add_windows(self, windows: Sequence[Window] | None) -> None:
        """None stands for every window."""
        named = self._parts if windows is None else windows
        if self._wholes + max((self._parts[each] for each in named), default=0) >= self._most:
            raise _drawn_twice()
        self._wholes += windows is None
        self._parts.update(set(windows or ()))

    def add_series(self, key: Any) -> None:
        if self._wholes or key in self._series:
            raise _drawn_twice()
        self._series.add(key)


def _drawn_twice() -> PrivacyError:
    return PrivacyError(
        "this gate has already drawn one of these groups, and a second draw would spend its "
        "budget again. Keep the first value."
    )


class Gate:
    """A gate draws each group no more often than its plan allows, which is usually once.

    `on_unplanned` hears of each group that the plan does not allow. Such a group never shows.
    """

    def __init__(
        self, plan: Plan, on_unplanned: Callable[[Group], None] = lambda group: None
    ) -> None:
        if plan.candidates:
            raise PrivacyError("the plan's bounds have not been chosen, so none was enforced.")
        self._plan, self._on_unplanned = plan, on_unplanned
        self._keys = plan.listed_keys() if plan.listing.keys or not plan.shape.keyed else None
        self._key_set = None if self._keys is None else frozenset(self._keys)
        self._planned_windows: dict[Window | None, bool] = {}
        self._drawn = _Drawn(plan.shape.releases)

    def for_attempt(self) -> "Gate":
        """Copies this gate with nothing drawn, for a runner that keeps one attempt at each step."""
        gate = copy.copy(self)
        gate._drawn = _Drawn(self._plan.shape.releases)
        return gate

    def allows(self, group: Group) -> bool:
        if self._key_set is not None and group.key not in self._key_set:
            return False
        if (is_planned := self._planned_windows.get(group.window)) is None:
            is_planned = self._planned_windows[group.window] = self._allows_window(group.window)
        return is_planned

    def release(
        self, readings: Iterable[tuple[Group, Reading]], windows: Sequence[Window] | None = None
    ) -> list[Released]:
        """Makes one draw for each group, in an order that the data has no say in.

        Each group comes once, after its last merge. In a series, its reading counts the cells so
        far. `windows` are the only ones to release, for a release that comes in parts.
        """
        plan, found = self._plan, self._allowed(readings, windows)
        if windows is not None and (plan.sharing or plan.shape.measure.is_series):
            raise PrivacyError("this plan's windows share their noise, so release them at once.")
        if plan.shape.measure.is_series:
            series = list(self._totals(found))
            self._drawn.add_windows(None)
            return series
        self._drawn.add_windows(windows)
        groups = list(found)
        if plan.is_public:
            shown = plan.listed_windows() if windows is None else dict.fromkeys(windows)
            groups = [Group(*each) for each in itertools.product(plan.listed_keys(), shown)]
            groups = groups if windows is None else list(filter(self.allows, groups))
        drawn = zip(groups, self._draw(groups, found), strict=True)
        return sorted((each for each in drawn if each[1] is not None), key=lambda x: x[0].order())

    def running_total(self, key: Any, saved: state_pb2.TreeNoise | None = None) -> RunningTotal:
        """The series can be released a period at a time. Each key may begin only one."""
        plan = self._plan
        if plan.tree is None or not self.allows(Group(key, plan.listed_windows()[0])):
            raise PrivacyError("a running total was asked for a key that is not in the plan.")
        self._drawn.add_series(key)
        return RunningTotal(plan, saved)

    def _allows_window(self, window: Window | None) -> bool:
        layout = self._plan.shape.layout
        if layout is None or window is None:
            return layout is None and window is None
        return layout.planned(window) == window and self._plan.listing.has_window(window)

    def _allowed(
        self, readings: Iterable[tuple[Group, Reading]], windows: Sequence[Window] | None
    ) -> dict[Group, Reading]:
        found: dict[Group, Reading] = {}
        only = None if windows is None else frozenset(windows)
        for group, reading in readings:
            if not self.allows(group) or (only is not None and group.window not in only):
                self._on_unplanned(group)
            elif group in found:
                raise PrivacyError("a group came to the gate in two parts. Merge them first.")
            else:
                found[group] = reading
        return found

    def _draw(self, groups: list[Group], found: dict[Group, Reading]) -> Sequence[Any]:
        plan, template = self._plan, self._plan.shape.template
        if reads_counts(plan):
            assert isinstance(template, KorSketch)
            if plan.shape.measure is Measure.OVERLAP:
                shared = [_shared(found.get(group, SharedCells())) for group in groups]
                return draw_comparisons(template._grid, shared, plan.budget)
            counts = [self._cells(found.get(group, 0)) for group in groups]
            if plan.sharing:
                return shown_estimates(template._grid, self._with_shared(counts), plan.budget)
            return draw_estimates(template._grid, counts, plan.budget)
        sketches = (self._checked(group, found.pop(group, None)) for group in groups)
        if not plan.shape.measure.is_count:
            return list(map(self._draw_published, groups, sketches))
        return [sketch._draw_estimate(plan.budget) for sketch in sketches]

    def _with_shared(self, counts: list[int]) -> list[float]:
        """`counts` are those of every listed group, a key's windows side by side."""
        noise, sharing = self._plan.budget.noise, self._plan.sharing
        assert isinstance(noise, SharedNoise)
        assert sharing is not None
        size = len(self._plan.listed_windows()) if sharing.is_by_key else len(counts)
        if size > sharing.counts:
            raise PrivacyError("more groups would share a draw than the plan has paid for.")
        draws = noise.draw_pools(len(counts) // max(size, 1), size)
        noisy: list[float] = (np.array(counts) + draws.ravel()).tolist()
        return noisy

    def _draw_published(self, group: Group, sketch: RawSketch) -> PublishedSketch | None:
        plan = self._plan
        published = sketch._draw_published(plan.budget, **plan.shape.publishing)
        if published is not None and plan.shape.releases > 1 and sketch._origins is not None:
            # A group's releases hold the same events. A shared tag keeps them from being added.
            tag = hashlib.blake2b(f"{plan.run_name}{group}".encode(), digest_size=8).digest()
            published._origins.add(int.from_bytes(tag))
        return published

    def _cells(self, reading: Reading) -> int:
        if isinstance(reading, int):
            return reading
        self._plan.shape.template._check_matches(reading)
        assert isinstance(reading, KorSketch)
        return len(reading._touched)

    def _checked(self, group: Group, reading: Reading | None) -> RawSketch:
        empty = self._plan.empty_sketch(group)
        if reading is None:
            return empty
        empty._check_matches(reading)
        assert isinstance(reading, RawSketch)
        return reading

    def _totals(self, found: dict[Group, Reading]) -> Iterator[Released]:
        plan = self._plan
        cells_of: dict[Any, dict[Window | None, int]] = collections.defaultdict(dict)
        for group, reading in found.items():
            cells_of[group.key][group.window] = self._cells(reading)
        keys, periods = plan.listed_keys() if plan.is_public else cells_of, plan.listed_windows()
        for key in sorted(keys, key=lambda each: Group(each).order()):
            steps, so_far = [], 0 if plan.is_public else None
            for index, period in enumerate(periods):
                so_far = cells_of[key].get(period, so_far)
                if period and so_far is not None:
                    steps.append((index, period, so_far))
            yield from self.running_total(key).release(key, steps)


def _shared(reading: Reading) -> SharedCells:
    if not isinstance(reading, SharedCells):
        raise PrivacyError("an overlap was planned, and a group came without its three counts.")
    return reading
