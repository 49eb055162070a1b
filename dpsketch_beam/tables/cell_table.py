"""The touched cells of many keys' KOR sketches, as columns."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.sketches.id_sketch import sorted_distinct
from dpsketch_beam.sketches.kor.sketch import KorSketch

PLACE_SHIFT = np.uint64(32)


@dataclasses.dataclass(frozen=True, eq=False)
class CellTable:
    """Holds one window's raw KOR sketches, with no Python object for each of them.

    `keys` are distinct, and a table without keys has the one key NO_KEY. `pairs` are sorted and
    distinct. Each is a key's place in `keys`, shifted up by 32 bits, and a cell that it touched.
    """

    keys: Sequence[Any]
    pairs: NDArray[np.uint64]

    @classmethod
    def of_sketches(cls, sketches: Iterable[tuple[Any, KorSketch]]) -> "CellTable":
        """Makes a table of (key, sketch) pairs.

        The sketches of a key that comes twice are merged.
        """
        places: dict[Any, int] = {}
        runs = [np.empty(0, np.uint64)]
        for key, sketch in sketches:
            place = np.uint64(places.setdefault(key, len(places)))
            runs.append(sketch._touched.cells().astype(np.uint64) | place << PLACE_SHIFT)
        return cls(list(places), sorted_distinct(np.concatenate(runs)))

    def edges(self) -> NDArray[np.intp]:
        """Gives where each key's pairs start, and then where the last key's end."""
        return self.pairs.searchsorted(
            np.arange(len(self.keys) + 1, dtype=np.uint64) << PLACE_SHIFT
        )

    def cells(self) -> NDArray[np.uint32]:
        """Gives the cell of each pair."""
        return self.pairs.astype(np.uint32)

    def sketches(self, template: KorSketch) -> Iterator[tuple[Any, KorSketch]]:
        """Yields each key that has a cell, with its sketch on the grid of `template`."""
        cells, runs = self.cells(), itertools.pairwise(self.edges().tolist())
        for key, (start, end) in zip(self.keys, runs, strict=True):
            if start < end:
                sketch = template._empty()
                sketch._touched.add_all(cells[start:end])
                yield key, sketch
