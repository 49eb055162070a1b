"""Sets of touched cells for many keys at once: sorted, distinct numbers, `place << 32 | cell`."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Pairs = NDArray[np.uint64]
NO_PAIRS: Pairs = np.empty(0, np.uint64)
# This many pairs may wait for a sort, beside those that are already distinct.
_MOST_WAITING = 2**25


def distinct(pairs: Pairs) -> Pairs:
    """Sorts the array in place, and returns its distinct values."""
    pairs.sort()
    is_first = np.ones(len(pairs), bool)
    np.not_equal(pairs[1:], pairs[:-1], out=is_first[1:])
    return pairs[is_first]


def union(sets: Iterable[Pairs]) -> Pairs:
    held: list[Pairs] = []
    for pairs in (each for each in sets if len(each)):
        held.append(pairs)
        if sum(map(len, held[1:])) > max(_MOST_WAITING, len(held[0])):
            held = [distinct(np.concatenate(held))]
    return distinct(np.concatenate(held)) if len(held) > 1 else held[0] if held else NO_PAIRS


def is_in(pairs: Pairs, others: Pairs) -> NDArray[np.bool_]:
    if not len(others):
        return np.zeros(len(pairs), bool)
    found: NDArray[np.bool_] = others.take(others.searchsorted(pairs), mode="clip") == pairs
    return found


def intersection(first: Pairs, second: Pairs) -> Pairs:
    fewer, more = sorted((first, second), key=len)
    return fewer[is_in(fewer, more)]


def without(pairs: Pairs, sets: Iterable[Pairs]) -> Pairs:
    for others in sets:
        pairs = pairs[~is_in(pairs, others)]
    return pairs
