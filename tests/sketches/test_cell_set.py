"""`CellSet` against Python's sets, and what large sketches cost."""

import tracemalloc

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.hashing.hashes import cells_of
from dpsketch_beam.sketches.cell_set import CellSet
from dpsketch_beam.wire import packing, sketch_pb2


def sketch_of(ids, buckets, **options):
    sketch = dps.KorSketch(buckets, **options)
    sketch.update(ids)
    return sketch


def stored(cells, buckets):
    cells.write(message := sketch_pb2.BitSet(), buckets)
    return message


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("buckets", "levels"), [(16, 4), (101, 21), (4096, 32), (2**20, 32)])
def test_any_sequence_of_steps_gives_what_a_set_gives(buckets, levels, seed):
    draws, size = np.random.default_rng(seed), buckets * levels
    pool = cells_of(draws.integers(0, 2**64, 30_000, np.uint64), buckets, levels)
    sets, models = [CellSet(size) for _ in range(3)], [set() for _ in range(3)]
    for _ in range(90):
        at, other = draws.integers(3, size=2)
        cells, model = sets[at], models[at]
        drawn = draws.choice(pool[: draws.choice([40, 30_000])], draws.choice([0, 3, 300, 13_000]))
        match draws.integers(7):
            case 0:
                cells.add_all(drawn)
                model.update(drawn.tolist())
            case 1:
                for cell in drawn[:600].tolist():
                    cells.add(cell)
                    model.add(cell)
            case 2:
                for cell in drawn[:600].tolist():
                    cells.toggle(cell)
                    model ^= {cell}
            case 3:
                cells.merge(sets[other])
                model |= models[other]
            case 4:
                cells.toggle_all(sets[other])
                model ^= models[other]
            case 5:
                sets[at] = CellSet.read(stored(cells, buckets), size, buckets)
            case 6:
                sets[at], models[at] = CellSet(size), set()
        if draws.random() < 0.4:  # Reading puts the list in order, so it must not always happen.
            assert sets[at].shared_count(sets[other]) == len(models[at] & models[other])
            assert (sets[at] == sets[other]) == (models[at] == models[other])
            assert len(sets[at]) == len(models[at])
            assert sets[at].cells().tolist() == sorted(models[at])
    for cells, model in zip(sets, models, strict=True):
        assert np.flatnonzero(cells.bits().view(bool)).tolist() == sorted(model)
        (fresh := CellSet(size)).add_all(np.array(list(model), np.uint32))
        assert fresh == cells
        assert stored(fresh, buckets) == stored(cells, buckets)


@pytest.mark.parametrize("ids", [10, 1000, 100_000])
def test_a_large_sketch_costs_what_its_ids_need(ids):
    sketch = sketch_of(np.tile(np.arange(ids), 300_000 // ids), 2**20)
    tracemalloc.start()
    try:
        data = sketch.to_bytes()
        again = dps.from_bytes(data)
        again.merge(sketch.copy())
        assert again == sketch
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(data) < 40 + 2.5 * ids
    assert sketch._memory_bytes() <= 1024 + 10 * ids
    assert peak < 20_000 + 80 * ids


@pytest.mark.parametrize(("ids", "cpc_bytes"), [(1000, 708), (10**6, 2496)])
def test_stored_bytes_are_within_a_tenth_of_cpc(ids, cpc_bytes):
    assert len(sketch_of(np.arange(ids), 4096).to_bytes()) <= 1.1 * cpc_bytes


@pytest.mark.parametrize("ids", [0, 10, 50_000])
@pytest.mark.parametrize(("large", "small"), [(2**20, 4096), (2**20, 16), (999, 37), (64, 64)])
def test_a_resized_sketch_equals_the_one_built_at_that_size(large, small, ids):
    sketch = sketch_of(np.arange(ids), large, levels=9, seed=3)
    resized = sketch.resized(small)
    assert resized.to_bytes() == sketch_of(np.arange(ids), small, levels=9, seed=3).to_bytes()
    resized.update(range(-99, 0))
    assert sketch == sketch_of(np.arange(ids), large, levels=9, seed=3)


def test_a_weighted_sketch_is_resized():
    large, small = (dps.KorSketch(buckets, weighted=True) for buckets in (4096, 256))
    for sketch in (large, small):
        sketch.update(range(2000), np.linspace(0.01, 1, 2000))
    assert large.resized(256) == small


@pytest.mark.parametrize(
    ("buckets", "message"),
    [(1000, "divides 4096, such as 1024"), (8192, "such as 4096"), (8, "must be"), (0, "must be")],
)
def test_a_size_that_does_not_divide_is_refused(buckets, message):
    with pytest.raises(dps.DpSketchError, match=message):
        dps.KorSketch().resized(buckets)


@pytest.mark.parametrize(
    "fields",
    [
        {"gaps": [1], "level_counts": [16]},
        {"zlib_bitmap": packing.deflate(b"\1"), "level_counts": [16]},
        {"gaps": [1], "zlib_bitmap": packing.deflate(b"\1")},
        {"level_counts": [0] * 5},
        {"level_counts": [17]},
        {"level_counts": [2**32 - 1] * 4},
        {"level_counts": [1]},
        {"coded_levels": b"\0"},
        {"level_counts": [1], "coded_levels": b"\x20"},  # Bucket 16 of 16.
        {"level_counts": [8], "coded_levels": b"\xff\x01"},
    ],
)
def test_a_malformed_set_is_refused(fields):
    with pytest.raises(dps.FormatError, match="corrupt"):
        CellSet.read(sketch_pb2.BitSet(**fields), 64, 16)
