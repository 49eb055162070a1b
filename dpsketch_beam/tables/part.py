"""Parts: what some of the input holds for some groups. They are what a pipeline shuffles."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Group
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.tables.codes import Codes, Sizes, sorted_by_code, split_by_code
from dpsketch_beam.tables.group_table import GroupTable

Records = NDArray[np.void]
"""Each row is one entry of opaque bytes."""
NO_ROWS: Records = np.empty(0, "V4")


@dataclasses.dataclass(frozen=True)
class Part:
    """Each group of a part has hashed rows, a sketch or both.

    An empty one would show that it exists.
    """

    groups: GroupTable
    sizes: Sizes
    rows: Records
    """The rows lie group after group, and `sizes` says how many each group has."""
    sketches: dict[int, RawSketch] = dataclasses.field(default_factory=dict)
    """This maps a group's place to its sketch.

    Parts may share sketches, so none is ever changed.
    """
    inputs: int = 0
    """This many rows or sketches went into the part. They are counted if it comes too late."""

    @classmethod
    def of_rows(cls, groups: GroupTable, codes: Codes, rows: Records) -> "Part":
        """Row i is in group `codes[i]`, and is left out if that is one past the last."""
        if groups.size == 1 and not codes.any():
            rows, sizes = np.ascontiguousarray(rows), np.array([len(rows)])
        else:
            rows, sizes = sorted_by_code(codes, groups.size + 1, rows)
            rows, sizes = rows[: len(rows) - sizes[-1]], sizes[:-1]
        used = np.flatnonzero(sizes)
        groups = groups if len(used) == groups.size else groups.take(used)
        return cls(groups, sizes[used], rows, inputs=len(rows))

    @classmethod
    def of_sketches(cls, sketches: Sequence[tuple[Group, RawSketch]]) -> "Part":
        groups = GroupTable.of([group for group, _ in sketches])
        by_place = {place: sketch for place, (_, sketch) in enumerate(sketches)}
        return cls(groups, np.zeros(groups.size, np.int64), NO_ROWS, by_place, len(sketches))

    def codes(self) -> Codes:
        """Gives each row's group."""
        return np.repeat(np.arange(self.groups.size, dtype=np.int32), self.sizes)

    def rows_by_group(self, places: NDArray[Any]) -> Iterator[tuple[Group, Records]]:
        ends = np.cumsum(self.sizes)[places]
        starts = (ends - self.sizes[places]).tolist()
        rows = (self.rows[start:end] for start, end in zip(starts, ends.tolist(), strict=True))
        return zip(self.groups.take(places).groups(), rows, strict=True)

    def take(self, places: NDArray[Any]) -> "Part":
        """Keeps the groups at these places."""
        sizes = self.sizes[places]
        shifts = np.cumsum(self.sizes)[places] - np.cumsum(sizes)
        rows = self.rows.take(np.arange(sizes.sum()) + np.repeat(shifts, sizes))
        olds = enumerate(places.tolist()) if self.sketches else ()
        sketches = {new: self.sketches[old] for new, old in olds if old in self.sketches}
        inputs = len(rows) + len(sketches) if self.inputs else 0
        return Part(self.groups.take(places), sizes, rows, sketches, inputs)

    def split(self, codes: Codes, count: int) -> list[tuple[int, "Part"]]:
        """Splits the part by a code for each group, which is below `count`."""
        shares = split_by_code(codes, count, np.arange(self.groups.size))
        if len(shares) == 1:
            return [(shares[0][0], self)]
        return [(code, self.take(places)) for code, places in shares]

    def by_window(self) -> list[tuple[Window | None, "Part"]]:
        codes, windows = self.groups.window_codes()
        return [(windows[code], part) for code, part in self.split(codes, len(windows))]

    def with_inputs(self, inputs: int) -> "Part":
        return dataclasses.replace(self, inputs=inputs)

    def with_groups(self, labels: Any = None, edges: Any = None) -> "Part":
        """Returns the same contents, under other keys or in other windows."""
        own = self.groups
        groups = GroupTable(
            own.labels if labels is None else labels, own.edges if edges is None else edges
        )
        return dataclasses.replace(self, groups=groups)


def joined_rows(parts: Sequence[Part]) -> tuple[GroupTable, Codes, Records]:
    """Joins the parts' rows.

    Gives their groups, each once, then each row's group, then the rows.
    """
    places, groups = GroupTable.joined([part.groups for part in parts]).distinct()
    codes = np.repeat(places, np.concatenate([part.sizes for part in parts]))
    rows = parts[0].rows if len(parts) == 1 else np.concatenate([part.rows for part in parts])
    return groups, codes, rows


def as_records(rows: NDArray[Any]) -> Records:
    """Views an array's rows as opaque bytes."""
    width = rows.itemsize * int(np.prod(rows.shape[1:]))
    return np.ascontiguousarray(rows).reshape(-1).view(f"V{width}")
