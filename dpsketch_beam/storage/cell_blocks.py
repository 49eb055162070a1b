"""The body of a sketch file of version 3: many keys' cells to a frame, coded as gaps."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.storage.frames import damaged, parsed
from dpsketch_beam.storage.keys import read_key, write_key
from dpsketch_beam.tables.cell_table import PLACE_SHIFT, CellTable
from dpsketch_beam.wire import sketch_pb2

# A block of this size stays in the processor's cache. It ends with the key that fills it.
_CELLS_A_BLOCK = 2**16
_KEYS_A_BLOCK = 2**12
_WORD = np.dtype("<u4")
_GAP_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("u1"), 2: np.dtype("<u2")}


def block_frames(table: CellTable, grid_cells: int) -> Iterator[bytes]:
    """The bytes follow from the keys' cells alone, so keys are sorted and empty ones left out."""
    pairs, edges, cells = table.pairs, table.edges().tolist(), table.cells()
    if edges[-1] < len(pairs) or (pairs[1:] <= pairs[:-1]).any():
        raise DpSketchError("a table's pairs must be sorted and distinct, and each have a key.")
    if cells.max(initial=0) >= grid_cells:
        raise DpSketchError("a table holds a cell that lies outside its file's sketch.")
    if len(set(table.keys)) < len(table.keys):
        raise DpSketchError("a table holds a key twice. Merge its cells.")
    places = [place for place in range(len(table.keys)) if edges[place] < edges[place + 1]]
    filled = [table.keys[place] for place in places]
    texts_per_key = _texts_per_key(filled)
    order = filled if texts_per_key is not None else list(map(_key_bytes, filled))

    keys, runs, size = [], [], 0
    for at in sorted(range(len(places)), key=order.__getitem__):
        keys.append(filled[at])
        runs.append(cells[edges[places[at]] : edges[places[at] + 1]])
        size += len(runs[-1])
        if size >= _CELLS_A_BLOCK or len(keys) == _KEYS_A_BLOCK:
            yield _block(keys, runs, texts_per_key)
            keys, runs, size = [], [], 0
    if keys:
        yield _block(keys, runs, texts_per_key)


def read_blocks(frames: Iterable[bytes], grid_cells: int) -> Iterator[CellTable]:
    """Yields a table for each frame. In a file without keys, the one key is None."""
    seen: set[Any] = set()
    for frame in frames:
        message = parsed(sketch_pb2.CellBlock(), frame)
        keys, known = _keys_of(message), len(seen)
        seen.update(keys)
        if len(seen) < known + len(keys):
            raise damaged("corrupt: a key comes twice")
        yield CellTable(keys, _pairs_of(message, len(keys), grid_cells))


def _texts_per_key(keys: Sequence[Any]) -> int | None:
    """Returns 0 if all keys are texts, n if all are tuples of n texts, and otherwise None."""
    kinds = set(map(type, keys))
    if kinds == {tuple} and len(set(map(len, keys))) == 1:
        is_text = set(map(type, itertools.chain.from_iterable(keys))) == {str}
        return len(keys[0]) if is_text else None
    return 0 if kinds == {str} else None


def _key_bytes(key: Any) -> bytes:
    message = sketch_pb2.GroupKey()
    write_key(None if key is NO_KEY else key, message)
    return message.SerializeToString()


def _block(keys: list[Any], runs: list[NDArray[np.uint32]], texts_per_key: int | None) -> bytes:
    cells, counts = np.concatenate(runs), np.array(list(map(len, runs)))
    gaps, firsts = np.empty_like(cells), counts.cumsum() - counts
    np.subtract(cells[1:], cells[:-1], out=gaps[1:])
    gaps[firsts] = cells[firsts] + 1
    long = {width: gaps >= 256**width for width in _GAP_TYPES}
    width = min(long, key=lambda each: each * len(gaps) + 4 * int(np.count_nonzero(long[each])))
    short, long_places = gaps.astype(_GAP_TYPES[width]), np.flatnonzero(long[width])
    short[long_places] = 0
    message = sketch_pb2.CellBlock(
        counts=counts.astype(_WORD).tobytes(),
        gaps=short.tobytes(),
        gap_bytes=width,
        long_gaps=gaps[long_places].astype(_WORD).tobytes(),
    )
    if texts_per_key is None:
        for key in keys:
            write_key(None if key is NO_KEY else key, message.keys.add())
        return message.SerializeToString()
    message.texts_per_key = texts_per_key
    try:
        message.texts.extend(itertools.chain.from_iterable(keys) if texts_per_key else keys)
    except ValueError:
        list(map(_key_bytes, keys))  # This names what is wrong with the key.
        raise
    return message.SerializeToString()


def _keys_of(message: sketch_pb2.CellBlock) -> list[Any]:
    texts, width = message.texts[:], message.texts_per_key
    if not texts:
        return list(map(read_key, message.keys))
    if message.keys or len(texts) % (width or 1):
        raise damaged("corrupt: a block's keys are not whole")
    return list(zip(*(texts[at::width] for at in range(width)), strict=True)) if width else texts


def _pairs_of(message: sketch_pb2.CellBlock, keys: int, grid_cells: int) -> NDArray[np.uint64]:
    mismatch = damaged("corrupt: a block's cells do not match its keys or its sketch")
    short, long, width = message.gaps, message.long_gaps, message.gap_bytes
    if width not in _GAP_TYPES or not keys or len(message.counts) != 4 * keys or len(long) % 4:
        raise mismatch
    counts = np.frombuffer(message.counts, _WORD).astype(np.int64)
    if not counts.all() or counts.sum() * width != len(short):
        raise mismatch
    narrow, long_gaps = np.frombuffer(short, _GAP_TYPES[width]), np.frombuffer(long, _WORD)
    steps, long_places = narrow.astype(np.uint64), np.flatnonzero(narrow == 0)
    if len(long_places) != len(long_gaps) or not long_gaps.all():
        raise mismatch
    steps[long_places] = long_gaps
    firsts = counts.cumsum() - counts
    reached = np.add.reduceat(steps, firsts)
    if reached.max() > grid_cells:
        raise mismatch
    # A key's first step also leads from the last pair of the key before, so one sum gives all.
    steps[firsts[1:]] += (np.uint64(1) << PLACE_SHIFT) - reached[:-1]
    steps[0] -= np.uint64(1)
    pairs: NDArray[np.uint64] = steps.cumsum(out=steps)
    return pairs
