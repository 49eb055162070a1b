import numpy as np
import pytest

from dpsketch_beam.metrics import cells


@pytest.mark.parametrize("most_waiting", [1000, 10**6])
def test_a_union_in_slices_is_that_of_whole_sets(monkeypatch, most_waiting):
    monkeypatch.setattr(cells, "_MOST_WAITING", most_waiting)
    monkeypatch.setattr(cells, "_PAIRS_A_SLICE", 512)
    draws = np.random.default_rng(0)
    sets = [np.unique(draws.integers(0, 9000, size, np.uint64)) for size in (5000, 0, 1, 700, 8000)]
    sets += [sets[0], sets[3] + np.uint64(2**63)]
    copies = [each.copy() for each in sets]
    assert cells.union(sets).tolist() == np.unique(np.concatenate(copies)).tolist()
    assert all(map(np.array_equal, sets, copies))
