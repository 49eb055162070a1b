"""The twin of the kernel's coding of a set of cells. `BitSet` in sketch.proto gives the format.

The set is a bitmap of its first cells, and an ascending list of those past the bitmap.
"""

import array

import numpy as np
from numpy.typing import NDArray

_Bits = NDArray[np.uint8]


def encode_levels(
    bitmap: bytearray, listed: "array.array[int]", buckets: int, levels: int
) -> tuple[list[int], bytes]:
    """The number of cells in each level, up to the last that has any, and the coded levels."""
    cells = np.concatenate([np.flatnonzero(_unpacked(bitmap)), np.array(listed, np.int64)])
    counts = np.bincount(cells // buckets)[:levels].tolist()
    parts = np.split(cells % buckets, np.cumsum(counts, dtype=np.int64))[:-1]
    return counts, b"".join(_coded_level(part, buckets) for part in parts)


def decode_levels(
    counts: list[int], data: bytes, buckets: int, bitmap: bytearray, listed: "array.array[int]"
) -> int:
    """Fill a zeroed bitmap, and the start of `listed` with the cells past it. Return their number.

    The bitmap must hold each level that is over a third full. -1 if the bytes are not valid.
    """
    parts = [np.empty(0, np.int64)]
    for level, count in enumerate(counts):
        if count > buckets:
            return -1
        part = _first_level(data, count, buckets)
        # A level has only one coding, so coding it again checks every bit that was read.
        if len(part) != count or not data.startswith(coded := _coded_level(part, buckets)):
            return -1
        data = data[len(coded) :]
        parts.append(level * buckets + part)
    if data:
        return -1
    cells, bits = np.concatenate(parts), _unpacked(bitmap)
    bits[cells[cells < len(bits)]] = 1
    bitmap[:] = _packed(bits)
    rest = cells[cells >= len(bits)]
    np.frombuffer(listed, np.uint32)[: len(rest)] = rest
    return len(rest)


def _coding(count: int, buckets: int) -> tuple[int, int]:
    """How many buckets are marked, and the low bits of each gap: 0 for a plain bitmap."""
    marked = min(count, buckets - count)
    return marked, ((buckets - marked) // marked).bit_length() - 1 if marked else 0


def _coded_level(touched: NDArray[np.int64], buckets: int) -> bytes:
    marked, shift = _coding(len(touched), buckets)
    if not marked:
        return b""
    if not shift:
        return _packed(_ones_at(touched, buckets))
    places = touched if marked == len(touched) else _others(touched, buckets)
    gaps = np.diff(places, prepend=-1) - 1
    lows = (gaps[:, None] >> np.arange(shift) & 1).astype(np.uint8)
    stops = np.cumsum((gaps >> shift) + 1) - 1
    return _packed(np.concatenate([lows.ravel(), _ones_at(stops, stops[-1] + 1)]))


def _first_level(data: bytes, count: int, buckets: int) -> NDArray[np.int64]:
    """The buckets of the level that starts the bytes, if they are valid."""
    marked, shift = _coding(count, buckets)
    bits = _unpacked(data[: marked * (shift + 3) // 8 + 1])
    if marked and not shift:
        return np.flatnonzero(bits[:buckets])
    stops = np.flatnonzero(bits[marked * shift :])[:marked]
    lows = bits[: len(stops) * shift].reshape(len(stops), shift) @ (1 << np.arange(shift))
    places = np.cumsum(((np.diff(stops, prepend=-1) - 1) << shift) + lows + 1) - 1
    places = places[places < buckets]
    return places if marked == count else _others(places, buckets)


def _others(places: NDArray[np.int64], size: int) -> NDArray[np.int64]:
    return np.flatnonzero(_ones_at(places, size) == 0)


def _ones_at(places: NDArray[np.int64], size: int) -> _Bits:
    bits = np.zeros(size, np.uint8)
    bits[places] = 1
    return bits


def _unpacked(data: bytes | bytearray) -> _Bits:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def _packed(bits: _Bits) -> bytes:
    return np.packbits(bits, bitorder="little").tobytes()
