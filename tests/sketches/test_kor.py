import math

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.hashing.reference import cell_of_id
from dpsketch_beam.sketches.kor.noisy_bits import level_bits
from tests.tolerances import assert_chance, assert_covers, assert_mean, normal_reach


def sketch_of(ids, weights=None, **settings):
    sketch = dps.KorSketch(**settings, weighted=weights is not None)
    sketch.update(ids, weights)
    return sketch


def bits_of(published):
    return level_bits(published._bits, published._grid).ravel()


@pytest.mark.parametrize(("count", "deviation"), [(100, 1.7), (10_000, 80), (300_000, 3400)])
def test_estimates_are_unbiased_and_their_intervals_cover(count, deviation):
    estimates = [
        sketch_of(np.arange(count), seed=seed).private_estimate(1.0) for seed in range(300)
    ]
    assert_mean([each.value for each in estimates], count, deviation)
    assert_covers(estimates, count)
    assert 0.8 * deviation < np.median([each.std_error for each in estimates]) < deviation


def test_an_estimate_carries_laplace_noise_of_the_stated_epsilon():
    sketch = sketch_of(range(30))
    values = [round(sketch.private_estimate(0.5).value) for _ in range(3000)]
    assert_chance(values.count(30), len(values), math.tanh(0.25))
    assert sketch.private_estimate(0.5).guarantee.unit == "id"


@pytest.mark.parametrize("seed", range(10))
def test_seeds_that_weaken_murmur_s_first_word_do_no_harm(seed):
    """With seed = length, the first word is always even."""
    ids = [f"x{number:0{max(seed - 1, 5)}d}" for number in range(50_000)]
    for found in (sketch_of(ids, seed=seed), sketch_of(range(50_000), seed=seed ^ 0x9E3779B9)):
        assert abs(found.nonprivate_estimate() - 50_000) < normal_reach(500)


def test_an_empty_sketch_gives_an_interval_from_zero():
    estimates = [dps.KorSketch().private_estimate(1.0) for _ in range(300)]
    assert all(0 <= each.low <= each.value < each.high for each in estimates)
    assert_covers(estimates, 0)


def test_a_full_sketch_gives_no_upper_bound():
    full = sketch_of(range(100_000), buckets=16, levels=4)
    assert (
        full.private_estimate(1e6).high
        == full.publish(1e6, "symmetric").estimate().high
        == math.inf
    )


def test_a_sketch_is_sparse_while_small():
    small, large = sketch_of(list(range(10)) * 50), sketch_of(np.arange(10**6))
    for _ in range(10_000):
        small.add(3)
    assert small._memory_bytes() <= large._memory_bytes() / 4
    assert len(small.to_bytes()) <= 200
    assert len(large.to_bytes()) <= 3500


def test_published_bits_are_distributed_as_in_the_paper_s_own_procedure():
    """There, each occurrence is XORed in with chance 1/2, then every bit flips with chance p."""
    stream, trials, coins = [1, 1, 1, 2, 2, *range(3, 25)], 4000, np.random.default_rng(0)
    sketch = sketch_of(stream, buckets=16, levels=4)
    literal = coins.random((trials, 64)) < sketch.publish(1.0).flip_probability
    for value in stream:
        literal[:, cell_of_id(value, 0, 16, 4)] ^= coins.random(trials) < 0.5
    ours = np.array([bits_of(sketch.publish(1.0)) for _ in range(trials)]).astype(bool)
    # Each bit, then pairs of bits. The gap between two shares has variance under 0.5 / trials.
    for view in (lambda bits: bits, lambda bits: bits & np.roll(bits, 1, axis=1)):
        gaps = view(ours).mean(axis=0) - view(literal).mean(axis=0)
        assert np.abs(gaps).max() < normal_reach(math.sqrt(0.5 / trials))
    touched = np.isin(np.arange(64), [cell_of_id(value, 0, 16, 4) for value in stream])
    assert_chance(ours[:, touched].sum(), trials * touched.sum(), 0.5)
    assert_chance(ours[:, ~touched].sum(), trials * (~touched).sum(), math.exp(-1) / 2)


@pytest.mark.parametrize(("scheme", "error"), [("presampled", 0.085), ("symmetric", 0.06)])
def test_published_estimates_are_unbiased_and_their_intervals_cover(scheme, error):
    sketches = (sketch_of(np.arange(50_000), buckets=1024, seed=seed) for seed in range(150))
    estimates = [sketch.publish(1.0, scheme).estimate() for sketch in sketches]
    assert_mean([each.value for each in estimates], 50_000, 50_000 * error)
    assert_covers(estimates, 50_000)


def test_weighted_counts_are_unbiased_on_skewed_weights():
    weights = 1 / np.sqrt(np.arange(1, 20_001))
    estimates = [
        sketch_of(np.arange(20_000), weights, seed=s).private_estimate(1.0) for s in range(300)
    ]
    assert_mean([each.value for each in estimates], weights.sum(), math.sqrt(weights.sum() + 20))
    assert_covers(estimates, weights.sum())


def test_an_id_with_many_weights_touches_one_cell_and_counts_at_the_largest():
    for number in range(100):
        sketch = sketch_of([number] * 3, [0.1, 0.7, 0.4])
        assert sketch == sketch_of([number], [0.7])
        sketch.add(number, 1.0)
        assert len(sketch._touched) == 1


@pytest.mark.parametrize("family", [dps.KorSketch, dps.LinearKorSketch])
@pytest.mark.parametrize("weights", [[0.0], [1.01], [-1], [math.nan], ["x"], [0.5, 0.5]])
def test_a_bad_weight_is_refused(family, weights):
    sketch = family(weighted=True)
    with pytest.raises(dps.DpSketchError, match="weight"):
        sketch.update([1], weights)
    assert sketch == family(weighted=True)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: dps.KorSketch(buckets=2**21), "buckets must be"),
        (lambda: dps.KorSketch(buckets=100.0), "buckets must be"),
        (lambda: dps.KorSketch(seed=-1), "seed must be"),
        (lambda: dps.KorSketch().add(1, weight=0.5), "weighted=True"),
        (lambda: dps.KorSketch().publish(1.0, scheme="best"), "scheme must be"),
        (lambda: dps.KorSketch().private_estimate(0), "epsilon must be"),
        (lambda: dps.KorSketch().merge(dps.KorSketch(seed=1)), r"seed differs \(0, 1\)"),
    ],
)
def test_bad_usage_is_named(use, message):
    with pytest.raises(dps.DpSketchError, match=message):
        use()
