"""Merges, unions and comparisons of published sketches."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.sketches.kor.noisy_bits import level_bits
from dpsketch_beam.sketches.kor.published import symmetric_merge_chances
from tests.tolerances import assert_chance, assert_covers, assert_mean, laplace_reach


def built(ids, seed=0, family=dps.KorSketch, buckets=512):
    sketch = family(buckets, seed=seed)
    sketch.update(np.asarray(ids))
    return sketch


@pytest.mark.parametrize(("first", "second"), [(0.05, 0.05), (0.1, 0.7), (1.0, 4.0)])
def test_the_symmetric_merge_is_exact_by_enumeration(first, second):
    p, q = (Fraction(1 / (1 + math.exp(epsilon))) for epsilon in (first, second))
    merged, chances = symmetric_merge_chances(p, q)
    assert all(0 <= chance <= 1 for chance in chances)
    for x, y in itertools.product((0, 1), repeat=2):
        one = sum(
            (1 - p if a == x else p) * (1 - q if b == y else q) * chances[2 * a + b]
            for a, b in itertools.product((0, 1), repeat=2)
        )
        assert one == (1 - merged if x or y else merged)


@pytest.mark.parametrize("scheme", ["presampled", "symmetric"])
def test_merged_bits_are_those_of_the_union_at_the_stated_flip_probability(scheme):
    a, b = built(range(200_000), buckets=8192), built(range(50_000, 300_000), buckets=8192)
    merged = a.publish(1.0, scheme)
    merged.merge(b.publish(2.0, scheme))
    a.merge(b)
    bits, touched = level_bits(merged._bits, a._grid).ravel(), a._touched.bits() == 1
    flip = merged.flip_probability
    assert_chance(bits[~touched].sum(), (~touched).sum(), flip)
    assert_chance(bits[touched].sum(), touched.sum(), 0.5 if scheme == "presampled" else 1 - flip)
    assert merged.guarantee.epsilon == 3.0


def test_a_union_of_mixed_epsilons_and_schemes_is_unbiased_and_covers():
    estimates = [
        dps.union(
            [
                built(range(20_000), seed).publish(2.0),
                built(range(10_000, 40_000), seed).publish(3.0, "symmetric"),
                built(range(35_000, 50_000), seed).publish(2.0, "symmetric"),
            ]
        )
        for seed in range(100)
    ]
    assert_mean([each.value for each in estimates], 50_000, 5000)
    assert_covers(estimates, 50_000)
    assert estimates[0].guarantee.epsilon == 7.0


@pytest.mark.parametrize("count", [6, 14])
def test_intervals_stay_honest_when_noise_drowns_the_signal(count):
    joint, merged = [], []
    for seed in range(40):
        parts = [built(np.arange(20_000) + 2000 * at, seed).publish(1.0) for at in range(count)]
        joint.append(dps.union(parts))
        for other in parts[1:]:
            parts[0].merge(other)
        merged.append(parts[0].estimate())
    for estimates in (joint, merged):
        assert_covers(estimates, 18_000 + 2000 * count)


@pytest.mark.parametrize(
    ("family", "size", "deviation"),
    [(dps.LinearKorSketch, 20_000, 1000), (dps.KorSketch, 10_000, 1500)],
)
def test_every_part_of_a_comparison_is_unbiased_and_covers(family, size, deviation):
    found = [
        dps.compare_sets(
            built(range(size), seed, family).publish(3.0),
            built(range(3000, size + 5000), seed, family).publish(3.0),
        )
        for seed in range(100)
    ]
    truths = {"symmetric_difference": 8000, "union": size + 5000, "intersection": size - 3000}
    for name, truth in (truths | {"only_a": 3000, "only_b": 5000}).items():
        estimates = [getattr(each, name) for each in found]
        assert_mean([each.value for each in estimates], truth, deviation)
        assert_covers(estimates, truth)


@pytest.mark.parametrize("family", [dps.KorSketch, dps.LinearKorSketch])
@pytest.mark.parametrize(("large", "shared"), [(100_000, 2000), (100_000, 0), (2000, 2000)])
def test_no_part_exceeds_a_set_that_holds_it_and_intervals_still_cover(family, large, shared):
    found = []
    for seed in range(40):
        a = built(np.arange(large), seed, family, 256).publish(3.0)
        b = built(np.arange(shared - 2000, shared), seed, family, 256).publish(3.0)
        found.append(both := dps.compare_sets(a, b))
        for whole, own in [(a.estimate(), both.only_a), (b.estimate(), both.only_b)]:
            for part in (own, both.intersection):
                assert part.low <= part.value <= part.high <= whole.high
                assert part.value <= whole.value
    assert_covers([each.intersection for each in found], shared)
    assert_covers([each.only_a for each in found], large - shared)
    assert_covers([each.only_b for each in found], 2000 - shared)


def test_a_linear_sketch_drops_repeats_within_an_update_and_states_its_assumption():
    sketch = built([1, 2, 2, 3, 3, 3], family=dps.LinearKorSketch)
    assert sketch == built([1, 2, 3], family=dps.LinearKorSketch)
    guarantee = sketch.publish(2.0, size_share=0.25).guarantee
    assert "bits took epsilon 1.5 and the size 0.5" in guarantee.statement
    assert "twice" in guarantee.assumptions[0]
    assert sketch.publish(2.0, size_share=0.25).flip_probability >= 1 / (1 + math.exp(1.5))


@pytest.mark.parametrize("size_noise", ["laplace", "staircase", "arete"])
def test_a_weighted_set_counts_each_id_at_its_largest_weight(size_noise):
    sketch = dps.LinearKorSketch(weighted=True)
    sketch.update([*range(1000), *range(1000)], [0.125] * 1000 + [0.25] * 1000)
    size = sketch.publish(12.0, size_share=0.5, size_noise=size_noise).estimate()
    assert abs(size.value - 250) < laplace_reach(2)  # All three have lighter tails than this.
    assert size.std_error < 0.3


def test_weighted_symmetric_differences_are_unbiased():
    weights, values = 1 / np.sqrt(np.arange(1, 30_001) / 100 + 1), []
    for seed in range(60):
        a, b = (dps.LinearKorSketch(1024, seed=seed, weighted=True) for _ in "ab")
        a.update(np.arange(30_000), weights)
        b.update(np.arange(10_000, 30_000), weights[10_000:])
        values.append(dps.compare_sets(a.publish(4.0), b.publish(4.0)).symmetric_difference.value)
    assert_mean(values, weights[:10_000].sum(), 130)


@pytest.mark.parametrize("combine", [dps.compare_sets, lambda a, b: dps.union([a, b])])
def test_bad_combinations_are_named(combine):
    raw = built(range(9))
    published, bigger = raw.publish(1.0), raw.publish(1.0)
    bigger.merge(published)
    for other, message in [
        (raw, "raw sketch was given"),
        (dps.from_bytes(published.to_bytes()), "twice"),
        (bigger, "twice"),
        (built([1], seed=1).publish(1.0), "seed differs"),
        (built([1], buckets=64).publish(1.0), "buckets differ"),
        (built([1], family=dps.LinearKorSketch).publish(1.0), "expected a PublishedKorSketch"),
    ]:
        with pytest.raises(dps.MismatchError, match=message):
            combine(published, other)


def test_a_refused_merge_changes_nothing():
    published = built([1]).publish(1.0)
    before = published.to_bytes()
    with pytest.raises(dps.MismatchError, match="schemes differ"):
        published.merge(built([1]).publish(1.0, "symmetric"))
    assert published.to_bytes() == before


@pytest.mark.parametrize(("scheme", "count"), [("raw", 1), ("presampled", 1), ("symmetric", 3)])
def test_a_plan_gives_the_fewest_buckets_and_the_error_that_estimates_then_report(scheme, count):
    plan = dps.plan_buckets(2.0, 0.02, count, scheme=scheme, ids=200_000)
    assert 0.02 / 1.5 < plan.error <= 0.02
    raw = built(range(200_000), buckets=plan.buckets)
    found = raw.private_estimate(2.0)
    if scheme != "raw":
        found = dps.union([raw.publish(2.0, scheme) for _ in range(count)])
    assert found.std_error / found.value == pytest.approx(plan.error, rel=0.2)


def test_a_plan_that_cannot_be_met_says_what_can():
    with pytest.raises(dps.DpSketchError, match="the best is"):
        dps.plan_buckets(1.0, 0.01, 20)


def test_intervals_cover_when_linear_sets_are_equal():
    raw = built(range(2000), family=dps.LinearKorSketch)
    # Equal shares of error from the sizes and the bits are the hardest case.
    found = [
        dps.compare_sets(*(raw.publish(2, size_share=0.15) for _ in "ab")) for _ in range(1500)
    ]
    assert_covers([each.union for each in found], 2000, coverage=0.95)
