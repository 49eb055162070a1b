"""What a plan promises, from its options alone."""

import math
import pickle

import pytest

import dpsketch_beam as dps
from dpsketch_beam.release.auto_bounds import Census
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.release.request import Measure
from tests.plans import plan_for
from tests.tolerances import assert_chance_at_least, assert_chance_at_most

BOTH = {"keyed": True, "overlap": 1}
LISTED = {"keys": 3, "windows": 12}


@pytest.mark.parametrize(
    ("settings", "draws", "unit"),
    [
        ({"keyed": True}, 1, "id in each group"),
        ({"keyed": True, "max_keys_per_id": 4}, 4, "id"),
        ({"keyed": True, "assume_keys_per_id": 4}, 4, "id"),
        ({"keyed": True, "stated_keys_per_id": 4}, 4, "id"),
        (BOTH, 1, "id in each group"),
        ({**BOTH, "max_keys_per_id": 2}, 2, "id in each window"),
        ({**BOTH, "max_windows_per_id": 3}, 3, "id in each key"),
        ({**BOTH, "max_keys_per_id": 2, "max_windows_per_id": 3}, 6, "id"),
        ({"overlap": 7}, 7, "id in each period"),
        ({**BOTH, "overlap": 7}, 7, "id in each key and period"),
        ({"overlap": 7, "max_windows_per_id": 10}, 10, "id"),
        ({"overlap": 1, "releases": 3}, 3, "id in each group"),
        ({"keyed": True, "windows": 12, "max_keys_per_id": 2, "protect": "id"}, 24, "id"),
        ({"keys": 3, "overlap": 1, "max_windows_per_id": 2, "protect": "id"}, 6, "id"),
        ({"keyed": True, "key_columns": "ab", "rollup": True}, 3, "id in each group"),
        ({"keyed": True, "key_columns": "ab", "rollup": True, "max_keys_per_id": 4}, 9, "id"),
    ],
)
def test_epsilon_and_delta_are_split_over_all_that_the_unit_can_reach(settings, draws, unit):
    budget = plan_for(1.0, 1e-6, noise="laplace", **settings).budget
    assert (1 / budget.noise.scale, budget.delta) == pytest.approx((1 / draws, 1e-6 / draws))
    stated = budget.guarantee
    assert (stated.epsilon, stated.delta, stated.unit) == (1, 1e-6, unit)
    assert ("m times epsilon" in stated.statement) == (unit != "id")


@pytest.mark.parametrize(
    "settings",
    [{}, {"max_keys_per_id": 3, "max_windows_per_id": 12}, {"max_keys_per_id": 2}],
    ids=str,
)
def test_listed_groups_spend_no_delta_unless_asked_to(settings):
    budget = plan_for(1.0, 1e-6, **LISTED, **settings).budget
    assert (budget.guarantee.delta, budget.noise.mechanism) == (0, "laplace")


@pytest.mark.parametrize(
    ("windows", "delta", "mechanism", "deviation"),
    [
        (1, 1e-6, "laplace", 1.357),
        (8, 1e-6, "laplace", 11.31),
        (12, 1e-6, "gaussian", 14.66),
        (365, 1e-6, "gaussian", 80.72),
        (365, 0, "laplace", 516.2),
    ],
)
def test_a_whole_id_gets_the_noise_of_less_variance(windows, delta, mechanism, deviation):
    plan = plan_for(1.0, delta, windows=windows, protect="id")
    assert plan.budget.noise.mechanism == mechanism
    assert math.sqrt(plan.budget.noise.variance) == pytest.approx(deviation, rel=2e-3)
    assert plan.budget.guarantee.delta == delta * (mechanism == "gaussian")
    assert plan.budget.guarantee.unit == "id"
    assert not plan.bounds


def test_a_bound_that_cannot_bind_is_not_enforced():
    plan = plan_for(1.0, **LISTED, max_keys_per_id=3, max_windows_per_id=99)
    assert not plan.bounds
    assert "kept" not in plan.budget.guarantee.statement
    plan = plan_for(1.0, **LISTED, max_keys_per_id=3, max_windows_per_id=4)
    assert plan.bounds == Bounds(None, 4, windows_by_key=False)
    assert "for the ids that were kept" in plan.budget.guarantee.statement


def test_a_promise_is_listed_only_where_it_is_relied_on():
    def assumptions(promised):
        return plan_for(1.0, keys=3, assume_keys_per_id=promised).budget.guarantee.assumptions

    assert (assumptions(2), assumptions(3)) == (("no id has more than 2 keys",), ())


@pytest.mark.parametrize(
    ("settings", "most"),
    [({}, 36), ({"max_keys_per_id": 2}, 12), ({"max_windows_per_id": 4}, 3), ({"overlap": 3}, 14)],
    ids=str,
)
def test_listed_groups_say_the_most_that_an_id_can_spend(settings, most):
    budget = plan_for(1.0, **LISTED, **settings).budget
    assert budget.per_id.epsilon == pytest.approx(most)
    assert f"can spend in this release is epsilon {most}." in budget.guarantee.statement
    assert plan_for(1.0, 1e-6, keys=3, overlap=1).budget.per_id is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"keyed": True, "protect": "id"}, "list the keys, or bound"),
        ({"keys": 2, "overlap": 1, "protect": "id"}, "give start and end, or max_windows_per_id"),
        ({"protect": "person"}, 'protect must be "id"'),
        ({"delta": 0, "noise": "gaussian"}, "needs a delta above 0"),
        ({"noise": "cauchy"}, "noise must be"),
        ({"noise": "gaussian", "measure": Measure.SKETCH}, "for estimates from KOR"),
        ({"delta": 1}, "delta must be"),
        ({"delta": -1e-9}, "delta must be"),
        ({"max_keys_per_id": 0}, "max_keys_per_id must be"),
        ({"max_keys_per_id": 1.5}, "max_keys_per_id must be"),
        ({"assume_keys_per_id": "auto"}, "assume_keys_per_id must be"),
        ({"max_keys_per_id": 1, "assume_keys_per_id": 1}, "Give one"),
        ({"max_windows_per_id": 6, "overlap": 7}, "Raise it to 7"),
        ({"keyed": True, "max_keys_per_id": "auto", "is_stream": True}, "Give a number"),
        ({"rollup": True}, "Name at least one"),
        ({"keys": 4000, "windows": 4000}, "over 10,000,000 groups"),
    ],
    ids=str,
)
def test_a_bad_request_gets_its_mend(settings, message):
    with pytest.raises(dps.DpSketchError, match=message):
        plan_for(1.0, **{"delta": 1e-6} | settings)


def test_a_plan_carries_keys_and_a_range_and_not_their_product():
    assert len(pickle.dumps(plan_for(1.0, keys=1000, windows=365))) < 10_000


class TestAuto:
    PLAN = plan_for(1.0, 1e-6, keys=100, max_keys_per_id="auto", protect="id")

    def draws(self, keys_of_ids, trials=200):
        cut = [sum(n > limit for n in keys_of_ids) for limit in self.PLAN.candidates.keys]
        census = Census(len(keys_of_ids), cut, [])
        return [self.PLAN.draw_bounds(census)[0] for _ in range(trials)]

    def test_it_covers_nearly_all_ids_and_not_a_few_outliers(self):
        chosen = self.draws([3] * 5000 + [6] * 5000 + [100] * 50)
        assert min(chosen) >= 6
        # Each step past the best is at most e^-1.5 times as likely as the one before.
        assert_chance_at_least(chosen.count(6), len(chosen), 1 - math.exp(-1.5))

    def test_one_id_barely_changes_the_choice(self):
        chosen = self.draws([100])
        assert_chance_at_most(sum(n > 1 for n in chosen), len(chosen), math.exp(0.1 - 1.5))

    def test_the_counts_get_nine_tenths(self):
        settled = self.PLAN.with_bounds(2, 0)
        assert 2 / settled.budget.noise.scale == pytest.approx(0.9)
        assert settled.bounds.keys == 2
        assert "at most 2 keys" in settled.budget.guarantee.statement

    def test_the_stated_delta_does_not_depend_on_the_choice(self):
        settled = (self.PLAN.with_bounds(bound, 0) for bound in self.PLAN.candidates.keys)
        assert {plan.budget.guarantee.delta for plan in settled} == {1e-6}

    def test_the_spend_covers_whichever_bound_is_chosen(self):
        spend = self.PLAN.budget.per_id
        for bound in self.PLAN.candidates.keys:
            settled = self.PLAN.with_bounds(bound, 0).budget.per_id
            assert settled.rho <= spend.rho * (1 + 1e-9)
            assert settled.delta <= spend.delta
