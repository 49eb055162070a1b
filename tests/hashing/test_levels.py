"""The coding of a set of cells by level: the kernel against its twin, on good and bad bytes."""

import array

import numpy as np
import pytest

from dpsketch_beam.hashing import reference


def held(cells, bitmap_bytes):
    bitmap = bytearray(bitmap_bytes)
    return bitmap, array.array("I", reference.set_bits(bitmap, cells.astype(np.uint32)))


def decoded(kernel, counts, data, buckets):
    """The cells, or None if the bytes are refused."""
    dense = max((at + 1 for at, count in enumerate(counts) if 3 * count > buckets), default=0)
    bitmap = bytearray((dense * buckets + 7) // 8)
    listed = array.array("I", [0]) * sum(counts[dense:])
    length = kernel.decode_levels(counts, data, buckets, bitmap, listed)
    first = np.flatnonzero(np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little"))
    return None if length < 0 else [*first.tolist(), *listed[:length]]


def some_cells(draws, buckets, levels):
    """Levels of every density, with cells scattered or crowded at either end."""
    chances = draws.choice([0, 0.002, 0.02, 0.1, 0.3, 1 / 3, 0.35, 0.5, 0.67, 0.9, 0.99, 1], levels)
    lots = draws.random((levels, buckets))
    lots[1::4].sort()
    lots[2::4] = np.sort(lots[2::4])[:, ::-1]
    return np.flatnonzero(lots < chances[:, None])


@pytest.mark.parametrize("buckets", [16, 17, 55, 56, 57, 64, 100, 1023, 4096])
def test_a_set_has_one_coding_however_it_is_held(compiled, buckets):
    draws = np.random.default_rng(buckets)
    for levels in [1, 4, 4, 4, 9, 9, 9, 32]:
        cells = some_cells(draws, buckets, levels)
        coded = reference.encode_levels(*held(cells, 0), buckets, levels)
        whole = (buckets * levels + 7) // 8
        for length in [0, whole, *draws.integers(0, whole, 3)]:
            assert compiled.encode_levels(*held(cells, length), buckets, levels) == coded
        assert reference.encode_levels(*held(cells, whole // 2), buckets, levels) == coded
        assert decoded(compiled, *coded, buckets) == cells.tolist()
        assert decoded(reference, *coded, buckets) == cells.tolist()


@pytest.mark.parametrize("cells", [[], [0], [2**20 - 1], [2**25 - 1], [0, 1, 2**20 - 1, 2**24]])
def test_the_longest_gaps_are_coded(compiled, cells):
    coded = compiled.encode_levels(*held(np.array(cells), 0), 2**20, 32)
    assert coded == reference.encode_levels(*held(np.array(cells), 0), 2**20, 32)
    assert decoded(compiled, *coded, 2**20) == decoded(reference, *coded, 2**20) == cells


@pytest.mark.parametrize("buckets", [16, 21, 100, 300])
def test_damaged_bytes_are_refused_or_are_the_coding_of_what_is_read(compiled, buckets):
    draws, refused = np.random.default_rng(buckets), []
    for trial in range(600):
        counts, coded = compiled.encode_levels(*held(some_cells(draws, buckets, 3), 0), buckets, 3)
        data = bytearray(coded)
        if trial % 4 == 0:
            data = (data + draws.bytes(2))[: draws.integers(len(data) + 3)]
        elif trial % 4 == 1 and counts:
            counts[draws.integers(len(counts))] = int(draws.integers(1, buckets + 3))
        elif data:
            data[draws.integers(len(data))] ^= 1 << int(draws.integers(8))
        cells = decoded(compiled, counts, bytes(data), buckets)
        assert cells == decoded(reference, counts, bytes(data), buckets)
        refused.append(cells is None)
        if cells is not None:
            assert compiled.encode_levels(*held(np.array(cells), 0), buckets, 3) == (counts, data)
    assert 0.1 < np.mean(refused) < 0.9


def test_the_kernel_refuses_to_decode_into_too_little_room(compiled):
    sparse, full = (compiled.encode_levels(*held(np.arange(n), 0), 16, 1) for n in (2, 16))
    assert compiled.decode_levels(*sparse, 16, bytearray(), bytearray(8)) == 2
    assert compiled.decode_levels(*sparse, 16, bytearray(), bytearray(4)) == -1
    assert compiled.decode_levels(*full, 16, bytearray(1), bytearray(64)) == -1
