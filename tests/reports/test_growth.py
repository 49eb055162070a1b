"""Filters, rates, lifecycles, cohorts, ratios and unlisted keys, against exact sets."""

import pytest

from dpsketch_beam import events
from tests.reports.exact import Exact, visits
from tests.reports.shop import HEAD, day, metric, ratio

LARGE = HEAD.replace("epsilon = 2.0", "epsilon = 500.0")
BY = {"by": "country", "rollup": True}
GROWTH = (
    metric("Web", "active", "1d", where="device=web", **BY)
    + metric("Both", "active", "2d", every="1d", where="device=web", among="device=app", **BY)
    + metric("Retained", "retained", "2d", every="1d", **BY)
    + metric("Apart", "retained", "3d", every="2d")
    + metric("Back", "retained", "1d", where="device=web", among="device=app")
    + metric("Lifecycle", "lifecycle", "1d", **BY)
    + metric("New", "new", "1d", **BY)
    + metric("Cohorts", "cohorts", "1d", periods=3, **BY)
    + metric("From the app", "cohorts", "2d", periods=2, where="device=web", among="device=app")
)


def shop_with(new_shop, text, days):
    shop = new_shop("shop", text)
    for at, of_day in days.items():
        shop.write_day(at, of_day)
    return shop


@pytest.mark.usefixtures("no_noise")
@pytest.mark.parametrize("history", [0, 7])
def test_every_kind_is_exact_through_terms_and_pruning(new_shop, history):
    days = visits(12, 30, ("NO", "SE", "US"), first=-history)
    text = LARGE.replace("end = 2025-01-11", 'renew = "5d"')
    text = text.replace("[privacy]", f"history_from = {day(-history)}\n[privacy]")
    shop = shop_with(new_shop, text + GROWTH, days)
    for at in (0, 1, 4, 5, 11):
        shop.night(at, "--prune")
    rows = Exact(days, ["NO", "SE"]).check(shop.rows())
    assert (rows["Lifecycle"], rows["Cohorts"]) == (12 * 4 * 3, (1 + 2 + 3 + 9 * 4) * 3)
    assert rows["Retained"] == 3 * (12 if history else 9)
    assert all(rows[name] for name in ("Web", "Both", "Apart", "Back", "From the app"))
    assert all("rate" in row for row in shop.rows("Retained"))


def test_metrics_that_need_the_same_count_show_the_same_noisy_value(new_shop):
    text = (
        HEAD.replace("country", "#")
        + metric("Active", "active", "1d")
        + metric("Retained", "retained", "1d")
    )
    text += metric("New", "new", "1d") + metric("Lifecycle", "lifecycle", "1d")
    text += metric("Cohorts", "cohorts", "1d")
    shop = shop_with(new_shop, text + ratio("New", "Active"), visits(3, 2000)).night(1).night(2)
    _, before, active = (row["estimate"] for row in shop.rows("Active"))
    parts = {row["part"]: row.get("unclamped", row["estimate"]) for row in shop.rows("Lifecycle")}
    retained, new = shop.rows("Retained")[-1], shop.rows("New")[-1]["estimate"]
    assert (parts["new"], parts["retained"]) == (new, retained["estimate"])
    assert parts["new"] + parts["retained"] + parts["resurrected"] == pytest.approx(active, abs=0.1)
    assert parts["retained"] + parts["churned"] == pytest.approx(before, abs=0.1)
    assert retained["rate"] == pytest.approx(retained["estimate"] / before, abs=1e-3)
    assert shop.rows("Share")[-1]["estimate"] == pytest.approx(new / active, abs=1e-3)
    assert shop.rows("Cohorts")[-1]["cohort_size"] == pytest.approx(new, abs=0.1)


@pytest.mark.usefixtures("no_noise")
def test_a_ratio_has_rows_where_both_windows_end_and_spends_nothing(new_shop):
    days, text = visits(10, 300), LARGE + metric("Daily", "active", "1d", by="country")
    text += metric("Weekly", "active", "7d", every="1d")
    shop = shop_with(new_shop, text, days)
    plan = shop.command("--dry-run").out
    shop.file.write_text(text + ratio("Daily", "Weekly"))
    assert {*shop.command("--dry-run").out.split()} >= {*plan.split()}
    rows, exact = shop.night(9).rows("Share"), Exact(days)
    assert [row["window_start"][:10] for row in rows[::2]] == [day(at) for at in range(6, 10)]
    share = len(exact.ids(rows[-1], 9, 10)) / len(exact.ids(shop.rows("Weekly")[0], 3, 10))
    assert rows[-1]["low"] < share == pytest.approx(rows[-1]["estimate"], abs=0.002)
    assert (rows[-1]["key"], rows[-1]["of"], rows[-1]["to"]) == ("SE", "Daily", "Weekly")


@pytest.mark.usefixtures("no_noise")
def test_a_rate_of_what_may_be_nobody_knows_nothing(shop):
    shop.file.write_text(shop.file.read_text() + ratio("New", "Daily"))
    rate, share = shop.night(2).rows("Retained")[-1], shop.rows("Share")[-1]
    assert ("rate" in rate, rate["rate_low"], rate["rate_high"]) == (False, 0, 1)
    assert (share["estimate"], share["low"], share["high"]) == (None, 0, None)


@pytest.mark.usefixtures("no_noise")
def test_a_late_id_joins_the_next_cohort_and_a_withdrawn_one_stays_in_its_own(new_shop):
    shop = new_shop("shop", LARGE.replace("country", "#") + metric("Cohorts", "cohorts", "1d"))
    shop.write_day(0, [(id, "NO", "web", 0) for id in range(10)])
    shop.night(0).write_day(0, [(id, "NO", "web", 0) for id in range(5, 13)])
    shop.write_day(1, [(0, "NO", "web", 1), (20, "NO", "web", 1)])
    rows = [(round(at["estimate"]), round(at["cohort_size"])) for at in shop.night(1).rows()]
    assert rows == [(10, 10), (1, 10), (4, 4)]


def test_a_night_reads_its_files_once_for_all_filters(new_shop, monkeypatch):
    shop, read, sources = shop_with(new_shop, HEAD + GROWTH, visits(1)), events.read_events, []
    monkeypatch.setattr(events, "read_events", lambda *at: sources.append(at[0]) or read(*at))
    shop.night(0)
    assert len(sources) == 1


@pytest.mark.usefixtures("no_noise")
def test_a_bound_is_sampled_once_for_all_filters(new_shop):
    text = LARGE.replace("[keys]", "max_keys_per_id = 1\n[keys]")
    text += metric("Web", "active", "1d", by="country", where="device=web")
    shop = new_shop("shop", text + metric("App", "active", "1d", by="country", where="device=app"))
    places = [("NO", "web"), ("SE", "app"), ("US", "web")]
    shop.write_day(0, [(id, *place, 0) for id in range(100) for place in places])
    (norway,), (sweden,) = shop.night(0).counts("Web", "NO"), shop.counts("App", "SE")
    assert (norway + sweden, min(norway, sweden) > 0) == (100, True)


def test_keys_that_nobody_listed_show_past_a_threshold_and_leave_no_trace_below_it(new_shop):
    text = HEAD.replace('country = ["NO", "SE"]', "").replace("[keys]", "max_keys_per_id = 1")
    text = text.replace("1e-6", "1e-10") + metric("Daily", "active", "1d", **BY)
    shop = new_shop("shop", text)
    assert "shows the keys that have about" in shop.command("--dry-run").out
    shop.write_day(0, [(id, "NO", "web", 0) for id in range(2000)] + [(-1, "Atlantis", "web", 0)])
    shop.write_day(1, [(-1, "Atlantis", "web", 1)])
    assert [row["key"] for row in shop.night(0).night(1).rows()] == ["(all)", "NO"]
    public = [path for path in shop.root.glob("out/public/**/*") if path.is_file()]
    assert not any(b"Atlantis" in path.read_bytes() for path in public)


def test_a_row_that_was_raised_to_zero_keeps_its_value(new_shop):
    keys = str([f"k{at}" for at in range(200)])
    text = HEAD.replace('["NO", "SE"]', keys) + metric("New", "new", "1d", by="country")
    rows = shop_with(new_shop, text, visits(1)).night(0).rows()
    # About half of 200 empty keys fall below 0. That none or all do has a chance under 1e-50.
    assert 0 < sum("unclamped" in row for row in rows) < 200
    assert all(row["unclamped"] < row["estimate"] == 0 for row in rows if "unclamped" in row)
