"""Many groups, in columns."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.tables.codes import Codes, dense_codes, dictionary_codes, joint_codes

Edges = NDArray[np.int64]
"""Each window is a row of (start, end). All time is (0, 0)."""


class GroupTable(NamedTuple):
    """Group i has the key `labels[i]` and the window `edges[i]`. A group may stand twice."""

    labels: Any
    edges: Edges

    @classmethod
    def of(cls, groups: Sequence[Group]) -> "GroupTable":
        labels = label_array(group.key for group in groups)
        return cls(labels, edges_of([group.window for group in groups]))

    @classmethod
    def joined(cls, tables: Sequence["GroupTable"]) -> "GroupTable":
        labels = pa.concat_arrays([table.labels for table in tables])
        return cls(labels, np.concatenate([table.edges for table in tables]))

    @property
    def size(self) -> int:
        return len(self.edges)

    def take(self, places: NDArray[Any]) -> "GroupTable":
        return GroupTable(self.labels.take(places), self.edges[places])

    def groups(self) -> list[Group]:
        codes, windows = self.window_codes()
        keys = map(key_of, self.labels.to_pylist())
        return list(map(Group, keys, map(windows.__getitem__, codes.tolist())))

    def key_codes(self) -> tuple[Codes, Any]:
        """Gives each group's code, and the distinct labels that the codes stand for."""
        return dictionary_codes(self.labels)

    def window_codes(self) -> tuple[Codes, list[Window | None]]:
        """Gives each group's code, and the distinct windows that the codes stand for."""
        (by_start, starts), (by_end, ends) = map(dense_codes, self.edges.T)
        codes, start, end = joint_codes(by_start, len(starts), by_end, len(ends))
        edges = zip(starts[start].tolist(), ends[end].tolist(), strict=True) if self.size else []
        return codes, [Window(*each) if each[0] != each[1] else None for each in edges]

    def distinct(self) -> tuple[Codes, "GroupTable"]:
        """Gives each group's place in a table that holds it once, and that table."""
        (by_key, labels), (by_window, windows) = self.key_codes(), self.window_codes()
        codes, key, window = joint_codes(by_key, len(labels), by_window, len(windows))
        return codes, GroupTable(labels.take(key), edges_of(windows)[window])


def label_array(keys: Iterable[Any]) -> Any:
    return pa.array(list(map(label_of, keys)), pa.large_binary())


def edges_of(windows: Sequence[Window | None]) -> Edges:
    return np.array([window or (0, 0) for window in windows], np.int64).reshape(-1, 2)
