"""Sets of touched cells for many keys at once: sorted, distinct numbers, `place << 32 | cell`."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Pairs = NDArray[np.uint64]
NO_PAIRS: Pairs = np.empty(0, np.uint64)
# This many pairs may wait for a merge, beside those that are already distinct.
_MOST_WAITING = 2**23
# This many pairs are sorted within the processor's cache, and need no fresh memory.
_PAIRS_A_SLICE = 2**17
_PAIRS_A_SAMPLE = 2**8


def distinct(pairs: Pairs) -> Pairs:
    """Sorts the array in place, and returns its distinct values."""
    pairs.sort()
    is_first = np.ones(len(pairs), bool)
    np.not_equal(pairs[1:], pairs[:-1], out=is_first[1:])
    return pairs.compress(is_first)


def union(sets: Iterable[Pairs]) -> Pairs:
    held: list[Pairs] = []
    waiting = 0
    for pairs in (each for each in sets if len(each)):
        waiting += len(pairs) * bool(held)
        held.append(pairs)
        if waiting > max(_MOST_WAITING, len(held[0])):
            held, waiting = [_merged(held)], 0
    return _merged(held) if len(held) > 1 else held[0] if held else NO_PAIRS


def _merged(sets: Sequence[Pairs]) -> Pairs:
    """Cuts all the sets at the same values, and sorts one slice of them at a time."""
    if (size := sum(map(len, sets))) <= _PAIRS_A_SLICE:
        return distinct(np.concatenate(sets))
    samples = np.sort(np.concatenate([each[::_PAIRS_A_SAMPLE] for each in sets]))
    cuts = samples[:: _PAIRS_A_SLICE // _PAIRS_A_SAMPLE][1:]
    merged, end = np.empty(size, np.uint64), 0
    for slices in zip(*(np.split(each, each.searchsorted(cuts)) for each in sets), strict=True):
        found = distinct(np.concatenate(slices))
        merged[end : (end := end + len(found))] = found
    merged.resize(end, refcheck=False)  # The rest was never touched, and so took no memory.
    return merged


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
