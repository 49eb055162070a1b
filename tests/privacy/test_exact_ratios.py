"""Likelihood ratios from enumerated outputs, where sampling could only bound them from below."""

import collections
import functools
import itertools
import math
import os
from decimal import Decimal

import numpy as np
import pytest
from scipy import stats

import dpsketch_beam as dps
from dpsketch_beam.privacy import threshold, tree_noise
from dpsketch_beam.privacy.budget import lone_budget
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.release.request import Measure
from dpsketch_beam.sketches.secret_hash.adaptive import WordsUnderCeiling
from dpsketch_beam.sketches.secret_hash.fm85 import LevelBitmaps
from dpsketch_beam.sketches.secret_hash.hll import Registers
from dpsketch_beam.sketches.secret_hash.kmv import SmallestWords
from dpsketch_beam.sketches.secret_hash.lpca import Bitmap
from dpsketch_beam.sketches.secret_hash.recipe import Recipe
from dpsketch_beam.wire import sketch_pb2
from tests.plans import budget_for, plan_for

COINS = 2**32
FLOAT_ERROR = 1e-9


def worst_loss(first, second):
    """Over two distributions, given as {output: chance}."""
    assert first.keys() == second.keys()
    return max(abs(math.log(first[output] / second[output])) for output in first)


def coins_giving_one(publish, monkeypatch):
    """For the cell that is likeliest to be 1: how many of the 2^32 random words make it so."""
    real, low, high = os.urandom, 0, COINS
    while low < high:
        word = (low + high) // 2
        forced = np.full(64, word, np.uint32).tobytes()
        monkeypatch.setattr(os, "urandom", lambda n, f=forced: f if n == len(f) else real(n))
        message = sketch_pb2.Sketch.FromString(publish().to_bytes()).published
        has_one = any(message.kor.bits or message.linear_kor.bits)
        low, high = (word + 1, high) if has_one else (low, word)
    return low


@pytest.mark.parametrize("epsilon", [0.001, 1.0, 8.0])
@pytest.mark.parametrize(
    ("kind", "options", "share"),
    [
        (dps.KorSketch, {"scheme": "presampled"}, 1),
        (dps.KorSketch, {"scheme": "symmetric"}, 1),
        (dps.LinearKorSketch, {"size_share": 0.25}, 0.75),
    ],
)
def test_published_bits_spend_their_epsilon_and_no_more(kind, options, share, epsilon, monkeypatch):
    empty, one = kind(16, levels=4), kind(16, levels=4)
    one.add("ann")
    clear, touched = (
        Decimal(coins_giving_one(functools.partial(each.publish, epsilon, **options), monkeypatch))
        for each in (empty, one)
    )
    loss = max(touched / clear, (COINS - clear) / (COINS - touched)).ln()
    assert share * epsilon - 1e-5 < loss <= Decimal(share * epsilon)


def outputs_over_noise(release, monkeypatch):
    """The distribution of a release that makes one Laplace draw, to 20 scales on each side."""
    asked, chances = [], collections.Counter()
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, _: asked.append(1 / self.scale) or [0])
    release()
    (epsilon,) = asked
    reach = math.ceil(20 / epsilon)
    for noise in range(-reach, reach + 1):
        monkeypatch.setattr(IntegerNoise, "draw", lambda *_, noise=noise: [noise])
        chances[release()] += math.tanh(epsilon / 2) * math.exp(-epsilon * abs(noise))
    return chances


def excess(first, second, epsilon):
    """The least delta that goes with this epsilon."""
    return max(
        sum(max(a[output] - math.exp(epsilon) * b[output], 0) for output in a)
        for a, b in ((first, second), (second, first))
    )


def sketch_of_cells(cells):
    sketch = dps.KorSketch()
    sketch.update(range(cells))
    assert len(sketch._touched) == cells
    return sketch


@pytest.mark.parametrize(("epsilon", "delta"), [(1.0, 1e-5), (0.5, 0.01), (4.0, 1e-3)])
def test_a_thresholded_estimate_spends_its_epsilon_and_delta(epsilon, delta, monkeypatch):
    budget = budget_for(epsilon, delta)

    def outputs(cells):
        release = functools.partial(sketch_of_cells(cells)._draw_estimate, budget)
        return outputs_over_noise(release, monkeypatch)

    no_group = collections.Counter({None: 1.0})
    assert delta * math.exp(-epsilon) < excess(no_group, outputs(1), epsilon) <= delta
    for fewer, more in itertools.pairwise(map(outputs, range(1, 15))):
        assert excess(fewer, more, epsilon) < 1e-6  # The noise beyond 20 scales.
    assert excess(fewer, more, 0.99 * epsilon) > 1e-3


def test_a_threshold_before_publishing_leaves_only_what_it_did_not_spend(monkeypatch):
    epsilon, delta = 2.0, 1e-3
    budget = budget_for(epsilon, delta)
    releases = (functools.partial(threshold.spend_on_threshold, n, budget) for n in range(1, 25))
    outputs = [outputs_over_noise(release, monkeypatch) for release in releases]
    (left,) = outputs[0].keys() - {None}
    assert delta * math.exp(left - epsilon) < outputs[0][left] <= delta
    loss = max(itertools.starmap(worst_loss, itertools.pairwise(outputs)))
    assert loss + left == pytest.approx(epsilon, abs=1e-4)


@pytest.mark.parametrize("horizon", [2, 40, 365, 1000])
def test_delaying_one_cell_costs_a_running_total_its_epsilon(horizon, monkeypatch):
    """Draws of 1, 2, 4, ... make each prefix's noise spell out which nodes it holds."""
    rates = []

    def tagged_draws(noise, count):
        rates.extend([1 / noise.scale] * count)
        return [1 << node for node in range(len(rates) - count, len(rates))]

    monkeypatch.setattr(IntegerNoise, "draw", tagged_draws)
    plan = plan_for(1.0, windows=horizon, measure=Measure.TOTAL)
    tree = tree_noise.TreeNoise(plan.tree, plan.budget.noise)
    masks = [tree.draw_next() for _ in range(horizon)]
    assert len(rates) == horizon
    # Row t: how the nodes must move to hide a 1 added to every prefix from t on.
    moves = np.zeros((horizon + 1, horizon), np.int8)
    for newest, mask in enumerate(masks):
        assert mask.bit_length() == newest + 1
        older = [node for node in range(newest) if mask >> node & 1]
        moves[:, newest] = (np.arange(horizon + 1) <= newest) - moves[:, older].sum(axis=1)
    costs = np.abs(moves) @ rates
    overlaps = np.abs(moves) * rates @ np.abs(moves).T
    assert moves.min() == 0
    assert moves.max() == 1
    assert np.max(costs[:, None] + costs - 2 * overlaps) == pytest.approx(1.0)


@pytest.mark.parametrize("delta", [None, 1e-6, 0.01])
@pytest.mark.parametrize("kind", [dps.GaussianProjection, dps.FjltProjection])
def test_a_dense_projections_noise_covers_its_longest_column(kind, delta):
    projection, epsilon = kind(8, dimension=64), 1.0
    columns = np.array([projection.publish(unit, 1e12).coordinates for unit in np.eye(8)])
    deviation = math.sqrt(projection.publish(np.zeros(8), epsilon, delta).noise_variance)
    if delta is None:
        assert 0.998 < np.abs(columns).sum(axis=1).max() * math.sqrt(2) / deviation <= epsilon
        return
    shift = np.linalg.norm(columns, axis=1).max() / deviation
    with_id, without = stats.norm.cdf(np.array([shift, -shift]) / 2 - epsilon / shift)
    assert delta / 20 < with_id - math.exp(epsilon) * without <= delta


# Coarse hashes, as {word: chance}. Under one, a sketch is still order-invariant, with few states.
SLOTS = {(slot + 1 << 61) - 1: 1 / 8 for slot in range(8)}
CELLS = {
    bucket << 63 | 1 << 31 - level: chance / 2
    for bucket in range(2)
    for level, chance in enumerate([1 / 2, 1 / 4, 1 / 4])
}
TINY = {
    Registers: CELLS,
    LevelBitmaps: CELLS,
    Bitmap: CELLS,
    SmallestWords: SLOTS,
    WordsUnderCeiling: SLOTS,
}
TINY_SIZE = 2


def state_of(kind, words):
    state = kind(TINY_SIZE)
    state.add(np.array(words, np.uint64))
    return state


def spelled(state):
    return state.to_message().SerializeToString()


@functools.cache
def reachable(kind):
    """(Every state, the chance that a kept id leads from each to each). The first is empty."""
    examples, places, steps = [[]], {spelled(state_of(kind, [])): 0}, collections.Counter()
    for place, words in enumerate(examples):
        for word, chance in TINY[kind].items():
            after = places.setdefault(spelled(state_of(kind, [*words, word])), len(examples))
            if after == len(examples):
                examples.append([*words, word])
            steps[place, after] += chance
    moves = np.zeros((len(examples), len(examples)))
    moves[tuple(zip(*steps, strict=True))] = list(steps.values())
    return [state_of(kind, words) for words in examples], moves


def state_chances(kind, epsilon, ids):
    """Of each state, after this many ids and the phantoms that the library adds."""
    recipe = Recipe(kind, TINY_SIZE, epsilon, True, None)
    _, moves = reachable(kind)
    step = recipe.rate * moves + (1 - recipe.rate) * np.eye(len(moves))
    return np.linalg.matrix_power(step, recipe.terms(lone_budget(epsilon)).phantoms + ids)[0]


@pytest.mark.parametrize("epsilon", [0.3, 1.0, 2.5])
@pytest.mark.parametrize("kind", TINY)
def test_a_tiny_secret_hash_sketch_spends_its_epsilon_and_no_more(kind, epsilon):
    chances = [dict(enumerate(state_chances(kind, epsilon, ids))) for ids in range(20)]
    loss = max(itertools.starmap(worst_loss, itertools.pairwise(chances)))
    assert epsilon - FLOAT_ERROR < loss <= epsilon


@pytest.mark.parametrize("kind", TINY)
def test_a_tiny_secret_hash_group_of_one_shows_at_most_delta_of_the_time(kind):
    recipe, (states, _) = Recipe(kind, TINY_SIZE, 0.1, True, None), reachable(kind)
    ids = recipe.terms(lone_budget(0.1)).phantoms + 1
    least_deltas = np.array([state.chance_from(ids, recipe.rate) for state in states])
    chances = state_chances(kind, 0.1, 1)
    for delta in least_deltas:
        assert chances[least_deltas <= delta].sum() <= delta + FLOAT_ERROR


@pytest.mark.parametrize(
    ("kind", "most"), [(Registers, 2), (Bitmap, 2), (SmallestWords, 2), (WordsUnderCeiling, 3)]
)
def test_k_max_is_the_most_words_whose_removal_changes_a_state(kind, most):
    sets = itertools.chain(*(itertools.combinations(TINY[kind], n) for n in range(9)))
    states = {frozenset(words): spelled(state_of(kind, words)) for words in sets}
    changes = (sum(states[words - {word}] != states[words] for word in words) for words in states)
    assert max(changes) == most == kind.k_max(TINY_SIZE)
