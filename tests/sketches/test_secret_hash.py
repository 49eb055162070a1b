import math

import numpy as np
import pytest
from scipy import stats

import dpsketch_beam as dps
from tests.plans import budget_for
from tests.sketches.families import SECRET_HASH
from tests.tolerances import assert_chance, assert_chance_at_most, assert_covers, assert_mean

EVERY = pytest.mark.parametrize("family", SECRET_HASH)
PI_0 = 1 - math.exp(-1)


def built(family, count, epsilon=1.0, size=256, **mode):
    sketch = family(dps.SecretKey.generate(), epsilon, size, **mode)
    sketch.update(np.arange(count))
    return sketch


def words(count, seed):
    return np.random.default_rng(seed).integers(0, 2**64, count, np.uint64)


def state_of(family, size, given):
    state = family._state_type(size)
    state.add(given)
    return state


@EVERY
@pytest.mark.parametrize("algorithm", ["1a", "1b", "1c", "3"])
def test_estimates_are_unbiased_and_their_intervals_cover(family, algorithm):
    count = {dps.LpcaSketch: 2000, dps.Fm85Sketch: 60_000}.get(family, 40_000)
    mode = {
        "1a": {"min_cardinality": count, "downsample": False},
        "1b": {"min_cardinality": count},
        "1c": {},
        "3": {"epsilon": None},
    }[algorithm]
    estimates = [built(family, count, size=1024, **mode).private_estimate(1.0) for _ in range(80)]
    deviation = 1.2 * np.median([each.std_error for each in estimates])
    assert deviation < 0.3 * count
    assert_mean([each.value for each in estimates], count, deviation)
    assert_covers(estimates, count)
    assert (estimates[0].guarantee.delta > 0) == ("downsample" in mode)
    assert ("at least" in estimates[0].guarantee.statement) == ("min_cardinality" in mode)


def test_ids_are_kept_at_just_under_pi_0():
    sketch = built(dps.KmvSketch, 50_000, size=2**16)
    assert_chance(len(sketch._settled()._words), 50_000, PI_0)
    assert sketch.publish().sampling_rate < PI_0


@EVERY
def test_phantoms_enter_once_however_many_sketches_were_merged(family):
    sketch = built(family, 0)
    for _ in range(50):
        sketch.merge(dps.from_bytes(sketch._empty().to_bytes()))
    assert sketch.nonprivate_estimate() == 0
    published = sketch.publish()
    assert published.phantoms == math.floor(family._state_type.k_max(256) / PI_0) + 1
    assert 0.4 < published._state.reading().words / PI_0 / published.phantoms < 2.5


@EVERY
def test_k_max_bounds_the_words_whose_removal_matters(family):
    most = 0
    for seed, count in enumerate([17, 17, 34, 70]):
        given = words(count, seed)
        whole = state_of(family, 16, given).to_message()
        rest = (state_of(family, 16, np.delete(given, at)).to_message() for at in range(count))
        most = max(most, sum(each != whole for each in rest))
    assert most <= family._state_type.k_max(16)
    assert most == 17 or family is not dps.AdaptiveSamplingSketch


@EVERY
@pytest.mark.parametrize("epsilon", [0.3, 1.0, 5.0])
def test_a_sketch_stored_undownsampled_is_thinned_below_pi_0(family, epsilon):
    stored = dps.from_bytes(built(family, 100, None).to_bytes())
    limit = 1 - math.exp(-epsilon)
    assert limit / 2 <= stored.publish(epsilon).sampling_rate < limit


@EVERY
def test_delta_bounds_how_often_an_unchanged_sketch_is_too_easy_to_change(family):
    kind, size, limit, probes = family._state_type, 16, 0.3, words(60, 0)
    count = next(ids for ids in range(size, 10_000) if kind.delta(size, ids, limit) < 0.1)
    too_easy = 0
    for seed in range(1, 41):
        state = state_of(family, size, words(count, seed))
        changes = 0
        for probe in probes.reshape(-1, 1):
            probed = kind.from_message(state.to_message())
            probed.add(probe)
            changes += probed.to_message() != state.to_message()
        too_easy += changes >= limit * len(probes)
    assert_chance_at_most(too_easy, 40, 0.1)


def test_bottom_k_s_delta_is_the_binomial_tail():
    delta = (
        built(dps.KmvSketch, 0, size=64, min_cardinality=200, downsample=False)
        .publish()
        .guarantee.delta
    )
    assert stats.binom.cdf(64, 199, PI_0) <= delta <= stats.binom.cdf(64, 197, PI_0)


@EVERY
def test_a_group_of_one_id_seldom_passes_the_threshold_and_a_large_one_does(family):
    budget = budget_for(1.0, 0.05)
    shown = sum(built(family, 1, size=64)._draw_estimate(budget) is not None for _ in range(300))
    assert_chance_at_most(shown, 300, 0.05)
    assert built(family, 10**5)._draw_estimate(budget_for(1.0, 1e-8)) is not None


def test_one_key_has_one_release():
    sketch = built(dps.HllSketch, 100)
    stored = sketch.to_bytes()
    assert sketch.private_estimate() == sketch.private_estimate() == sketch.publish().estimate()
    with pytest.raises(dps.PrivacyError, match=r"one release.*KOR"):
        dps.from_bytes(stored).publish()
    sketch.add(1)  # Already in it, but whether that is so must not show.
    with pytest.raises(dps.PrivacyError, match="one release"):
        sketch.private_estimate()


def test_a_saturated_lpca_gives_an_unbounded_interval():
    estimate = built(dps.LpcaSketch, 10**5).private_estimate()
    assert 500 < estimate.low < 10**5
    assert estimate.high == math.inf


KEY = dps.SecretKey.generate()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (
            lambda: dps.HllSketch(KEY, 1).merge(dps.HllSketch(dps.SecretKey.generate(), 1)),
            "key differs",
        ),
        (lambda: dps.HllSketch(KEY, 1).merge(dps.HllSketch(KEY, 2)), "epsilon differs"),
        (lambda: dps.HllSketch(b"sixteen byte key", 1), "must be a SecretKey"),
        (lambda: dps.HllSketch(KEY, 1e-6), "phantom ids"),
        (lambda: dps.HllSketch(KEY, 1, min_cardinality=6000), "needs min_cardinality 6,481"),
        (lambda: dps.HllSketch(KEY, 1, min_cardinality=7000, downsample=False), "delta would be"),
        (lambda: dps.HllSketch(KEY, None).publish(), "Give an epsilon"),
        (lambda: dps.LpcaSketch(KEY, None, 16).publish(0.1), "too few buckets"),
        (lambda: dps.from_bytes(dps.HllSketch(KEY, 1).to_bytes()).add(1), "holds no key"),
    ],
)
def test_bad_usage_is_named(use, message):
    with pytest.raises(dps.DpSketchError, match=message):
        use()
