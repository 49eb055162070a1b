"""Terms, edits of the report file, and the ledger."""

import json
import shutil

import pyarrow.parquet
import pytest

from dpsketch_beam import Ledger
from dpsketch_beam.cli.main import run
from dpsketch_beam.reports import publishing
from dpsketch_beam.reports.grants import usual_variance
from dpsketch_beam.reports.night import load_report, read_standing
from tests.reports.exact import Exact, visits
from tests.reports.shop import HEAD, METRICS, day, index_of, metric

pytestmark = pytest.mark.usefixtures("no_noise")

END = "end = 2025-01-11"
DAYS = visits(20, countries=("NO", "SE", "DK"))
EXACT = Exact(DAYS)
WEB = metric("Web", "active", "3d", every="1d", where="device=web")


@pytest.fixture
def shop_with(new_shop):
    def make(privacy, metrics=METRICS):
        shop = new_shop("shop", HEAD.replace(END, privacy) + metrics)
        for at, events in DAYS.items():
            shop.write_day(at, events)
        return shop

    return make


def add(shop, text):
    shop.file.write_text(shop.file.read_text() + text)


def last_days(shop, name, key=None):
    return [index_of(row["window_end"]) - 1 for row in shop.rows(name) if row["key"] == key]


def delete_events(shop, days):
    for at in days:
        shutil.rmtree(shop.root / "events" / day(at))


def variances(shop):
    grants = read_standing(load_report(shop.file)).state.term.grants
    return [usual_variance(grant) for each in grants.values() for grant in each]


def test_each_term_has_its_own_epsilon_and_a_new_one_waits_for_the_next(shop_with):
    shop = shop_with('renew = "4d"').night(1)
    shop.edit("epsilon = 2.0", "epsilon = 0.1")
    shop.edit("[privacy]", 'id_means = "customer"\n[privacy]')
    for run_of in (shop.command("--dry-run").out, shop.night(2).err, shop.night(2).err):
        assert "waits for the next term, which starts on 2025-01-05" in " ".join(run_of.split())
    rows = shop.night(9).rows("Total")
    fields = ("term_start", "term_end", "epsilon", "epsilon_so_far", "delta_so_far")
    assert [tuple(map(row.get, fields)) for row in rows[3::3]] == [
        (day(0), day(4), 2.0, 2.0, 1e-6),
        (day(4), day(8), 0.1, 2.1, 2e-6),
        (day(8), day(12), 0.1, 2.2, 3e-6),
    ]
    assert "each customer (user)" in rows[-1]["guarantee"]
    assert "add up to epsilon 2.2 and delta 3e-06" in rows[-1]["guarantee"]
    assert len({row["report"] for row in rows}) == 1
    EXACT.check(shop.rows())


def test_terms_of_months_keep_to_the_day_on_which_they_began(new_shop):
    text = HEAD.replace(END, 'renew = "1mo"').replace("2025-01-01", "2025-01-31")
    shop = new_shop("shop", text.replace("events/{date}/*", "all") + METRICS)
    shop.write("all.csv", DAYS[0])
    starts = {row["term_start"] for row in shop.night(100).rows()}
    assert starts == {"2025-01-31", "2025-02-28", "2025-03-31"}


def test_the_reserve_pays_for_a_metric_from_days_that_are_read_again(shop_with):
    daily = metric("Daily", "active", "3d", every="1d", by="country")
    shop = shop_with(f'{END}\nreserve = 0.3\nnoise = "gaussian"', daily).night(4, "--prune")
    add(shop, WEB)
    told = "starts with the window that ends on 2025-01-06, and takes 21.9% of the term"
    assert told in " ".join(shop.command("--dry-run").out.split())
    assert told in shop.night(5).err
    assert last_days(shop.night(7), "Web") == [5, 6, 7]
    # It has half the share of the other metric, and half the keys.
    assert variances(shop)[1] == pytest.approx(variances(shop)[0])
    EXACT.check(shop.rows())
    add(shop, metric("More", "new", "1d"))
    assert "privacy.reserve has 8.1% left" in shop.refused("--through", day(8))


def test_a_metric_starts_once_its_days_are_whole_and_a_series_needs_them_all(shop_with):
    shop = shop_with(f"{END}\nreserve = 0.5").night(4, "--prune")
    delete_events(shop, range(4))
    add(shop, WEB + metric("Lifecycle", "lifecycle", "1d", by="country"))
    assert f"the window that ends on {day(6)}" in " ".join(shop.command("--dry-run").out.split())
    assert last_days(shop.night(7, "--prune"), "Web") == [6, 7]
    assert set(last_days(shop, "Lifecycle", "NO")) == {5, 6, 7}
    EXACT.check(shop.rows())
    add(shop, metric("New on the web", "new", "1d", where="device=web"))
    assert "event files are gone" in shop.refused("--through", day(8))


def test_a_metric_that_the_reserve_cannot_pay_for_starts_with_the_next_term(shop_with):
    shop = shop_with('renew = "6d"').night(2, "--prune")
    add(shop, WEB + metric("New on the web", "new", "1d", where="device=web"))
    assert shop.night(3, "--prune").err.count("waits for the next term") == 2
    delete_events(shop, range(4))
    assert last_days(shop.night(5, "--prune").night(7), "Web") == [6, 7]
    assert last_days(shop, "New on the web") == [6, 7]
    EXACT.check(shop.rows())


@pytest.mark.parametrize(
    ("privacy", "told"), [("assume_keys_per_id = 1", "is free"), ("reserve = 0.5", "takes")]
)
def test_a_new_key_knows_its_history_though_all_else_is_gone(shop_with, privacy, told):
    kinds = ("active", "new", "total", "retained", "lifecycle", "cohorts")
    metrics = "".join(metric(at, at, "1d", by="country", rollup=at != "cohorts") for at in kinds)
    shop = shop_with(f'renew = "7d"\n{privacy}', metrics).night(3, "--prune")
    delete_events(shop, range(4))
    earlier = shop.rows()
    shop.edit('"SE"', '"SE", "DK"')
    assert f"That starts at once, and {told}" in shop.night(4, "--prune").err
    later = shop.night(8).rows()[len(earlier) :]
    Exact(DAYS, ["NO", "SE"]).check(earlier)
    Exact(DAYS, ["NO", "SE", "DK"]).check(later)
    assert last_days(shop, "new", "DK") == last_days(shop, "total", "DK") == [4, 5, 6, 7, 8]


def test_a_key_that_is_taken_out_goes_with_the_term(shop_with):
    shop = shop_with('renew = "4d"').night(1)
    shop.edit(', "SE"', "")
    assert 'keys.country has lost ["SE"]. That waits' in shop.night(2).err
    assert last_days(shop.night(5), "New", "SE") == [0, 1, 2, 3]
    EXACT.check(shop.rows())


def test_a_removed_metric_stops_and_refunds_nothing_and_a_new_name_is_free(shop_with):
    shop, total = shop_with(END).night(1), metric("Total", "total", "1d")
    shop.edit(total, "")
    shop.edit('"New"', '"First seen"')
    assert 'metric "Total" stops' in shop.night(3).err
    assert (last_days(shop, "Total"), last_days(shop, "First seen", "NO")) == ([0, 1], [2, 3])
    EXACT.check(shop.rows())
    add(shop, total)
    assert "privacy.reserve is not set" in shop.refused("--through", day(4))


def test_a_report_that_has_ended_says_so_and_can_be_renewed(shop_with):
    weekly = "".join(metric(f"Weekly {at}", at, "1w") for at in ("active", "new", "total"))
    shop = shop_with(
        "end = 2025-01-15", METRICS + weekly + metric("Cohorts", "cohorts", "3d", periods=2)
    )
    for told in (shop.night(13).err, shop.command().err, shop.command("--dry-run").out):
        assert "This report has ended. Its last day was 2025-01-14" in told
    assert "has ended" in shop.results.with_name("dashboard.html").read_text()
    released = shop.night(13, "--prune").results.read_text()
    shop.edit("end = 2025-01-15", 'renew = "1mo"')
    (shop.root / "events").rename(shop.root / "held")
    for at in range(14, 20):
        shop.write_day(at, DAYS[at])
    assert "event files are gone" in shop.refused("--through", day(19))
    shutil.copytree(shop.root / "held", shop.root / "events", dirs_exist_ok=True)
    assert shop.night(19).results.read_text().startswith(released)
    assert last_days(shop, "Rolling") == list(range(2, 20))
    assert last_days(shop, "Cohorts")[-6:] == [16, 16, 16, 19, 19, 19]
    assert last_days(shop, "Weekly new") == last_days(shop, "Weekly active") == [4, 11, 13, 18]
    assert (shop.rows()[-1]["term_start"], shop.rows()[-1]["epsilon_so_far"]) == (day(14), 4)
    EXACT.check(shop.rows())


def test_under_renew_the_page_has_the_last_days_and_the_warehouse_all(shop_with, monkeypatch):
    monkeypatch.setattr(publishing, "DAYS_SHOWN", 3)
    shop = shop_with('renew = "1d"').night(1).night(4).night(4).night(6)
    assert last_days(shop, "Total") == [4, 5, 6]
    files = sorted(shop.root.glob("out/public/rows/*.parquet"))
    table = pyarrow.parquet.read_table(files[0].parent).to_pylist()
    assert (len(files), sum(row["metric"] == "Total" for row in table)) == (3, 7)
    assert table[-1]["epsilon_so_far"] == 14


def test_a_term_adds_epsilons_where_that_gives_less_noise(shop_with, new_shop):
    few = metric("New", "new", "1d", by="country")
    with_delta = shop_with(END, few).night(0)
    without = new_shop("pure", HEAD.replace("delta = 1e-6", "") + few)
    without.write_day(0, DAYS[0])
    assert variances(with_delta) == variances(without.night(0))


def test_the_ledger_is_charged_once_for_each_term_and_can_refuse_one(shop_with, capsys):
    shop = shop_with('renew = "3d"\nledger = "spent.sqlite"')
    ledger = Ledger(shop.root / "spent.sqlite")
    ledger.set_limit(4.5, 1e-4)
    shop.edit("epsilon = 2.0\ndelta = 1e-6", "epsilon = 2.0")
    shop.night(0).night(1)
    assert ledger.spent_per_id().epsilon == 2
    assert "privacy.ledger" in shop.night(9, status=2).err
    assert (last_days(shop, "Total"), ledger.spent_per_id().epsilon) == ([0, 1, 2, 3, 4, 5], 4)

    days = str(shop.raw / "days/all/*.sketch")
    estimate = ["estimate", days, "--window=all", "--protect=id", "--format=json"]
    assert run([*estimate, "--epsilon=1"]) == 2
    assert "spent.sqlite" in capsys.readouterr().err
    assert run([*estimate, "--epsilon=0.5"]) == 0
    assert json.loads(capsys.readouterr().out)["estimate"] > 0
    assert ledger.spent_per_id().epsilon == 4.5


def test_an_end_that_is_put_back_does_not_count_pruned_days_as_empty(shop_with):
    shop = shop_with(END).night(1)
    shop.edit(END, "end = 2025-01-05")
    shop.night(3, "--prune").edit("end = 2025-01-05", END)
    assert "privacy.reserve is not set" in shop.refused("--through", day(5))
    delete_events(shop, range(4))
    assert "event files are gone" in shop.refused("--through", day(5))


def test_keys_that_change_with_every_name_keep_their_own_counts(shop_with):
    kinds = ("total", "retained")
    metrics = "".join(metric(f"Old {at}", at, "1d", by="country") for at in kinds)
    shop = shop_with('renew = "5d"\nassume_keys_per_id = 1', metrics).night(1)
    shop.file.write_text(shop.file.read_text().replace("Old ", "").replace('"SE"', '"DK"'))
    assert last_days(shop.night(6), "total", "DK") == [2, 3, 4, 5, 6]
    assert last_days(shop, "total", "SE") == [2, 3, 4]
    EXACT.check(shop.rows())


def test_a_metric_whose_only_window_lacks_its_days_gets_no_row(shop_with):
    shop = shop_with('renew = "2d"\nend = 2025-01-06').night(3)
    delete_events(shop, range(4))
    add(shop, metric("Back on the web", "retained", "1d", where="device=web"))
    assert (shop.night(4).rows("Back on the web"), last_days(shop, "Total")[-1]) == ([], 4)
