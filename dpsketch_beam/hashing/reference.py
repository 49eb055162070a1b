"""The kernel's twin in Python: the same functions and the same bits, far slower."""

import array
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import mmh3
import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing import reference_levels
from dpsketch_beam.hashing.columns import Column
from dpsketch_beam.hashing.ids import encode_id

# Integers hash under seed ^ this, so that no text shares an input with one.
INTEGER_SEED_MASK = 0x9E3779B9
# SJLT amounts and cells stay strictly between -this and this, so the sum of two fits in an int64.
CELL_LIMIT = 2**62
_BLOCK_STRIDE = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1
# The kernel deals records into about this many parts, which decides their order within a shard.
_PARTS = 512

encode_levels = reference_levels.encode_levels
decode_levels = reference_levels.decode_levels


def public_hashes(column: Column, seed: int, out: NDArray[np.uint64]) -> None:
    """Each id's public hash: the second word of MurmurHash3 x64 128.

    The first word is always even when the seed equals a short input's length, so it goes unused.
    """
    out[:] = [_public_hash(value, seed) for value in _values(column)]


def keyed_hashes(column: Column, keys: bytes, out: NDArray[np.uint64]) -> None:
    """Each id's `keyed_hash`, as a row of two words."""
    for row, value in enumerate(_values(column)):
        out[row] = keyed_hash(value, keys)


def keyed_hash(value: object, keys: bytes) -> tuple[int, int]:
    """SipHash-2-4-128 of an id: text under the first 16 bytes of `keys`, integers the last 16."""
    encoded = encode_id(value)
    if isinstance(encoded, bytes):
        return _siphash(keys[:16], encoded)
    return _siphash(keys[16:], struct.pack("<q", encoded))


def cell_of_id(value: object, seed: int, buckets: int, levels: int) -> int:
    """The KOR cell that an id touches, numbered level * buckets + bucket."""
    return _cell_of_hash(_public_hash(value, seed), buckets, levels)


def hashes_to_cells(
    hashes: NDArray[np.uint64], buckets: int, levels: int, out: NDArray[np.uint32]
) -> None:
    out[:] = [_cell_of_hash(word, buckets, levels) for word in hashes.tolist()]


def set_bits(bitmap: bytearray, cells: "NDArray[np.uint32] | array.array[int]") -> bytes:
    """Set bit `cell % 8` of byte `cell // 8`, for each cell. Return those past the bitmap."""
    cells = np.asarray(cells, np.uint32)
    fits = cells >> 3 < len(bitmap)
    masks = (1 << (cells[fits] & 7)).astype(np.uint8)
    np.bitwise_or.at(np.frombuffer(bitmap, np.uint8), cells[fits] >> 3, masks)
    return cells[~fits].tobytes()


def count_bits(bitmap: bytearray) -> int:
    return int.from_bytes(bitmap).bit_count()


def sort_by_group(
    codes: NDArray[np.int32], rows: NDArray[Any], ends: NDArray[np.int64], out: NDArray[Any]
) -> None:
    """Fill `out` with the rows sorted by code, stably, and `ends` with where each code ends."""
    out[:] = rows[np.argsort(codes, kind="stable")]
    ends[:] = np.cumsum(np.bincount(codes, minlength=len(ends)))


def distinct_by_shard(records: NDArray[Any], ends: NDArray[np.int64], out: NDArray[Any]) -> None:
    """Write each distinct record to `out`, shard after shard, and each shard's end to `ends`.

    A record has 16 to 64 bytes, a multiple of 4, and starts with an id's 128-bit hash. The top of
    its first word, scaled to `len(ends)`, is its shard. Padding bytes count, so leave none unset.
    `out` is another array of the same size, and holds nothing of use past the last end.
    """
    whole = np.dtype((np.void, records.itemsize))
    distinct = records.view(whole)[np.sort(np.unique(records.view(whole), return_index=True)[1])]
    tops = distinct.view("<u4")[1 :: records.itemsize // 4].astype(np.int64)
    each = max(_PARTS // len(ends), 1)
    parts = tops * (each * len(ends)) >> 32
    out.view(whole)[: len(distinct)] = distinct[np.argsort(parts, kind="stable")]
    ends[:] = np.cumsum(np.bincount(parts // each, minlength=len(ends)))


def rank_items(
    who: NDArray[np.uint64],
    scopes: NDArray[np.int32],
    items: NDArray[np.int32],
    lots: NDArray[np.uint64],
    ranks: NDArray[np.int32],
) -> None:
    """For each row, count its owner's distinct items that come earlier by (lot, item).

    An owner is a row of `who`, an id's 128-bit hash, with a scope. Rows of one owner and item must
    have the same lot.
    """
    order = np.lexsort((items, lots, scopes, who[:, 1], who[:, 0]))
    who, scopes, items = who[order], scopes[order], items[order]
    new_owner, new_item = np.ones(len(order), bool), np.ones(len(order), bool)
    new_owner[1:] = (who[1:] != who[:-1]).any(axis=1) | (scopes[1:] != scopes[:-1])
    new_item[1:] = items[1:] != items[:-1]
    seen = np.cumsum(new_item)
    ranks[order] = seen - np.maximum.accumulate(seen * new_owner)


def add_features(
    hashes: NDArray[np.uint64], amounts: NDArray[np.int64], sparsity: int, cells: NDArray[np.int64]
) -> bool:
    """Add each amount, with a sign, to one cell in each of `sparsity` equal blocks of `cells`.

    False, with the cells as they were, if one would reach CELL_LIMIT on the way.
    """
    width, totals = len(cells) // sparsity, cells.tolist()
    for feature, amount in zip(hashes.tolist(), amounts.tolist(), strict=True):
        for block in range(sparsity):
            word = _avalanche((feature + (block + 1) * _BLOCK_STRIDE) & _WORD)
            row = block * width + ((word >> 32) * width >> 32)
            totals[row] += -amount if word & 1 else amount
            if abs(totals[row]) >= CELL_LIMIT:
                return False
    cells[:] = totals
    return True


def _values(column: Column) -> Iterator[object]:
    if isinstance(column, tuple):
        offsets, text = column[0].tolist(), memoryview(column[1])
        return (bytes(text[start:end]) for start, end in itertools.pairwise(offsets))
    return iter(column if isinstance(column, list) else column.tolist())


def _public_hash(value: object, seed: int) -> int:
    encoded = encode_id(value)
    if isinstance(encoded, int):
        encoded, seed = struct.pack("<q", encoded), seed ^ INTEGER_SEED_MASK
    return mmh3.mmh3_x64_128_utupledigest(encoded, seed)[1]


def _cell_of_hash(word: int, buckets: int, levels: int) -> int:
    level = min(32 - (word & 0xFFFFFFFF).bit_length(), levels - 1)
    return level * buckets + ((word >> 32) * buckets >> 32)


def _avalanche(word: int) -> int:
    """MurmurHash3's fmix64."""
    word = (word ^ word >> 33) * 0xFF51AFD7ED558CCD & _WORD
    word = (word ^ word >> 33) * 0xC4CEB9FE1A85EC53 & _WORD
    return word ^ word >> 33


def _siphash(key: bytes, message: bytes) -> tuple[int, int]:
    k0, k1 = struct.unpack("<QQ", key)
    state = [
        k0 ^ 0x736F6D6570736575,
        k1 ^ 0x646F72616E646F6D ^ 0xEE,
        k0 ^ 0x6C7967656E657261,
        k1 ^ 0x7465646279746573,
    ]
    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        state[3] ^= word
        _sip_rounds(state, 2)
        state[0] ^= word
    state[2] ^= 0xEE
    first = _sip_rounds(state, 4)
    state[1] ^= 0xDD
    return first, _sip_rounds(state, 4)


def _sip_rounds(state: list[int], rounds: int) -> int:
    """Mix the state in place, and return the XOR of its words."""
    for _ in range(rounds):
        for target, source, bits in ((0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)):
            state[target] = (state[target] + state[source]) & _WORD
            state[source] = _rotate(state[source], bits) ^ state[target]
            if source == 1:
                state[target] = _rotate(state[target], 32)
    return state[0] ^ state[1] ^ state[2] ^ state[3]


def _rotate(word: int, bits: int) -> int:
    return (word << bits | word >> (64 - bits)) & _WORD
