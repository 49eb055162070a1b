"""A metric's keys and subtotals, and their places in sets of cells."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.metrics.cells import NO_PAIRS, Pairs, distinct
from dpsketch_beam.release.groups import NO_KEY, subtotal_keys
from dpsketch_beam.reports.report_file import Keys
from dpsketch_beam.reports.state import TextKey
from dpsketch_beam.sketches.kor.grid import Floats
from dpsketch_beam.tables.cell_table import PLACE_SHIFT, CellTable

# Subtotals have the places from here on, so their cells come after those of every key.
_FIRST_SUBTOTAL = 2**31


def listed_groups(by: Sequence[str], rollup: bool, keys: Keys) -> list[TextKey]:
    """Lists the keys and subtotals in the order of their rows."""
    leaves = list(itertools.product(*(keys[column] for column in by)))
    if not rollup:
        return leaves
    return sorted({*leaves, *(each for key in leaves for each in subtotal_keys(key))})


class KeySpace:
    """Gives each key of some columns a place, for the length of a run."""

    def __init__(self, by: Sequence[str], listed: Keys) -> None:
        self.by = by
        self._places: dict[Any, int] = {}
        self._last: tuple[Sequence[Any], NDArray[np.int64]] = [], np.empty(0, np.int64)
        if all(column in listed for column in by):  # Files then seldom need to be sorted again.
            self.places_of(listed_groups(by, False, listed))

    def __len__(self) -> int:
        return len(self._places)

    def keys(self, first: int = 0) -> list[TextKey]:
        stored = itertools.islice(self._places, first, None)
        return [self.as_key(each) for each in stored]

    def as_key(self, stored: Any) -> TextKey:
        """Sketch files give a key of one column as plain text."""
        return stored if len(self.by) > 1 else (stored,) if self.by else ()

    def places_of(self, keys: Iterable[TextKey]) -> NDArray[np.int64]:
        return self._placed([key if len(key) > 1 else key[0] if key else NO_KEY for key in keys])

    def pairs_of(self, table: CellTable) -> Pairs:
        if table.keys != self._last[0]:
            self._last = table.keys, self._placed(table.keys)
        places = self._last[1]
        if not (shifts := places - np.arange(len(places))).any():
            return table.pairs
        pairs = _moved(table.pairs, np.diff(table.edges()), shifts)
        if (np.diff(places) < 0).any():
            pairs.sort()
        return pairs

    def table_of(self, pairs: Pairs) -> CellTable:
        """Subtotals are left out, as they follow from the keys."""
        first = np.uint64(_FIRST_SUBTOTAL) << PLACE_SHIFT
        return CellTable(list(self._places), pairs[: pairs.searchsorted(first)])

    def _placed(self, stored: Sequence[Any]) -> NDArray[np.int64]:
        places = self._places
        return np.array([places.setdefault(each, len(places)) for each in stored], np.int64)


class Groups:
    """Holds the groups of one `by` and `rollup`. A subtotal holds the listed keys alone."""

    def __init__(self, space: KeySpace, rollup: bool, listed: Keys) -> None:
        self.space, self._levels = space, len(space.by) * rollup
        self._lists = [
            (at, set(listed[each])) for at, each in enumerate(space.by) if each in listed
        ]
        self._subtotals: dict[TextKey, int] = {}
        # Each key's subtotal at each level has this place, which is -1 if the key is not listed.
        self._holders = np.empty((0, self._levels), np.int64)

    def is_listed(self, key: TextKey) -> bool:
        return all(key[at] in values for at, values in self._lists)

    def places_of(self, groups: Sequence[TextKey]) -> NDArray[np.int64]:
        is_key = np.array([len(each) == len(self.space.by) for each in groups], bool)
        places = np.empty(len(groups), np.int64)
        places[is_key] = self.space.places_of(itertools.compress(groups, is_key))
        places[~is_key] = list(map(self._subtotal_place, itertools.compress(groups, ~is_key)))
        return places

    def with_subtotals(self, pairs: Pairs) -> Pairs:
        if not self._levels:
            return pairs
        self._learn_new_keys()
        own = np.arange(len(self._holders))
        sizes, subtotals = counts_at(pairs, own).astype(np.int64), [NO_PAIRS]
        for holders in self._holders.T:
            moved = _moved(pairs, sizes, np.maximum(holders, 0) - own)
            subtotals.append(moved[np.repeat(holders >= 0, sizes)])
        return np.concatenate([pairs, distinct(np.concatenate(subtotals))])

    def present_in(self, pairs: Pairs) -> list[TextKey]:
        """Lists the groups that have a cell. That is raw, until a threshold has had its say."""
        known = [*filter(self.is_listed, self.space.keys()), *self._subtotals]
        return sorted(itertools.compress(known, counts_at(pairs, self.places_of(known))))

    def _subtotal_place(self, subtotal: TextKey) -> int:
        return self._subtotals.setdefault(subtotal, _FIRST_SUBTOTAL + len(self._subtotals))

    def _learn_new_keys(self) -> None:
        if keys := self.space.keys(len(self._holders)):
            unlisted = [-1] * self._levels
            holders = [
                list(map(self._subtotal_place, subtotal_keys(key)))
                if self.is_listed(key)
                else unlisted
                for key in keys
            ]
            self._holders = np.concatenate([self._holders, holders])


def counts_at(pairs: Pairs, places: NDArray[np.int64]) -> Floats:
    starts, ends = ((places + step).astype(np.uint64) << PLACE_SHIFT for step in (0, 1))
    return (pairs.searchsorted(ends) - pairs.searchsorted(starts)).astype(np.float64)


def _moved(pairs: Pairs, sizes: NDArray[np.int64], shifts: NDArray[np.int64]) -> Pairs:
    """Adds a shift to the place of each run of pairs. A negative one wraps round, as it should."""
    moved = np.repeat(shifts.astype(np.uint64) << PLACE_SHIFT, sizes)
    moved += pairs
    return moved
