import dataclasses
import json
import math
import sys
from fractions import Fraction

import numpy as np
import pytest

from dpsketch_beam.errors import DpSketchError, FormatError, MismatchError, PrivacyError
from dpsketch_beam.privacy.scalar import STEPS
from dpsketch_beam.sketches.bounded_sum import BoundedSum, PartyShare
from tests.tolerances import assert_chance, assert_covers, assert_mean

SETTINGS = {"epsilon": 8, "bounds": (-10, 30), "parties": 3}


def shares_of(values, **changes):
    survey = BoundedSum(**SETTINGS | changes)
    return [survey.draw_share(value, party) for party, value in enumerate(values)]


def noiseless(bounds, parties=1):
    """A step of noise has a chance of about exp(-10^18)."""
    return BoundedSum(1e30, bounds, parties, "laplace")


@pytest.mark.parametrize(
    ("mechanism", "values"), [("arete", [1.5, 99, -4]), ("laplace", [-50, 7]), ("staircase", [3])]
)
def test_totals_are_unbiased_and_intervals_cover(mechanism, values):
    survey = BoundedSum(6, (-10, 30), len(values), mechanism)
    totals = [
        survey.total(survey.draw_share(value, party) for party, value in enumerate(values))
        for _ in range(250)
    ]
    truth = np.clip(values, -10, 30).sum()
    # Doubled, because the mean of such spiky noise has tails heavier than a normal's.
    assert_mean([total.value for total in totals], truth, 2 * totals[0].std_error)
    assert_covers(totals, truth, 0.95)
    assert survey.mechanism == mechanism


def test_the_total_carries_one_dose_of_noise_scaled_to_the_bounds():
    survey = BoundedSum(2, (100, 140), parties=2)
    totals = [survey.total([survey.draw_share(110, p) for p in (0, 1)]) for _ in range(800)]
    assert survey.mechanism == "laplace"
    assert totals[0].std_error == pytest.approx(20 * math.sqrt(2))
    assert_chance(sum(abs(total.value - 220) > 20 for total in totals), 800, math.exp(-1))


@pytest.mark.parametrize(
    ("value", "steps"),
    [
        (-sys.float_info.max, 0),
        (0.1, 0),
        (0.7, STEPS),
        (np.float32(0.1), round((float(np.float32(0.1)) - 0.1) / 0.6 * STEPS)),
        (np.int64(2**62), STEPS),
        pytest.param(10**400, STEPS, id="past any float"),
        (Fraction(2, 5), STEPS // 2),
    ],
)
def test_no_value_moves_the_total_by_more_than_the_sensitivity(value, steps):
    assert noiseless((0.1, 0.7)).draw_share(value).steps == steps


def test_the_interval_covers_rounding_that_every_party_makes_alike():
    survey = noiseless((0, 3), parties=1000)
    total = survey.total(survey.draw_share(1, party) for party in range(1000))
    assert total.value != 1000
    assert 1000 - 1e-8 < total.low <= 1000 <= total.high < 1000 + 1e-8


def test_every_way_of_sending_shares_gives_one_total():
    survey, shares = BoundedSum(**SETTINGS), shares_of([1, 2, 3])
    through_other_json = json.dumps(json.loads(shares[1].to_bytes()), indent=2, sort_keys=True)
    assert PartyShare.from_bytes(shares[0].to_bytes()) == shares[0]
    assert (
        survey.total(shares)
        == survey.total([shares[2], through_other_json, shares[0].to_bytes()])
        == survey.total_from_steps(np.int64(sum(share.steps for share in shares)))
    )


def test_the_guarantee_of_a_shared_total():
    guarantee = BoundedSum(**SETTINGS).total(shares_of([1, 2, 3])).guarantee
    assert (guarantee.epsilon, guarantee.delta) == (8, 0)
    assert guarantee.unit == "party's value within the bounds"
    assert "Only the total is private" in guarantee.statement
    assert "-10 to 30" in guarantee.statement
    for promise in ("secure aggregation", "honestly", "knows no party's noise"):
        assert promise in " ".join(guarantee.assumptions)


def test_one_party_has_to_promise_nothing():
    assert BoundedSum(1, (0, 1)).guarantee.assumptions == ()


def test_a_share_does_not_print_its_value():
    share = noiseless((0, 1)).draw_share(1)
    assert str(share.steps) not in repr(share)


@pytest.mark.parametrize(
    ("parties", "message"),
    [
        ([], "missing from 3 of 3"),
        ([0, 2], "missing from 1 of 3 parties, first party 1"),
        ([0, 1, 1], "party 1 has 2 shares"),
        ([0, 1, 2, 0], "party 0 has 2 shares"),
    ],
)
def test_each_party_counts_exactly_once(parties, message):
    survey = BoundedSum(**SETTINGS)
    with pytest.raises(PrivacyError, match=message):
        survey.total(survey.draw_share(1, party) for party in parties)


def test_a_share_of_an_unknown_party_is_refused():
    shares = shares_of([1, 2, 3])
    with pytest.raises(DpSketchError, match="from 0 to 2, not 3"):
        BoundedSum(**SETTINGS).total([*shares, dataclasses.replace(shares[0], party=3)])


@pytest.mark.parametrize(
    "change", [{"epsilon": 6}, {"bounds": (-10, 31)}, {"parties": 4}, {"mechanism": "laplace"}]
)
def test_a_mismatch_names_the_setting(change):
    shares = [*shares_of([1], **change), *shares_of([1, 2, 3])[1:]]
    with pytest.raises(MismatchError, match=f"party 0 differs in {next(iter(change))}"):
        BoundedSum(**SETTINGS).total(shares)


def test_a_share_from_a_search_that_ended_elsewhere_is_refused():
    shares = shares_of([1, 2, 3])
    shares[2].settings["noise parameters"] = "(0.04, 0.001953125, 0.04)"
    with pytest.raises(MismatchError, match="party 2 differs in noise parameters"):
        BoundedSum(**SETTINGS).total(shares)


def test_damaged_shares_are_refused():
    data = noiseless((0, 1)).draw_share(1).to_bytes()
    changed = data.replace(str(STEPS).encode(), str(STEPS + 1).encode())
    for damaged in (data[:-9], changed, b"", b"\xff", b"[]", b"{}", b"[" * 10**5, None):
        with pytest.raises(FormatError, match="truncated or corrupt") as caught:
            PartyShare.from_bytes(damaged)
        assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda survey: survey.draw_share(math.nan), "NaN or infinite"),
        (lambda survey: survey.draw_share(-math.inf), "NaN or infinite"),
        (lambda survey: survey.draw_share("12"), "not a str"),
        (lambda survey: survey.draw_share(1, party=3), "party must be"),
        (lambda survey: survey.total(survey.draw_share(1)), "in a list"),
        (lambda survey: survey.total_from_steps(1.5), "whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DpSketchError, match=message):
        call(BoundedSum(**SETTINGS))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsilon": 0}, "epsilon must be"),
        ({"epsilon": 21}, "at most 20"),
        ({"parties": 0}, "parties must be"),
        ({"mechanism": "staircase"}, "cannot be split among 3"),
        *(
            ({"bounds": bounds}, "bounds must be")
            for bounds in [(1, 1), (2, 1), (0, math.nan), (0, 1e308), (0, 10**400), 5, (1, 2, 3)]
        ),
    ],
)
def test_bad_settings(change, message):
    with pytest.raises(DpSketchError, match=message):
        BoundedSum(**SETTINGS | change)
