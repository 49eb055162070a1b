"""Brings together what parts hold for each group.

Python works on a group only once it is large. The rows of small groups stay in columns.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.groups import Group
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.id_sketch import IdSketch, sorted_distinct
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.tables.part import Part, Records, joined_rows

_LARGE_GROUP_ROWS = 512
_POOLED_ROWS = 2**19
_BYTES_ROUND_A_SKETCH = 500
_SAMPLING_STEP = 16


def repeats_would_cancel_error() -> DpSketchError:
    return DpSketchError(
        "an id in two linear sketches would cancel out of their merge. Build one sketch from all "
        "the events, or give disjoint=True if no id can be in two of them."
    )


class Gatherer:
    """Gathers parts. `empty` makes a group's sketch; without it, its one sketch is kept as it is.

    With `keeps_rows`, no rows are sketched until the end. `may_merge` False refuses a group's
    second sketch.
    """

    def __init__(
        self,
        template: RawSketch,
        empty: Callable[[Group], RawSketch] | None,
        keeps_rows: bool = False,
        may_merge: bool = True,
    ) -> None:
        self._template, self._empty = template, empty
        self._keeps_rows, self._may_merge = keeps_rows, may_merge
        self._sketches: dict[Group, Any] = {}
        self._pool: list[Part] = []
        self._settled_rows = self._pooled_rows = self._inputs = 0

    def add(self, part: Part) -> None:
        self._inputs += part.inputs
        if part.sketches:
            groups = part.groups.take(np.array(list(part.sketches))).groups()
            for group, sketch in zip(groups, part.sketches.values(), strict=True):
                self._add_sketch(group, sketch)
            part = part.take(np.flatnonzero(part.sizes))
        if len(part.rows):
            self._pool.append(part)
            self._pooled_rows += len(part.rows)
            if self._pooled_rows >= _POOLED_ROWS + self._settled_rows:
                self._settle()

    def memory_bytes(self) -> int:
        sample = itertools.islice(self._sketches.values(), 0, None, _SAMPLING_STEP)
        sketched = _SAMPLING_STEP * sum(_bytes_of(sketch) for sketch in sample)
        loose = sum(part.rows.nbytes + part.groups.labels.nbytes for part in self._pool)
        return sketched + len(self._sketches) * _BYTES_ROUND_A_SKETCH + loose

    def parts(self) -> list[Part]:
        """Gives all that the gatherer holds, as parts."""
        loose = self._settle()
        sketched = Part.of_sketches(list(self._sketches.items())) if self._sketches else None
        parts = [part for part in (loose, sketched) if part is not None]
        return [part.with_inputs(0 if at else self._inputs) for at, part in enumerate(parts)]

    def sketches(self) -> Iterator[tuple[Group, Any]]:
        """Yields each group's one sketch. They are given away, so this ends the gatherer."""
        if (loose := self._settle()) is not None:
            for group, rows in loose.rows_by_group(np.arange(loose.groups.size)):
                self._add_rows(group, rows)
                yield group, self._sketches.pop(group)
        while self._sketches:
            yield self._sketches.popitem()

    def cell_counts(self) -> Iterator[tuple[Group, int]]:
        """Yields how many KOR cells each group touches. This ends the gatherer."""
        template, loose = self._template, self._settle()
        assert isinstance(template, KorSketch)
        if loose is not None and not template._grid.weighted:  # Weights leave rows with no cell.
            ends = np.cumsum(loose.sizes).tolist()
            for group, size, end in zip(
                loose.groups.groups(), loose.sizes.tolist(), ends, strict=True
            ):
                if group in self._sketches:
                    self._add_rows(group, loose.rows[end - size : end])
                else:
                    yield group, size
            self._pool = []
        yield from ((group, len(sketch._touched)) for group, sketch in self.sketches())

    def _add_sketch(self, group: Group, sketch: RawSketch) -> None:
        if group in self._sketches:
            if not self._may_merge:
                raise repeats_would_cancel_error()
            self._sketches[group].merge(sketch)
        elif self._empty is None:
            self._sketches[group] = sketch.copy()
        else:
            self._sketches[group] = self._empty(group)
            self._sketches[group].merge(sketch)

    def _add_rows(self, group: Group, rows: Records) -> None:
        template = self._template
        assert isinstance(template, IdSketch)
        assert self._empty is not None
        if group not in self._sketches:
            self._sketches[group] = self._empty(group)
        self._sketches[group]._add_rows(template._rows_from_bytes(rows))

    def _settle(self) -> Part | None:
        """Sketch the large groups, and leave the rest as one part in which each stands once."""
        if self._pooled_rows:
            part = _joined(self._pool)
            is_large = (part.sizes >= _LARGE_GROUP_ROWS) & (not self._keeps_rows)
            if is_large.any():
                for group, rows in part.rows_by_group(np.flatnonzero(is_large)):
                    self._add_rows(group, rows)
                part = part.take(np.flatnonzero(~is_large))
            if isinstance(self._template, KorSketch) and len(part.rows):
                part = _with_distinct_cells(part)
            self._pool = [part] if len(part.rows) else []
            self._settled_rows, self._pooled_rows = len(part.rows), 0
        return self._pool[0] if self._pool else None


def _joined(parts: list[Part]) -> Part:
    if len(parts) == 1 and parts[0].groups.distinct()[1].size == parts[0].groups.size:
        return parts[0]
    return Part.of_rows(*joined_rows(parts))


def _with_distinct_cells(part: Part) -> Part:
    pairs = part.codes().astype(np.uint64) << np.uint64(32)
    pairs |= part.rows.view(np.uint32)
    pairs = sorted_distinct(pairs)
    ends = np.searchsorted(
        pairs, np.arange(1, part.groups.size + 1, dtype=np.uint64) << np.uint64(32)
    )
    return Part(part.groups, np.diff(ends, prepend=0), pairs.astype(np.uint32).view("V4"))


def _bytes_of(sketch: RawSketch) -> int:
    return sketch._memory_bytes() if isinstance(sketch, IdSketch) else 2**16
