"""What one id can have spent in all, and the limit on it."""

import math
import os
import pickle
import subprocess
import sys
import types

import pytest
from scipy import stats

import dpsketch_beam as dps
from dpsketch_beam.accounts.accounting import account
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.privacy.concentrated import epsilon_for, rho_for

SKETCH = dps.KorSketch(64)


@pytest.fixture
def ledger(tmp_path):
    return dps.Ledger(tmp_path / "l")


def fits(ledger, spend):
    """Whether the ledger allows it. A refusal must come before the draw."""
    drawn, entry = [], new_entry({}, 1.0, 0.0, Coverage(), per_id=spend)
    try:
        account([ledger._path], entry, lambda: drawn.append(1) or b"", refresh=True)
    except dps.PrivacyError:
        assert not drawn
        return False
    return True


def repeats(ledger, spend):
    return next(count for count in range(1000) if not fits(ledger, spend))


def pure(epsilon):
    return IdSpend(epsilon, 0.0, epsilon**2 / 2)


def gaussian(epsilon, delta, threshold_delta=0.0):
    return IdSpend(epsilon, delta + threshold_delta, rho_for(epsilon, delta), threshold_delta)


def test_an_id_s_spending_adds_up_across_keys_and_times(ledger):
    ledger.private_estimate(SKETCH, 0.1, name="x", key="a", start="2013-01-01", end="2013-01-02")
    ledger.private_estimate(SKETCH, 0.2, name="x", key="b", start="2013-01-02", end="2013-01-03")
    ledger.publish(dps.SjltSketch(16), 0.3, name="y", key="c", delta=1e-7)
    total = ledger.spent_per_id()
    assert (ledger.spent(), total.epsilon, total.delta, total.unit) == (0.3, 0.6, 1e-7, "id")


def test_one_unbounded_release_leaves_the_total_unbounded(ledger):
    assert fits(ledger, pure(1))
    assert fits(ledger, None)
    assert ledger.spent_per_id().epsilon == math.inf
    with pytest.raises(dps.PrivacyError, match="no limit can hold"):
        ledger.set_limit(100)


def test_a_limit_is_remembered_and_spares_recalled_answers(ledger):
    ledger.set_limit(0.3)
    again = dps.Ledger(ledger._path)
    assert again.limit == (0.3, 0.0)
    assert not fits(again, None)
    assert not fits(again, IdSpend(0.1, 1e-300, None))
    first = [again.private_estimate(SKETCH, 0.1, name="x", key=key) for key in "abc"]
    with pytest.raises(dps.PrivacyError, match=r"limits one id to epsilon 0.3 .* 133.4%"):
        again.private_estimate(SKETCH, 0.1, name="x", key="d")
    assert again.private_estimate(SKETCH, 0.1, name="x", key="a") == first[0]
    with pytest.raises(dps.PrivacyError, match="already past"):
        again.set_limit(0.2)
    assert again.limit == (0.3, 0.0)


@pytest.mark.parametrize(
    ("spend", "most"),
    [
        (gaussian(1, 1e-6), 1),
        (pure(1), 1),
        (pure(0.1), 10),
        (gaussian(0.1, 1e-8, 1e-7), 9),
        (IdSpend(0.5, 1e-6, 1e-4, 1e-7), 5),
        (IdSpend(0.01, 1e-7, None), 10),
    ],
)
def test_how_many_releases_fit_a_limit_of_1_and_a_millionth(ledger, spend, most):
    ledger.set_limit(1, 1e-6)
    assert repeats(ledger, spend) == most
    total = ledger.spent_per_id()
    assert (total.epsilon <= 1, total.delta <= 1e-6) == (True, True)


def test_gaussian_releases_fill_the_limit_and_keep_to_it_by_the_exact_curve(ledger):
    ledger.set_limit(1, 1e-6)
    spend = gaussian(0.25, 1e-6)
    count = repeats(ledger, spend)
    shift = math.sqrt(2 * count * spend.rho)
    exact = stats.norm.cdf(shift / 2 - 1 / shift) - math.e * stats.norm.cdf(-shift / 2 - 1 / shift)
    assert (count >= 12, exact <= 5e-7) == (True, True)
    assert 0.95 < epsilon_for(count * spend.rho, 5e-7) <= ledger.spent_per_id().epsilon <= 1


def test_the_rule_is_not_chosen_again_after_answers_were_seen(tmp_path):
    by_renyi, by_sums = dps.Ledger(tmp_path / "renyi"), dps.Ledger(tmp_path / "sums")
    for ledger, first in ((by_renyi, pure(0.01)), (by_sums, pure(0.1))):
        ledger.set_limit(1, 1e-6)
        assert fits(ledger, first)
        ledger.set_limit(1, 1e-6)
    assert (fits(by_renyi, pure(0.8)), fits(by_sums, pure(0.8))) == (False, True)
    small = gaussian(0.45, 1e-6)
    assert (fits(by_renyi, small), fits(by_sums, small)) == (True, False)


def test_a_recalled_answer_says_so(ledger):
    fresh, recalled = (ledger.private_estimate(SKETCH, 1, name="x") for _ in range(2))
    assert (fresh.recorded_at, recalled, hash(recalled)) == (None, fresh, hash(fresh))
    assert pickle.loads(pickle.dumps(recalled)).recorded_at == recalled.recorded_at
    assert f"recorded at {recalled.recorded_at}" in str(recalled)
    published = [ledger.publish(SKETCH, 1, name="x") for _ in range(2)]
    assert [each.recorded_at is None for each in published] == [True, False]


def test_an_unused_option_does_not_make_a_new_request(ledger):
    requests = [{"a": 1}, {"a": 1, "b": None, "c": False, "d": []}, {"a": 1, "b": 0}]
    entries = [new_entry(each, 1.0, 0.0, Coverage()) for each in requests]
    answers = [account([ledger._path], entry, bytes) for entry in entries]
    assert [answer.recalled_from is None for answer in answers] == [True, False, True]


MANY_FOLDERS = """
import resource, sys
from dpsketch_beam.accounts.accounting import account
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.spending import Coverage
resource.setrlimit(resource.RLIMIT_NOFILE, (160, 160))
paths = [f"{sys.argv[1]}/{number}" for number in range(170)]
account(paths, new_entry({}, 1.0, 0.0, Coverage()), bytes)
"""


def test_more_ledgers_than_file_descriptors(tmp_path):
    subprocess.run([sys.executable, "-c", MANY_FOLDERS, tmp_path], check=True)
    assert [dps.Ledger(path).spent() for path in tmp_path.iterdir()] == [1] * 170


def test_a_race_lost_in_one_ledger_shows_nothing_and_charges_no_other(tmp_path):
    paths = [os.path.join(tmp_path, name) for name in "ab"]
    mine, rival = (new_entry({"name": name}, 1.0, 0.0, Coverage()) for name in "xy")

    def draw():
        return account(paths[1:], rival, bytes, budget=1).result

    for _ in range(2):
        with pytest.raises(dps.PrivacyError, match="over the budget"):
            account(paths, mine, draw, budget=1)
    assert [dps.Ledger(path).spent() for path in paths] == [0, 1]


def test_with_no_limit_the_tighter_total_comes_with_its_condition(ledger):
    for _ in range(4):
        assert fits(ledger, gaussian(0.5, 1e-6))
    total = ledger.spent_per_id()
    assert (total.epsilon, total.delta) == (2, 4e-6)
    assert "If no request depended on an earlier answer, epsilon 1.0" in total.statement


def test_a_budget_is_charged_whole_each_time(ledger):
    budget = types.SimpleNamespace(spend=gaussian(1, 9e-7, 1e-7))
    ledger.set_limit(2, 1e-6)
    for _ in range(3):
        ledger.charge(budget, name="nightly")
    with pytest.raises(dps.PrivacyError, match="limits one id"):
        ledger.charge(budget, name="nightly")
    assert (ledger.spent(), ledger.spent_per_id().epsilon) == (3, 2)
    assert "If no request depended on an earlier answer, epsilon 1." in str(ledger.spent_per_id())
    with pytest.raises(dps.DpSketchError, match="a whole Budget"):
        ledger.charge(1.0, name="nightly")
