import numpy as np
import pytest

import dpsketch_beam as dps
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.kor.shared_cells import SharedCells
from tests.tolerances import assert_chance_at_least


def pair(only_a, both, only_b, buckets=4096, seed=0, weight=None):
    ids, sketches = np.arange(only_a + both + only_b), []
    for own in (ids[: only_a + both], ids[only_a:]):
        sketches.append(dps.KorSketch(buckets, seed=seed, weighted=weight is not None))
        sketches[-1].update(own, weight and np.full(len(own), weight))
    return sketches


@pytest.mark.parametrize(
    ("sizes", "buckets", "epsilon", "weight"),
    [
        ((30, 20, 10), 4096, 1.0, None),
        ((3000, 3000, 3000), 1024, 1.0, None),
        ((0, 5000, 0), 256, 1.0, None),
        ((5000, 0, 5000), 256, 50.0, None),
        ((5, 195, 20_000), 4096, 50.0, None),
        ((100, 100, 20_000), 1024, 0.3, None),
        ((400, 400, 400), 1024, 50.0, 0.5),
    ],
)
def test_intervals_cover_and_are_not_much_wider_than_the_errors(sizes, buckets, epsilon, weight):
    only_a, both, only_b = (size * (weight or 1) for size in sizes)
    truths = [only_a + only_b, only_a + both + only_b, both, only_a, only_b]
    found = [
        vars(dps.private_overlap(*pair(*sizes, buckets, seed, weight), epsilon)).values()
        for seed in range(150)
    ]
    for truth, parts in zip(truths, zip(*found, strict=True), strict=True):
        assert_chance_at_least(sum(e.low <= truth <= e.high for e in parts), len(parts), 0.93)
        error = np.sqrt(np.mean([(e.value - truth) ** 2 for e in parts]))
        assert np.mean([e.std_error for e in parts]) < 2.5 * error + 1


def test_the_errors_of_equal_sets_cancel_out_of_their_difference():
    found = dps.private_overlap(*pair(0, 100_000, 0), 1e6)
    assert found.only_a.std_error < 1 < 500 < found.intersection.std_error


def test_no_overlap_passes_the_smaller_set(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, count: [0] * count)
    small, large = pair(0, 50, 100_000, buckets=256)
    found = dps.private_overlap(small, large, 1.0).intersection
    assert found.value <= small.nonprivate_estimate()
    assert found.high < 70


def test_one_id_moves_two_counts_at_most_and_the_noise_allows_for_two():
    moves = set()
    for only_a, both, only_b in [(0, 0, 0), (20, 20, 20)]:
        for person in range(40):
            for joins in ([0], [1], [0, 1]):
                sketches = pair(only_a, both, only_b, buckets=16)
                before = SharedCells.of(*sketches)
                for side in joins:
                    sketches[side].add(f"new {person}")
                moves.add(tuple(np.subtract(SharedCells.of(*sketches), before)))
    assert {sum(map(abs, move)) for move in moves} == {0, 1, 2}
    assert max(map(max, np.abs(list(moves)))) == 1
    plan = make_plan(Request(0.5), Shape(dps.KorSketch(), measure=Measure.OVERLAP))
    assert plan.budget.noise.scale == pytest.approx(4)
    with pytest.raises(dps.PrivacyError, match="three counts"):
        Gate(plan).release([(Group(), 7)])


def test_it_states_its_guarantee_and_spends_a_share_once():
    a, b = pair(10, 10, 10)
    stated = dps.private_overlap(a, b, 1.0, 1e-6).union.guarantee
    assert (stated.epsilon, stated.delta, stated.unit) == (1.0, 0.0, "id")
    share = dps.Budget(2.0, 1e-6).share(0.5)
    with pytest.raises(dps.MismatchError, match="buckets differ"):
        dps.private_overlap(a, dps.KorSketch(64), budget=share)
    with pytest.raises(dps.MismatchError, match="compare_sets"):
        dps.private_overlap(a, b.publish(1.0), budget=share)
    assert dps.private_overlap(a, b, budget=share).only_a.guarantee.epsilon == 2.0
    with pytest.raises(dps.PrivacyError, match="share is spent"):
        dps.private_overlap(a, b, budget=share)
