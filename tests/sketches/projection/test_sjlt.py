import math
from decimal import Decimal

import mmh3
import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from dpsketch_beam.errors import DpSketchError, InvalidIdError, MismatchError
from dpsketch_beam.hashing import reference
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.sketches.projection import SjltSketch

LARGEST = 2.0**32 - 1


def filled(features, values, **settings):
    sketch = SjltSketch(**{"dimension": 64, **settings})
    sketch.update(features, values)
    return sketch


@pytest.mark.parametrize(("dimension", "sparsity"), [(16, 1), (16, 16), (90, 3)])
@pytest.mark.parametrize("largest", [2**40, 2**62])
def test_the_kernel_and_its_twin_agree(dimension, sparsity, largest):
    random = np.random.default_rng(0)
    hashes = random.integers(0, 2**64, 700, np.uint64)
    amounts = random.integers(1 - largest, largest, 700)
    ours, theirs = np.arange(dimension), np.arange(dimension)
    fits = kernel.add_features(hashes, amounts, sparsity, ours)
    assert fits == reference.add_features(hashes, amounts, sparsity, theirs) == (largest < 2**62)
    assert ours.tolist() == theirs.tolist()
    assert fits or ours.tolist() == list(range(dimension))


def test_cells_are_where_the_schema_says():
    expected = [0] * 64
    for block in range(4):
        word = mmh3.hash64("Zürich".encode(), 7, signed=False)[1] + (block + 1) * 0x9E3779B97F4A7C15
        word = reference._avalanche(word % 2**64)
        expected[block * 16 + (word >> 60)] = (-1) ** word * 2**28 * 5
    assert filled(["Zürich"], [2.5], l1_bound=3, seed=7)._cells.totals().tolist() == expected


def test_shards_merge_exactly_in_any_order():
    random = np.random.default_rng(1)
    features, values = random.integers(0, 50, 300), random.lognormal(0, 5, 300).clip(max=1e6)
    cuts = np.split(np.arange(300), [0, 1, 9, 18, 19, 100])
    for _ in range(10):
        merged = SjltSketch(64)
        for at in random.permutation(len(cuts)):
            merged.merge(filled(features[cuts[at]], values[cuts[at]]))
        assert merged == filled(features, values)


def test_every_way_to_give_a_vector_agrees():
    dense = np.array([0, 1.5, 0, -2.0])
    expected = filled([1, 3], [1.5, -2])
    for vector in (
        dense,
        dense.tolist(),
        pa.array(dense),
        sparse.csr_matrix(dense),
        sparse.csc_array(dense[:, None]),
        {"1": Decimal("1.5"), 3.0: -2},
    ):
        sketch = SjltSketch(64)
        sketch.add_vector(vector)
        assert sketch == expected
    assert filled(iter(["1", b"3"]), iter([1.5, -2])) == expected
    assert filled(pa.array(["1", "3"]), pa.chunked_array([[1.5], [-2.0]])) == expected
    one_by_one = SjltSketch(64)
    one_by_one.add(1, 1.5)
    one_by_one.add(3, -2)
    assert one_by_one == expected


def test_a_matrix_is_not_a_vector():
    for matrix in (np.eye(3), sparse.eye(3)):
        with pytest.raises(DpSketchError, match=r"flat|one row"):
            SjltSketch().add_vector(matrix)


def test_rounding_is_toward_zero():
    assert filled(["a", "b"], [0.9 * 2**-30, -0.9 * 2**-30]) == SjltSketch(64)
    assert filled(["a"], [-1.9 * 2**-30]) == filled(["a"], [-(2**-30)])


@pytest.mark.parametrize("bound", [1.0, 0.1, 3.0, 1e-30, 1e30])
@pytest.mark.parametrize("sparsity", [1, 4, 16])
def test_one_id_stays_within_the_sensitivity(bound, sparsity):
    """With 16 blocks of one cell, all features collide."""
    random = np.random.default_rng(2)
    settings = {"dimension": 16, "sparsity": sparsity, "l1_bound": bound}
    for records, features in [(1, 1), (1000, 1), (2, 2), (1000, 1000)]:
        shares = random.dirichlet(np.ones(records)) * bound
        sketch = filled(np.arange(records) % features, shares, **settings)
        moved = sketch._cells.totals().tolist()
        assert sum(map(abs, moved)) <= sketch._sensitivity.l1
        assert math.hypot(*moved) <= sketch._sensitivity.l2
        assert features > 1 or sum(map(abs, moved)) > 0.999 * sketch._sensitivity.l1


def test_the_sensitivity_covers_rounding_of_shared_totals():
    """Every total is just under a step, and the id tips each one over, all in one direction."""
    signs = [filled([f], [1], dimension=16, sparsity=1)._cells.totals().sum() for f in range(400)]
    features = np.flatnonzero(np.array(signs) > 0)
    before = np.full(len(features), 0.999 * 2**-30)
    change = np.full(len(features), 0.002 * 2**-30)
    change[0] = 1 - change[1:].sum()
    a, b = (filled(features, v, dimension=16, sparsity=1) for v in (before, before + change))
    assert 2**30 < np.abs(a._cells.totals() - b._cells.totals()).sum() <= a._sensitivity.l1


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, math.nan], "NaN, infinite or missing"),
        ([1, -math.inf], "NaN, infinite or missing"),
        ([1, None], "NaN, infinite or missing"),
        (pa.array([1, None]), "NaN, infinite or missing"),
        (np.ma.array([1, 2], mask=[0, 1]), "NaN, infinite or missing"),
        ([1, "secret"], "real numbers"),
        ([1, 1j], "real numbers"),
        ([1, 10**400], "real numbers"),
        (1.0, "collection"),
        ([1, 1e300], "overflow"),
        ([LARGEST, LARGEST], "overflow"),
        ([1], "one value for each"),
        ([1, 2, 3], "one value for each"),
    ],
)
def test_bad_values_change_nothing_and_show_no_feature(values, message):
    sketch = filled(["a"], [1])
    before = sketch.to_bytes()
    with pytest.raises(DpSketchError, match=message) as caught:
        sketch.update(["secret", "secret"], values)
    assert "secret" not in str(caught.value)
    assert sketch.to_bytes() == before


def test_a_late_error_undoes_a_long_update():
    sketch = filled(range(100), np.ones(100))
    with pytest.raises(InvalidIdError, match="features follow"):
        sketch.update([*range(40_000), None], np.ones(40_001))
    assert sketch == filled(range(100), np.ones(100))


def test_an_overflowing_merge_changes_nothing():
    a, b = filled(["a"], [LARGEST]), filled(["a"], [1])
    before = a.to_bytes()
    with pytest.raises(DpSketchError, match="overflow"):
        a.merge(b)
    assert a.to_bytes() == before


def test_a_full_sketch_publishes():
    assert filled(["a"], [LARGEST]).private_estimate(1.0).value == pytest.approx(LARGEST**2)


def test_the_same_shard_is_refused_twice():
    total, shard = SjltSketch(64), filled(["a"], [1])
    total.merge(shard)
    for again in (shard, shard.copy(), total):
        with pytest.raises(MismatchError, match="given twice"):
            total.merge(again)
    assert total == shard


@pytest.mark.parametrize("name", ["dimension", "sparsity", "l1_bound", "seed"])
def test_a_mismatch_names_its_field(name):
    with pytest.raises(MismatchError, match=name):
        SjltSketch().merge(SjltSketch(**{name: 32}))


@pytest.mark.parametrize(
    "settings",
    [
        {"dimension": 8},
        {"dimension": 1001},
        {"sparsity": 0},
        {"l1_bound": 0},
        {"l1_bound": math.nan},
        {"l1_bound": 1e40},
        {"seed": -1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(DpSketchError, match=next(iter(settings))):
        SjltSketch(**settings)
