import numpy as np
import pytest

from dpsketch_beam.metrics import cells

PLACES = (1, 2, 3, 2**31, 2**31)


@pytest.mark.parametrize("most_waiting", [1000, 10**6])
def test_a_union_in_slices_is_that_of_whole_sets(monkeypatch, most_waiting):
    monkeypatch.setattr(cells, "_MOST_WAITING", most_waiting)
    monkeypatch.setattr(cells, "_PAIRS_A_SLICE", 512)
    draws = np.random.default_rng(0)
    sets = [np.unique(draws.integers(0, 9000, size, np.uint64)) for size in (5000, 0, 1, 700, 8000)]
    sets += [sets[0], *(sets[at] + np.uint64(place << 32) for at, place in enumerate(PLACES))]
    sets += [np.arange(2**32 - 600, 2**32 + 600, dtype=np.uint64), sets[3] << np.uint64(32)]
    copies = [each.copy() for each in sets]
    assert cells.union(sets).tolist() == np.unique(np.concatenate(copies)).tolist()
    assert all(map(np.array_equal, sets, copies))


@pytest.mark.parametrize("sizes", [(0, 9), (9, 0), (3, 900), (900, 3), (900, 900)])
def test_a_search_in_slices_finds_what_a_whole_one_does(monkeypatch, sizes):
    monkeypatch.setattr(cells, "_PAIRS_A_SEARCH", 7)
    draws = np.random.default_rng(0)
    first, second = (np.unique(draws.integers(0, 1500, size, np.uint64)) for size in sizes)
    assert cells.intersection(first, second).tolist() == np.intersect1d(first, second).tolist()
    assert cells.without(first, [second]).tolist() == np.setdiff1d(first, second).tolist()
