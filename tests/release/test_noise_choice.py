"""Which noise a plan takes, and that shared noise keeps to its guarantee."""

import itertools
import math

import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld

import dpsketch_beam as dps
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.budget import Allowance
from dpsketch_beam.privacy.shared_noise import shared_noise
from dpsketch_beam.release import auto_bounds
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from tests.plans import SECOND, plan_for, shared_delta
from tests.tolerances import assert_chance_at_least, assert_mean

AT_ONCE = {"protect": "id", "is_drawn_at_once": True}


def spent_delta(plan, epsilon):
    noise, sharing = plan.budget.noise, plan.sharing
    counts = sharing.counts * sharing.pools
    return shared_delta(noise.own.scale, counts, noise.common.scale, sharing.pools, epsilon)


def test_the_released_values_themselves_keep_to_rho_only_for_moves_of_one_sign():
    """The distribution of three doubled counts is summed exactly, with no use of the argument."""
    noise, values = shared_noise(0.3, 3), np.arange(-40, 41)

    def log_chances(moves):
        own = [
            np.exp(-(((values[:, None] - 2 * move - values) / noise.own.scale) ** 2) / 2)
            for move in moves
        ]
        common = np.exp(-((values / noise.common.scale) ** 2) / 2)
        chances = np.einsum("iz,jz,kz,z->ijk", *own, common, optimize=True)
        return np.log(chances / chances.sum())

    def rho(moves, base=log_chances((0, 0, 0))):  # noqa: B008
        moved = log_chances(moves)
        return max(
            math.log(np.exp(order * p + (1 - order) * q).sum()) / (order - 1) / order
            for order in (1.1, 2, 4)
            for p, q in ((moved, base), (base, moved))
        )

    assert 0.29 < max(map(rho, [(1, 0, 0), (1, 1, 0), (1, 1, 1)])) <= 0.3
    assert rho((1, 1, -1)) > 0.7


@pytest.mark.parametrize("epsilon", [0.3, 1.0, 3.0, 8.0, 60.0])
@pytest.mark.parametrize("delta", [0.3, 1e-3, 1e-6, 1e-9])
def test_shared_noise_keeps_to_its_delta_exactly(epsilon, delta):
    for shape in (
        {"windows": 1},
        {"windows": 12},
        {"keys": 9, "windows": 9, "assume_keys_per_id": 2},
    ):
        plan = plan_for(epsilon, delta, noise="shared", **AT_ONCE, **shape)
        assert spent_delta(plan, epsilon) <= delta


def test_an_independent_accountant_finds_nearly_all_of_epsilon_spent():
    noise = plan_for(1.0, 1e-6, windows=36, **AT_ONCE).budget.noise
    own, common = (
        pld.from_discrete_gaussian_mechanism(each.scale, use_connect_dots=True)
        for each in (noise.own, noise.common)
    )
    assert 0.98 < own.self_compose(36).compose(common).get_epsilon_for_delta(1e-6) <= 1


def test_shares_with_shared_noise_add_up_to_the_budget():
    budget, rho = dps.Budget(2.0, 1e-6), 0
    for fraction, keys in ((0.6, 3), (0.4, 40)):
        noise = plan_for(
            budget=budget.share(fraction), keys=keys, windows=12, **AT_ONCE
        ).budget.noise
        rho += 12 * keys / (2 * noise.own.scale**2) + 1 / (2 * noise.common.scale**2)
    assert 0.999 * budget.spend.rho < rho <= budget.spend.rho


@pytest.mark.parametrize(
    ("settings", "mechanism"),
    [
        ({"windows": 36}, "shared"),
        ({"windows": 36, "is_drawn_at_once": False}, "gaussian"),
        ({"windows": 36, "is_stream": True}, "gaussian"),
        ({"windows": 36, "noise": "gaussian"}, "gaussian"),
        ({"windows": 36, "measure": Measure.TOTAL, "keys": 9}, "gaussian"),
        ({"windows": 36, "protect": None, "max_windows_per_id": 36}, "laplace"),
        ({"windows": 36, "keys": 50, "max_keys_per_id": 1}, "gaussian"),
        ({"windows": 36, "keys": 50, "assume_keys_per_id": 1}, "shared"),
        # The stored bound is the lower, so the guarantee leaves the promise out, as must the noise.
        ({"windows": 99, "keys": 50, "assume_keys_per_id": 2, "stated_keys_per_id": 1}, "gaussian"),
    ],
)
def test_the_default_is_shared_only_where_that_is_sound_and_errs_less(settings, mechanism):
    assert plan_for(1.0, 1e-6, **AT_ONCE | settings).budget.noise.mechanism == mechanism


@pytest.mark.parametrize("epsilon", [0.5, 5.0])
def test_no_listed_row_gains_noise_or_a_delta(epsilon):
    for windows in (1, 4, 6, 8, 9, 12, 100):
        before, now = (
            plan_for(epsilon, 1e-6, windows=windows, protect="id", is_drawn_at_once=at_once).budget
            for at_once in (False, True)
        )
        assert now.noise.variance <= before.noise.variance
        assert now.guarantee == before.guarantee


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delta": 0}, "needs a delta"),
        ({"is_stream": True}, "a stream cannot"),
        ({"measure": Measure.TOTAL}, "can only raise"),
        ({"measure": Measure.SKETCH}, "estimates from KOR"),
        ({"keyed": True, "max_keys_per_id": 2}, "needs listed groups"),
        ({"protect": None}, "protect id"),
    ],
)
def test_shared_noise_is_refused_where_it_would_not_be_private(settings, message):
    with pytest.raises(dps.DpSketchError, match=message):
        plan_for(1.0, **{"delta": 1e-6, "windows": 9, "noise": "shared"} | AT_ONCE | settings)


def test_shared_noise_cannot_be_drawn_in_parts():
    plan = plan_for(1.0, 1e-6, windows=36, **AT_ONCE)
    with pytest.raises(dps.PrivacyError, match="at once"):
        Gate(plan).release([], plan.listed_windows()[:1])
    with pytest.raises(dps.PrivacyError, match="by the gate"):
        dps.KorSketch()._draw_estimate(plan.budget)


def test_rows_have_the_stated_variance_and_covariance_and_unclamped_values_no_bias():
    keys = 20_000
    plan = plan_for(
        1.0, 1e-6, keys=keys, windows=2, assume_keys_per_id=1, noise="shared",
        template=counting_template(), **AT_ONCE,
    )  # fmt: skip
    noise, released = plan.budget.noise, [value for _, value in Gate(plan).release([])]
    assert all((each.unclamped is None) or each.unclamped < 0 == each.value for each in released)
    first, second = np.reshape([each.unclamped or each.value for each in released], (-1, 2)).T
    assert_mean(first, 0, math.sqrt(noise.variance))
    assert_mean(first**2, noise.variance, math.sqrt(2) * noise.variance)
    assert_mean(first * second, noise.common_variance, math.sqrt(2) * noise.variance)
    assert_chance_at_least(sum(each.low <= 0 for each in released[::2]), keys, 0.975)


@pytest.mark.parametrize("delta", [1e-6, 1e-8])
@pytest.mark.parametrize("bound", [1, 2, 3, 5, 20])
def test_under_a_threshold_the_default_has_the_lower_one(bound, delta):
    def threshold(noise):
        budget = plan_for(1.0, delta, keyed=True, max_keys_per_id=bound, noise=noise).budget
        return budget.noise.rarely_reached(budget.delta)

    assert threshold(None) == min(threshold("laplace"), threshold("gaussian"))


def test_a_stream_keeps_the_noise_that_its_saved_state_names():
    noises = [
        plan_for(1.0, 1e-6, keyed=True, max_keys_per_id=5, is_stream=is_stream).budget.noise
        for is_stream in (True, False)
    ]
    assert [each.mechanism for each in noises] == ["laplace", "gaussian"]


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "gaussian", "max_windows_per_id": "auto"},
        {"max_windows_per_id": "auto"},
        {"protect": "id", "max_windows_per_id": "auto", "max_keys_per_id": "auto"},
    ],
)
def test_auto_is_charged_for_its_costliest_bound(options):
    keys, windows = tuple((key,) for key in range(10)), 12
    request = Request(3.0, 1e-6, listing=Listing(keys, Window(0, windows * SECOND)), **options)
    shape = Shape(
        dps.KorSketch(), True, Grid(SECOND, SECOND), key_columns=("key",), rollup=True,
        has_ids=True, is_drawn_at_once=True,
    )  # fmt: skip
    plan, costs = make_plan(request, shape), []
    for chosen in itertools.product(plan.candidates.keys or [0], plan.candidates.windows):
        settled = plan.with_bounds(*chosen)
        noise, groups = settled.budget.noise, settled.reach.groups_of_id
        if settled.sharing:
            rho = settled.sharing.counts / (2 * noise.own.scale**2) + 0.5 / noise.common.scale**2
        else:
            rho = groups / (2 * noise.scale**2)
        costs.append(rho + (3.0 * auto_bounds.CHOOSING_PART) ** 2 / 2)
        assert settled.budget.per_id == plan.budget.per_id
    assert max(costs) <= plan.budget.per_id.rho <= 1.2 * max(costs)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_part_of_an_allowance_cannot_spend_what_the_rest_needs(is_shared):
    """With a whole allowance for each part, two halves would spend more than epsilon."""
    half = Allowance(1.0, 1e-6, is_shared=is_shared).part(0.5).split_terms()
    both = pld.from_gaussian_mechanism(1 / math.sqrt(2 * 2 * half.rho))
    assert both.get_epsilon_for_delta(0.9e-6) <= 1


def test_a_running_total_under_a_threshold_leaves_a_tenth_for_auto():
    settings = {"keyed": True, "windows": 8, "measure": Measure.TOTAL, "noise": "gaussian"}
    plan = plan_for(1.0, 1e-6, max_keys_per_id="auto", **settings).with_bounds(2, 0)
    alone = plan_for(0.9, 1e-6, max_keys_per_id=2, **settings)
    assert plan.tree == alone.tree
    assert plan.budget.noise.scale >= alone.budget.noise.scale
