"""Whatever the limit lets through keeps to it, by the exact privacy loss of the releases."""

import json
import math
import shutil

import numpy as np
import pytest
from scipy import stats

import dpsketch_beam as dps
from dpsketch_beam.accounts import renyi
from dpsketch_beam.accounts.grants import charge_once
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_places import ledger_path
from dpsketch_beam.accounts.per_id import Limit, Rule, new_rule, usage
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.concentrated import rho_for, rho_of_pure
from tests.fixtures.v2.ledger import PATH as VERSION_2

LIMIT = Limit(4.0, 1e-6)
RENYI, RHO = new_rule(LIMIT, None), Rule(LIMIT, None)
SMALL = IdSpend(0.01, 0.0, rho_of_pure(0.01))


def most_that_fit(rule, spend, before=(SMALL,)):
    return next(n for n in range(999) if usage([*before, *[spend] * (n + 1)], rule).fraction > 1)


def exact_delta(epsilon, pure_epsilon, pure_count, rho):
    """Composes the worst pure releases, which are randomized responses, with Gaussian noise."""
    truths = np.arange(pure_count + 1)
    chances = stats.binom.pmf(truths, pure_count, 1 / (1 + math.exp(-pure_epsilon)))
    left, shift = epsilon - (2 * truths - pure_count) * pure_epsilon, math.sqrt(2 * rho)
    tails = stats.norm.cdf(shift / 2 - left / shift), stats.norm.cdf(-shift / 2 - left / shift)
    return float(chances @ (tails[0] - np.exp(left) * tails[1]))


@pytest.mark.parametrize(("epsilon", "count"), [(1, 0), (1, 2), (2, 1), (0.1, 40), (0.3, 5)])
def test_laplace_and_gaussian_releases_that_fill_the_limit_keep_to_it(epsilon, count):
    gaussian = IdSpend(0.3, 1e-6, rho_for(0.3, 1e-6))
    before = [SMALL, *[IdSpend(epsilon, 0.0, rho_of_pure(epsilon))] * count]
    rho = SMALL.rho + most_that_fit(RENYI, gaussian, before) * gaussian.rho
    assert rho > 10 * gaussian.rho
    assert exact_delta(LIMIT.epsilon, epsilon, count, rho) <= LIMIT.delta / 2


def test_a_gaussian_release_is_not_capped_at_its_epsilon():
    """At so large a delta its epsilon is small, and says little about the loss at 1e-6."""
    loose = IdSpend(0.1, 0.1, rho_for(0.1, 0.1))
    rho = most_that_fit(RENYI, loose) * loose.rho
    assert 0 < exact_delta(LIMIT.epsilon, 0, 0, rho) <= LIMIT.delta / 2


@pytest.mark.parametrize("rule", [RENYI, RHO], ids=["renyi", "rho"])
@pytest.mark.parametrize("rho", [rho_of_pure(0.01), None])
def test_a_lone_ids_group_shows_no_more_often_than_the_limit_allows(rule, rho):
    """Without the id that group never shows, so its chance of showing counts wholly as delta."""
    chance = 3e-8
    count = most_that_fit(rule, IdSpend(0.01, chance, rho, chance))
    assert count > 1
    assert 1 - (1 - chance) ** count <= LIMIT.delta / 2


@pytest.mark.parametrize("threshold_delta", [0.0, 1e-9])
def test_a_laplace_release_costs_no_more_than_its_epsilon(threshold_delta):
    laplace = IdSpend(1.0, threshold_delta, rho_of_pure(1.0), threshold_delta)
    limit = Limit(4.0, 1e-5)
    taken = [usage([SMALL, laplace], rule) for rule in (new_rule(limit, None), Rule(limit, None))]
    assert [round(100 * each.fraction) for each in taken] == [44, 142]


@pytest.mark.parametrize("epsilon", [1e-3, 0.1, 1, 4, 100])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 1e-2])
def test_the_order_allows_the_rho_that_opendp_allows(epsilon, delta):
    order = renyi.best_order(epsilon, delta)
    allowed = renyi.allowed_divergence(order, epsilon, delta) / order
    assert allowed == pytest.approx(rho_for(epsilon, delta), rel=1e-5)


def test_a_ledger_that_began_with_rho_keeps_it_under_any_later_limit(tmp_path):
    ledger = dps.Ledger(shutil.copy(VERSION_2, tmp_path))
    for epsilon in (2, 4):
        ledger.set_limit(epsilon, 1e-6)
        with pytest.raises(dps.PrivacyError, match="adding up rho"):
            ledger.private_estimate(dps.KorSketch(), 1, name="another")


@pytest.fixture(params=["file", "folder", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        return f"{request.getfixturevalue('s3_bucket').url}/ledger"
    return str(tmp_path / "ledger" if request.param == "file" else tmp_path)


def test_a_grant_is_charged_once_and_within_the_limit(place):
    dps.Ledger(place).set_limit(2.5)
    terms = [{"command": "report", "name": "shop", "term": term} for term in range(3)]
    for term in (0, 1, 0, 1):
        charge_once(place, terms[term], dps.Budget(1).spend)
    with pytest.raises(dps.PrivacyError, match="limits one id"):
        charge_once(place, terms[2], dps.Budget(1).spend)
    with pytest.raises(dps.PrivacyError, match="limits one id"):
        charge_once(place, terms[0], dps.Budget(1.1).spend)
    charged = LedgerBook(ledger_path(place)).entries
    assert [json.loads(entry.request) for entry in charged] == terms[:2]
    assert dps.Ledger(place).spent_per_id().epsilon == 2
