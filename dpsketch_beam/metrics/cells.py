"""Sets of touched cells for many keys at once: sorted, distinct numbers, `place << 32 | cell`."""

import itertools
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
_PAIRS_A_SEARCH = 2**12
_CELL = np.uint64(2**32 - 1)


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
    cuts = samples[:: _PAIRS_A_SLICE // _PAIRS_A_SAMPLE]
    # Cuts at the edges of the keys that were sampled leave most large keys in slices of their own.
    cuts = distinct(np.concatenate([cuts, cuts & ~_CELL, (cuts | _CELL) + np.uint64(1)]))
    edges = [[0, *each.searchsorted(cuts).tolist(), len(each)] for each in sets]
    merged, end = np.empty(size, np.uint64), 0
    for at in range(len(cuts) + 1):
        slices = [each[own[at] : own[at + 1]] for each, own in zip(sets, edges, strict=True)]
        is_one_key = 0 < at < len(cuts) and int(cuts[at]) - 1 <= int(cuts[at - 1] | _CELL)
        # Within one key the cells alone are sorted, which takes half the time.
        kind, place = (np.uint32, cuts[at - 1] & ~_CELL) if is_one_key else (np.uint64, np.uint64())
        found = distinct(np.concatenate(slices, dtype=kind, casting="unsafe"))
        np.add(found, place, out=merged[end : end + len(found)], dtype=np.uint64)
        end += len(found)
    merged.resize(end, refcheck=False)  # The rest was never touched, and so took no memory.
    return merged


def is_in(pairs: Pairs, others: Pairs) -> NDArray[np.bool_]:
    """Each slice is looked for among the others of its own range, which takes fewer steps."""
    found, size = np.zeros(len(pairs), bool), _PAIRS_A_SEARCH
    starts = others.searchsorted(pairs[::size]).tolist()
    for at, (start, end) in enumerate(itertools.pairwise([*starts, len(others)])):
        if start < end:
            some, near = slice(at * size, (at + 1) * size), others[start:end]
            found[some] = near.take(near.searchsorted(pairs[some]), mode="clip") == pairs[some]
    return found


def intersection(first: Pairs, second: Pairs) -> Pairs:
    fewer, more = sorted((first, second), key=len)
    return fewer.compress(is_in(fewer, more))


def without(pairs: Pairs, sets: Iterable[Pairs]) -> Pairs:
    for others in sets:
        pairs = pairs.compress(~is_in(pairs, others))
    return pairs
