"""A year of nights against one leap, and against the exact counts."""

import collections
import random
import shutil
from unittest import mock

import pytest

from dpsketch_beam.accounts.journal import Journal
from tests.reports.shop import HEAD, day, exact_count, index_of, metric
from tests.tolerances import assert_chance_at_least

YEAR = HEAD.replace("2025-01-11", "2026-01-01") + "".join(
    [
        metric("Daily", "active", "1d", by=["country"]),
        metric("Monthly", "active", "28d", every="1w", by=["country"], rollup=True),
        metric("New", "new", "1w", by=["country"]),
        metric("Total", "total", "1w", by=["country"]),
        metric("Retained", "retained", "1w", by=["country"]),
    ]
)
MISSING, EMPTY, KILLED, BACKFILLED, BACKFILL_NIGHT = 40, 90, 130, 199, 210


def year_of_users(a_day):
    chance = random.Random(1)
    users = [
        chance.sample(range(at * a_day // 8, (at + 40) * a_day // 8), a_day) for at in range(365)
    ]
    return [[(id, "NO" if id % 3 else "SE") for id in ids] for ids in users]


def events(at, pairs):
    return [(id, country, "web", at) for id, country in pairs]


@pytest.mark.usefixtures("no_noise")
def test_nights_with_every_mishap_give_the_rows_of_one_leap(new_shop, monkeypatch):
    users, nightly, leap = year_of_users(8), new_shop("nightly", YEAR), new_shop("leap", YEAR)
    users[EMPTY], backfill = [], [(id, "NO") for id in range(9000, 9004)]
    for at in set(range(365)) - {MISSING, EMPTY}:
        nightly.write_day(at, events(at, users[at]))

    for at in (0, 1, 1, 2, 3, 4, 5, 30, 39, 39):
        nightly.night(at)
    assert f"events/{day(MISSING)}/*.csv" in nightly.refused("--through", day(MISSING + 1))
    nightly.write_day(MISSING, events(MISSING, users[MISSING]))
    nightly.night(MISSING + 1).night(EMPTY, "--empty-day", day(EMPTY), "--prune")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", mock.Mock(side_effect=KeyboardInterrupt))
        nightly.night(KILLED, status=130)
    nightly.night(KILLED).night(BACKFILL_NIGHT - 1)
    nightly.write_day(BACKFILLED, events(BACKFILLED, backfill), "late.csv")
    for at in (BACKFILL_NIGHT, 250, 300, 363, 364, 364):
        nightly.night(at, "--prune")

    shutil.copytree(nightly.root / "events", leap.root / "events")
    leap.night(364, "--empty-day", day(EMPTY))
    complete = [pairs + backfill * (at == BACKFILLED) for at, pairs in enumerate(users)]
    differing = collections.Counter()
    for ours, leapt in zip(nightly.rows(), leap.rows(), strict=True):
        assert round(leapt["estimate"]) == exact_count(leapt, complete)
        last = index_of(ours["window_end"]) - 1
        if BACKFILLED <= last < BACKFILL_NIGHT:  # These rows were final before the backfill came.
            assert round(ours["estimate"]) == exact_count(ours, users)
        elif (ours["metric"], ours["key"], last) == ("New", "NO", 214):  # The next Sunday.
            assert round(ours["estimate"]) == exact_count(ours, users) + len(backfill)
        else:
            assert ours | {"report": ""} == leapt | {"report": ""}
        differing[ours["metric"]] += round(ours["estimate"]) != round(leapt["estimate"])
    assert differing == {"Daily": 1, "Monthly": 4, "New": 2, "Total": 2, "Retained": 0}
    assert not list(nightly.raw.rglob("*.sketch"))


def test_intervals_cover_the_exact_counts_with_noise_and_small_sketches(new_shop):
    users = year_of_users(120)
    shop = new_shop("shop", "buckets = 4096\n" + YEAR.replace("events/{date}/*", "all"))
    shop.edit("epsilon = 2.0", "epsilon = 20.0")
    shop.write("all.csv", [event for at, pairs in enumerate(users) for event in events(at, pairs)])
    covered = collections.defaultdict(list)
    for row in shop.night(100).night(101).night(364).rows():
        covered[row["metric"]].append(row["low"] <= exact_count(row, users) <= row["high"])
    # Running totals share most of their errors, so theirs are no independent trials.
    del covered["Total"]
    for hits in [*covered.values(), [hit for each in covered.values() for hit in each]]:
        assert_chance_at_least(sum(hits), len(hits), 0.93)


def test_running_totals_cover_from_key_to_key(new_shop):
    keys = [f"k{at}" for at in range(500)]
    text = HEAD.replace('["NO", "SE"]', str(keys)).replace("events/{date}/*", "all")
    shop = new_shop("shop", text + metric("Total", "total", "1d", by="country"))
    shop.edit("[keys]", "assume_keys_per_id = 1\n[keys]")
    ids = range(40 * len(keys))
    shop.write("all.csv", [(id, keys[id // 40], "web", id % 2) for id in ids])
    last = shop.night(0).night(2).rows()[-len(keys) :]
    assert_chance_at_least(sum(row["low"] <= 40 <= row["high"] for row in last), len(keys), 0.93)
