"""`dpsketch plan` shows the shared noise that a release would get, and what it does to sums."""

import pytest

ASKED = "plan --error 0.01 --scheme raw --epsilon 1 --delta 1e-6 --protect id --windows-per-id 365"


def test_a_row_errs_less_and_the_sum_of_the_rows_more(dpsketch):
    (row,) = dpsketch(f"{ASKED} --format json").rows
    assert row["noise"] == "shared"
    # With 365 rows, a row has (sqrt 365 + 1) / 2 units of noise, against sqrt 365.
    assert row["noise_std"] / row["gaussian_std"] == pytest.approx(0.526, abs=0.005)
    assert row["sum_std"] > 2 * row["gaussian_std"] * 365**0.5


def test_an_id_in_few_of_the_rows_gets_independent_noise(dpsketch):
    (row,) = dpsketch(f"{ASKED} --rows 5000 --format json").rows
    assert (row["noise"], row["noise_std"]) == ("gaussian", 80.72)


def test_fewer_rows_than_an_id_is_in_are_refused(refused):
    assert "--rows" in refused(f"{ASKED} --rows 3")
