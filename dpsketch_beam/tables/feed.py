"""The steps from rows of events to a plan's gate, between which a pipeline can put shuffles.

rows -> hashed parts ------------------------> spread -> gather -> readings -> gate
     -> shards of ids -> sampled, if bounded ->
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dpsketch_beam.release.auto_bounds import Census
from dpsketch_beam.release.gate import Reading, reads_counts
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.layout import Rolling
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.tables.gatherer import Gatherer
from dpsketch_beam.tables.grouping import Rows
from dpsketch_beam.tables.part import Part, Records, as_records
from dpsketch_beam.tables.sampling import IdHash, IdRows, shard_parts
from dpsketch_beam.tables.spreading import rolled, with_subtotals
from dpsketch_beam.tables.tally import Tally

_ROLLED_ROWS_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True)
class Hasher:
    """Hashes each row's id once, however many groups the row is in."""

    template: IdSketch
    id: str
    weight: str | None = None
    id_hash: IdHash | None = None
    """This is set if all of an id's rows must meet, in one of `shards`."""
    shards: int = 1

    def __post_init__(self) -> None:
        self.template._check_weighted(self.weight is not None)

    def parts(self, rows: Rows) -> Iterator[Part]:
        hashed = self._hashed(rows)
        parts = (Part.of_rows(groups, codes, hashed) for groups, codes in rows.placings)
        return (part for part in parts if part.groups.size)

    def sharded(self, rows: Rows) -> Iterator[tuple[int, Part]]:
        assert self.id_hash is not None
        who, hashed = self.id_hash.of(rows.table[self.id]), self._hashed(rows)
        for groups, codes in rows.placings:
            yield from shard_parts(groups, codes, who, hashed, self.shards)

    def _hashed(self, rows: Rows) -> Records:
        weights = None if self.weight is None else rows.table[self.weight].to_numpy()
        return as_records(self.template._hash_rows(rows.table[self.id], weights))


@dataclasses.dataclass(frozen=True)
class Feed:
    """Samples, spreads and gathers parts as a plan says, and reads them for its gate."""

    plan: Plan
    is_one_sketch_each: bool = False
    """Each group is known to be a single sketch, which a merge would only weaken."""
    may_merge: bool = True

    @functools.cached_property
    def rolling(self) -> Rolling | None:
        layout = self.plan.shape.layout
        return layout if isinstance(layout, Rolling) else None

    @property
    def samples(self) -> bool:
        return bool(self.plan.bounds or self.plan.candidates or self.plan.chose_bounds)

    @property
    def gathers_panes(self) -> bool:
        """Tells whether panes are gathered first, and only then merged into rolling windows.

        Bounds are on the rolling windows themselves, and sketches with keys of their own do not
        merge, so in those cases each hashed row goes to all of its windows.
        """
        return bool(self.rolling) and not self.samples and not self.plan.derives_keys

    def windowed_ids(self, parts: Iterable[Part]) -> Iterator[IdRows]:
        """Yields a shard's rows in the released windows. Each yield has all rows of its ids."""
        rows, rolling = IdRows.of(parts), self.rolling
        if rolling is None:
            yield rows
            return
        lots = 1 + len(rows.rows) * rolling.overlap // _ROLLED_ROWS_AT_ONCE
        lot_of_row = rows.who[:, 1] % np.uint64(lots)
        for lot in range(lots):
            if moved := list(rolled(rows.where(lot_of_row == lot).part(), rolling)):
                yield IdRows.of(moved)

    def census(self, parts: Iterable[Part]) -> Iterator[Census]:
        """Counts how far a shard's ids reach. `Plan.draw_bounds` takes all shards' counts."""
        plan = self.plan
        return (rows.census(plan.bounds, plan.candidates) for rows in self.windowed_ids(parts))

    def sampled(self, parts: Iterable[Part], tally: Tally) -> Iterator[Part]:
        """Yields what the bounds keep of a shard, without its ids."""
        return (kept_part(rows, self.plan.bounds, tally) for rows in self.windowed_ids(parts))

    def spread(self, part: Part) -> Iterator[Part]:
        """Yields copies of a part for every group that is gathered from it."""
        rolling = None if self.samples or self.gathers_panes else self.rolling
        for moved in rolled(part, rolling) if rolling else [part]:
            yield from with_subtotals(moved, self.plan.shape.subtotal_levels)

    def gatherer(self) -> Gatherer:
        plan = self.plan
        empty = None if self.is_one_sketch_each else plan.empty_sketch
        # A stream's state may outlive the run, and with it the groups' secret keys.
        keeps_rows = plan.derives_keys and plan.shape.is_stream
        return Gatherer(plan.shape.template, empty, keeps_rows, self.may_merge)

    def gathered(self, parts: Iterable[Part]) -> Gatherer:
        gatherer = self.gatherer()
        for part in parts:
            gatherer.add(part)
        return gatherer

    def rolled(self, panes: Gatherer) -> Iterator[Part]:
        assert self.rolling is not None
        return (moved for part in panes.parts() for moved in rolled(part, self.rolling))

    def readings(self, gatherer: Gatherer) -> Iterator[tuple[Group, Reading]]:
        """Reads for the gate a gatherer that has all parts of its keys, in released windows."""
        if self.plan.shape.measure.is_series:
            return _cells_so_far(gatherer.sketches(), self.plan.shape.template)
        return gatherer.cell_counts() if reads_counts(self.plan) else gatherer.sketches()

    def all_readings(self, parts: Iterable[Part]) -> Iterator[tuple[Group, Reading]]:
        """Gathers and reads all the parts of some keys, which have been through `spread`."""
        gatherer = self.gathered(parts)
        return self.readings(
            self.gathered(self.rolled(gatherer)) if self.gathers_panes else gatherer
        )


def kept_part(rows: IdRows, bounds: Bounds, tally: Tally) -> Part:
    return rows.without_ids(rows.sample(bounds, tally))


def _cells_so_far(
    sketches: Iterable[tuple[Group, Any]], template: RawSketch
) -> Iterator[tuple[Group, int]]:
    so_far: dict[Any, Any] = {}
    for group, sketch in sorted(sketches, key=lambda each: each[0].order()):
        if group.key not in so_far:
            so_far = {group.key: template._empty()}
        so_far[group.key].merge(sketch)
        yield group, len(so_far[group.key]._touched)
