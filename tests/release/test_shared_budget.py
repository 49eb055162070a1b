"""One budget over several releases, and its noise against an independent accountant."""

import copy
import math
import multiprocessing
import pickle

import pytest
from dp_accounting.pld import privacy_loss_distribution as pld

import dpsketch_beam as dps
from dpsketch_beam.release.request import Measure
from tests.plans import gaussian_delta, plan_for


def loss_of(noise, moved_counts):
    """Of an id that moves this many counts by 1 each."""
    grain = {"value_discretization_interval": 1e-4}
    if noise.mechanism == "laplace":
        one = pld.from_discrete_laplace_mechanism(1 / noise.scale, **grain)
    else:
        one = pld.from_discrete_gaussian_mechanism(noise.scale, use_connect_dots=True, **grain)
    return one.self_compose(moved_counts)


@pytest.mark.parametrize(("epsilon", "delta"), [(1.0, 1e-6), (4.0, 1e-9)])
@pytest.mark.parametrize("groups", [1, 36, 365])
def test_gaussian_noise_spends_nearly_all_of_its_epsilon_and_no_more(epsilon, delta, groups):
    noise = plan_for(epsilon, delta, windows=groups, protect="id", noise="gaussian").budget.noise
    # The accountant errs a little on the high side.
    spent = loss_of(noise, groups).get_epsilon_for_delta(delta)
    assert (0.99 if groups > 1 else 0.88) * epsilon < spent <= epsilon * 1.0001


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 1.5, 3.0, 8.0, 60.0])
@pytest.mark.parametrize("delta", [0.3, 1e-3, 1e-6, 1e-12])
def test_gaussian_noise_keeps_to_its_delta_exactly(epsilon, delta):
    for groups in (1, 2, 3, 7, 20):
        plan = plan_for(epsilon, delta, windows=groups, protect="id", noise="gaussian")
        assert gaussian_delta(plan.budget.noise.scale, groups, epsilon) <= delta


@pytest.mark.parametrize("alone_in", [0, 1, 6, 11, 12])
def test_noise_and_thresholds_together_keep_to_delta(alone_in):
    budget = plan_for(1.0, 1e-6, keyed=True, max_keys_per_id=12).budget
    assert budget.noise.mechanism == "gaussian"
    shared = gaussian_delta(budget.noise.scale, 12 - alone_in, 1.0)
    assert shared + alone_in * budget.delta <= 1e-6


def test_shares_of_every_kind_add_up_to_the_budget():
    budget = dps.Budget(2.0, 1e-6)
    daily = plan_for(budget=budget.share(0.5), keys=2, windows=30)
    totals = plan_for(budget=budget.share(0.3), windows=30, measure=Measure.TOTAL)
    plain = plan_for(budget=budget.share(0.2), keys=3, noise="laplace")
    loss = loss_of(daily.budget.noise, 60).compose(loss_of(plain.budget.noise, 3))
    loss = loss.compose(loss_of(totals.budget.noise, totals.tree.nodes_moved))
    assert 1.7 < loss.get_epsilon_for_delta(1e-6) <= 2.0
    stated = {plan.budget.guarantee for plan in (daily, totals, plain)}
    assert {(each.epsilon, each.delta, each.unit) for each in stated} == {(2.0, 1e-6, "id")}


def test_without_a_delta_shares_are_shares_of_epsilon():
    budget, sketch = dps.Budget(2.0), dps.KorSketch()
    assert plan_for(budget=budget.share(0.25), keys=5).budget.noise.scale == pytest.approx(10)
    published = sketch.publish(budget=budget.share(0.5))
    assert published.flip_probability == pytest.approx(math.exp(-1) / 2)
    estimate = sketch.private_estimate(budget=budget.share(0.25))
    assert estimate.std_error == pytest.approx(2.8, abs=0.02)
    assert (estimate.guarantee.epsilon, published.guarantee.epsilon) == (2.0, 2.0)


@pytest.mark.parametrize("shares", [[0.1] * 10, [1 / 3] * 3, [1 / 7, 2 / 7, 4 / 7], [1]])
def test_shares_may_add_up_to_one_and_no_more(shares):
    budget = dps.Budget(1.0)
    assert math.fsum(budget.share(each).allowance.epsilon_each(1) for each in shares) <= 1
    with pytest.raises(dps.PrivacyError, match="past 1 in all: 0 is left"):
        budget.share(1e-9)


def test_a_share_is_spent_once_and_a_refusal_does_not_spend_it():
    share = dps.Budget(1.0, 1e-6).share(0.5)
    with pytest.raises(dps.PrivacyError, match="a budget covers an id in all"):
        plan_for(budget=share, keyed=True)
    dps.KorSketch().private_estimate(budget=share)
    with pytest.raises(dps.PrivacyError, match="share is spent"):
        plan_for(budget=share)


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_cannot_spend(twin):
    budget = dps.Budget(1.0)
    with pytest.raises(dps.PrivacyError, match="copy of a budget"):
        twin(budget).share(0.5)
    with pytest.raises(dps.PrivacyError, match="is a copy"):
        dps.KorSketch().private_estimate(budget=twin(budget.share(0.5)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"epsilon": 1.0}, "Leave them out"),
        ({"keyed": True, "max_keys_per_id": 1, "windows": 3, "measure": Measure.TOTAL}, "List the"),
        (
            {
                "template": dps.SjltSketch(),
                "measure": Measure.SKETCH,
                "publishing": {"noise_delta": 0.1},
            },
            "beside the budget's",
        ),
    ],
)
def test_what_a_budget_cannot_cover_is_refused(settings, message):
    with pytest.raises(dps.DpSketchError, match=message):
        plan_for(budget=dps.Budget(1.0, 1e-6).share(1), **settings)


def test_a_whole_budget_in_place_of_a_share_gets_the_mend():
    with pytest.raises(dps.DpSketchError, match=r"budget.share\(1\)"):
        dps.KorSketch().private_estimate(budget=dps.Budget(1.0))


def test_a_ledger_is_charged_the_whole_budget(tmp_path):
    ledger = dps.Ledger(tmp_path / "ledger.sqlite")
    ledger.set_limit(2.0, 1e-6)
    ledger.charge(dps.Budget(2.0, 1e-6), name="this year")
    assert ledger.spent_per_id().epsilon <= 2.0
    with pytest.raises(dps.PrivacyError, match="limit"):
        ledger.charge(dps.Budget(0.5, 1e-7), name="more")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_copy_cannot_spend():
    budget = dps.Budget(1.0)
    share = budget.share(0.5)

    def spend_both():
        with pytest.raises(dps.PrivacyError, match="copy of a budget"):
            budget.share(0.5)
        with pytest.raises(dps.PrivacyError, match="is a copy"):
            share.spend()

    child = multiprocessing.get_context("fork").Process(target=spend_both)
    child.start()
    child.join()
    assert child.exitcode == 0
    share.spend()


def test_a_guarantee_for_a_whole_budget_rests_on_what_every_share_assumes():
    budget = dps.Budget(1.0)
    before = dps.KorSketch().private_estimate(budget=budget.share(0.2)).guarantee
    plan_for(budget=budget.share(0.2), keys=50, assume_keys_per_id=1)
    after = dps.KorSketch().private_estimate(budget=budget.share(0.2)).guarantee
    chosen = plan_for(budget=budget.share(0.2), keys=9, max_keys_per_id="auto").with_bounds(2, 0)
    assert "if each keeps the assumptions that it states" in before.statement
    named = ("no id has more than 1 key in an earlier release under this budget",)
    assert after.assumptions == chosen.budget.guarantee.assumptions == named


def test_the_thresholds_of_all_shares_keep_to_their_part_of_delta():
    budget, shown = dps.Budget(1.0, 1e-6), 0.0
    for noise in ("laplace", "gaussian"):
        plan = plan_for(budget=budget.share(0.5), keyed=True, max_keys_per_id=3, noise=noise)
        shown += 3 * plan.budget.delta
    assert 0 < shown <= budget.spend.threshold_delta
