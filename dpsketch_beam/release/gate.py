"""The gate that every release passes. It holds the plan, draws the noise, and trusts no input."""

import collections
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.new_ids import NewIds
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.release.request import Measure
from dpsketch_beam.release.running_total import RunningTotal
from dpsketch_beam.sketches.base import PublishedSketch, RawSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.shared_cells import SharedCells, draw_comparisons
from dpsketch_beam.sketches.kor.touched_count import draw_estimates
from dpsketch_beam.wire import state_pb2

Reading = int | SharedCells | RawSketch
"""What the gate needs of a group: its counts of touched KOR cells, or else its whole sketch."""
Released = tuple[Group, Any]
"""A group with its `Estimate`, its `SetComparison` or its published sketch."""


def reads_counts(plan: Plan) -> bool:
    """Whether a count of cells is all that the release needs of a sketch."""
    return isinstance(plan.shape.template, KorSketch) and plan.shape.measure is not Measure.SKETCH


class Gate:
    """`on_unplanned` hears of each group that the plan does not allow. Such a group never shows."""

    def __init__(
        self, plan: Plan, on_unplanned: Callable[[Group], None] = lambda group: None
    ) -> None:
        if plan.candidates:
            raise PrivacyError("the plan's bounds have not been chosen, so none was enforced.")
        self._plan, self._on_unplanned = plan, on_unplanned
        self._keys = plan.listed_keys() if plan.listing.keys or not plan.shape.keyed else None
        self._key_set = None if self._keys is None else frozenset(self._keys)
        self._planned_windows: dict[Window | None, bool] = {}

    def allows(self, group: Group) -> bool:
        if self._key_set is not None and group.key not in self._key_set:
            return False
        if (is_planned := self._planned_windows.get(group.window)) is None:
            is_planned = self._planned_windows[group.window] = self._allows_window(group.window)
        return is_planned

    def release(
        self, readings: Iterable[tuple[Group, Reading]], windows: Sequence[Window] | None = None
    ) -> list[Released]:
        """One draw for each group, in an order that the data has no say in.

        Each group comes once, after its last merge. In a series, its reading counts the cells so
        far. `windows` are the only ones to release, for a release that comes in parts.
        """
        plan, found = self._plan, self._allowed(readings, windows)
        if plan.shape.measure is Measure.TOTAL:
            return list(self._totals(found))
        if plan.shape.measure is Measure.NEW:
            return list(self._new_counts(found))
        groups = list(found)
        if plan.is_public:
            shown = plan.listed_windows() if windows is None else windows
            groups = [Group(*each) for each in itertools.product(plan.listed_keys(), shown)]
            groups = groups if windows is None else list(filter(self.allows, groups))
        drawn = zip(groups, self._draw(groups, found), strict=True)
        return sorted((each for each in drawn if each[1] is not None), key=lambda x: x[0].order())

    def running_total(self, key: Any, saved: state_pb2.TreeNoise | None = None) -> RunningTotal:
        """For a series that is released a period at a time. Each key may begin only one."""
        self._check_series(key, Measure.TOTAL, "a running total")
        return RunningTotal(self._plan, saved)

    def new_ids(self, key: Any, saved: state_pb2.TreeNoise | None = None) -> NewIds:
        """As `running_total`, for the ids that each period sees first."""
        self._check_series(key, Measure.NEW, "a count of new ids")
        return NewIds(self._plan, saved)

    def _check_series(self, key: Any, measure: Measure, asked: str) -> None:
        is_planned = self._plan.shape.measure is measure
        if not is_planned or not self.allows(Group(key, self._plan.listed_windows()[0])):
            raise PrivacyError(f"{asked} was asked for a key that is not in the plan.")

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
            return draw_estimates(template._grid, counts, plan.budget)
        sketches = (self._checked(group, found.pop(group, None)) for group in groups)
        if plan.shape.measure is Measure.SKETCH:
            return list(map(self._draw_published, groups, sketches))
        return [sketch._draw_estimate(plan.budget) for sketch in sketches]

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

    def _new_counts(self, found: dict[Group, Reading]) -> Iterator[Released]:
        for key in sorted(self._plan.listed_keys(), key=lambda each: Group(each).order()):
            series, before = self.new_ids(key), 0
            for group in (Group(key, period) for period in self._plan.listed_windows()):
                so_far = self._cells(found.get(group, before))
                yield group, series.draw_next(so_far - before)
                before = so_far

    def _totals(self, found: dict[Group, Reading]) -> Iterator[Released]:
        plan, span = self._plan, self._plan.listing.span
        periods = [window for window in plan.listed_windows() if window]
        assert span is not None
        cells_of: dict[Any, dict[Window | None, Reading]] = collections.defaultdict(dict)
        for group, reading in found.items():
            cells_of[group.key][group.window] = reading
        keys = plan.listed_keys() if plan.is_public else cells_of
        for key in sorted(keys, key=lambda each: Group(each).order()):
            total, so_far = self.running_total(key), 0 if plan.is_public else None
            for index, period in enumerate(periods):
                if period in cells_of[key]:
                    so_far = self._cells(cells_of[key][period])
                if so_far is not None:
                    total.skip_to(index)
                    if (estimate := total.draw_next(so_far)) is not None:
                        yield Group(key, Window(span.start, period.end)), estimate


def _shared(reading: Reading) -> SharedCells:
    if not isinstance(reading, SharedCells):
        raise PrivacyError("an overlap was planned, and a group came without its three counts.")
    return reading
