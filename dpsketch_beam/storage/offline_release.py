"""The release of stored sketches, without Beam."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeGuard

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate, Reading, Released, reads_counts
from dpsketch_beam.release.groups import NO_KEY, Group, Listing, check_listed_size, keys_holding
from dpsketch_beam.release.layout import Layout, Rolling, Unpatterned, windows_holding
from dpsketch_beam.release.plan import Plan, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.merging import StoredSketches


class OfflineRelease:
    """Releases stored sketches under a plan.

    `planned` makes the plan from headers and options alone, so the data has no say in whether it
    is refused. A caller may bring its own, such as one for a year of which some days have come.
    """

    def __init__(self, stored: StoredSketches, plan: Plan) -> None:
        self.stored, self.plan, shape = stored, plan, plan.shape
        if shape.rollup:
            stored.check_may_merge()
        if shape.keyed and shape.stated_keys_per_id:
            found = _enforced_for(stored, shape.measure, shape.layout).keys_per_id
            if found is None or found > shape.stated_keys_per_id:
                raise PrivacyError(
                    "these files do not state the bound on an id's keys that the release rests "
                    "on. Build them again with it."
                )

    @classmethod
    def planned(
        cls,
        stored: StoredSketches,
        request: Request,
        measure: Measure = Measure.ESTIMATE,
        rollup: bool = False,
        publishing: Mapping[str, Any] | None = None,
    ) -> "OfflineRelease":
        """Plans a release of the selection's groups, whatever `request` lists.

        `publishing` is the options of the sketches' `publish`.
        """
        header, layout = stored.header, stored.layout
        if rollup and not header.key_columns:
            raise DpSketchError(
                "--rollup adds subtotals over key columns, and these files name none. Build them "
                "with --key, and leave out --merge-keys."
            )
        span = stored.selection.span if isinstance(layout, Unpatterned | None) else stored.span
        lists = [list(values) for values in stored.selection.keys or ()]
        check_listed_size(lists, header.key_columns or (), layout, span)
        keys = stored.keys.listed() if header.keyed else None
        if keys and rollup and len(header.key_columns or ()) == 1:
            keys = tuple((key,) for key in keys)
        enforced = _enforced_for(stored, measure, layout)
        shape = Shape(
            header.template or KorSketch(),
            header.keyed,
            layout,
            measure,
            header.key_columns if header.keyed else (),
            rollup,
            is_stored=True,
            is_drawn_at_once=True,
            stated_keys_per_id=enforced.keys_per_id,
            is_sampled=enforced.is_sampled,
            publishing=publishing or {},
        )
        request = dataclasses.replace(request, listing=Listing(keys, span))
        return cls(stored, make_plan(request, shape))

    def sketches(
        self,
        advance: Callable[[int], None] = lambda amount: None,
        windows: Sequence[Window] | None = None,
    ) -> Iterator[tuple[Group, RawSketch]]:
        """Yields each group's raw sketch, subtotals and rolling windows too, in no order."""
        shape, only = self.plan.shape, None if windows is None else frozenset(windows)
        rolling = shape.layout if isinstance(shape.layout, Rolling) else None
        panes_of: dict[Any, list[tuple[Window | None, RawSketch]]] = {}
        for (key, window), sketch in self.stored.merged(True, advance).items():
            for each in keys_holding(key if shape.keyed else NO_KEY, shape.subtotal_levels):
                panes_of.setdefault(each, []).append((window, sketch))
        for key, panes in panes_of.items():
            parts_of: dict[Window | None, list[RawSketch]] = {}
            for pane, sketch in panes:
                for window in windows_holding(pane, rolling) if rolling else [pane]:
                    if only is None or window in only:
                        parts_of.setdefault(window, []).append(sketch)
            for window, parts in parts_of.items():
                yield Group(key, window), self._merged(parts)

    def draw(
        self,
        advance: Callable[[int], None] = lambda amount: None,
        windows: Sequence[Window] | None = None,
    ) -> list[Released]:
        """Every file is read whole and found sound before the first draw.

        `windows` are the only ones to release, for a plan that is released in parts.
        """
        if self.plan.shape.measure not in (Measure.ESTIMATE, Measure.SKETCH):
            raise DpSketchError("this measure spans windows. Read its counts from `sketches`.")
        counts_cells = reads_counts(self.plan)
        readings: list[tuple[Group, Reading]] = [
            # A count in place of each sketch keeps only one rolling window in memory.
            (group, len(sketch._touched) if counts_cells and self._fits(sketch) else sketch)
            for group, sketch in self.sketches(advance, windows)
        ]
        gate = Gate(self.plan)
        if not all(gate.allows(group) for group, _ in readings):
            raise DpSketchError(
                "these files hold a key or a window that the release was not planned for. Select "
                "the planned groups."
            )
        self.plan.shape.template._claim_release()
        return gate.release(readings, windows)

    def _fits(self, sketch: RawSketch) -> TypeGuard[KorSketch]:
        self.plan.shape.template._check_matches(sketch)
        return isinstance(sketch, KorSketch)

    def _merged(self, parts: list[RawSketch]) -> RawSketch:
        if len(parts) == 1:
            return parts[0]
        whole = self.plan.shape.template._empty()
        for part in parts:
            whole.merge(part)
        return whole


def _enforced_for(stored: StoredSketches, measure: Measure, layout: Layout | None) -> Enforced:
    """A series merges all of its windows."""
    return stored.enforced_in(None if measure.is_series else layout)
