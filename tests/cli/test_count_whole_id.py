"""`count` with a whole id protected, rolling windows and subtotals: here, and on Beam."""

import subprocess
import sys

import pytest

from tests.beam_runs import NO_NOISE

DAYS = "--time seen --window 1d --start 2013-01-05 --end 2013-01-08"
SITES = "count events.csv --id user --key site --keys a,b"


@pytest.fixture(params=["", "-- --runner=FnApiRunner"], ids=["here", "beam"])
def count(request, dpsketch):
    return lambda options: dpsketch(f"{SITES} --format json {options} {request.param}")


def test_rolling_windows_with_a_total(count):
    rolling = DAYS.replace("1d", "2d --every 1d")
    done = count(f"{rolling} --rollup --protect id --epsilon {NO_NOISE}")
    assert done.counts == {
        (key, f"2013-01-0{day}"): 10 * (day - 3) + 5 * (key == "(all)")
        for key in ("(all)", "a", "b")
        for day in (5, 6)
    }
    assert [row["by"] for row in done.rows[::2]] == [{}, {"site": "a"}, {"site": "b"}]
    assert {(row["unit"], row["every"]) for row in done.rows} == {("id", "1d")}


def test_a_bound_says_what_it_dropped(count):
    done = count(f"--max-keys-per-id 1 --epsilon {NO_NOISE}")
    assert sum(done.counts.values()) == 35
    assert "dropped 25 of 60 pairs of an id and a group (42%)" in done.err
    assert all(row["sampled"] for row in done.rows)


def test_auto_keeps_what_most_ids_have(count):
    done = count(f"--max-keys-per-id auto --epsilon {NO_NOISE}")
    assert done.counts == {("a", None): 30, ("b", None): 30}
    assert "at most 2 keys" in done.rows[0]["guarantee"]


def test_running_totals_with_gaussian_noise(count):
    done = count(f"{DAYS} --running --protect id --noise gaussian --epsilon 900")
    assert [row["estimate"] for row in done.rows] == pytest.approx([10, 20, 30] * 2, abs=1.1)
    assert {(row["delta"], row["running"]) for row in done.rows} == {(1e-8, True)}


def test_the_table_says_whose_interval_it_is(dpsketch):
    assert (
        "interval for the ids that the bounds kept"
        in dpsketch(f"{SITES} --max-keys-per-id 1 --epsilon 1").out
    )


def test_a_ledger_hears_what_an_id_can_spend(dpsketch):
    assert "in all is epsilon 6." in dpsketch(f"{SITES} {DAYS} --epsilon 1 --ledger l.sqlite").err


def test_a_count_here_never_imports_beam(dpsketch):
    program = (
        "import sys; from dpsketch_beam.cli.main import run\n"
        f"sys.exit(run({SITES!r}.split() + ['--epsilon', '1']) or 'apache_beam' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--key site --protect id", "list the keys"),
        ("--time seen --window 1d --protect id", "give start and end, or --max-windows-per-id"),
        ("--noise gaussian --delta 0", "needs a delta"),
        ("--key site --max-keys-per-id many", "or auto"),
        ("--time seen --window 2d --every 1d", "start and end"),
        ("--key site --key seen --keys a", "once for each key column"),
        ("--rollup", "key column"),
    ],
)
def test_a_bad_request_spends_nothing(refused, tmp_path, options, message):
    assert message in refused(f"count events.csv --id user --epsilon 1 --ledger l.sqlite {options}")
    assert not (tmp_path / "l.sqlite").exists()
