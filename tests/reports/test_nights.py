"""What a night counts, and what it keeps."""

import json
import shutil
import subprocess
import sys

import pytest

from dpsketch_beam.cli.main import run
from dpsketch_beam.dashboard.page import write_page
from tests.reports.shop import HEAD, day, metric

pytestmark = pytest.mark.usefixtures("no_noise")


def in_norway(ids, at):
    return [(id, "NO", "web", at) for id in ids]


def test_each_count_and_its_row(shop):
    assert shop.night(3).out.startswith("Released 25 rows, through 2025-01-04.")
    assert shop.counts("Daily", "NO") == [10, 10, 10, 10]
    assert shop.counts("Daily", "SE") == [0, 0, 0, 0]
    assert shop.counts("Rolling") == [20, 20]
    assert shop.counts("New", "NO") == [10, 5, 5, 5]
    assert shop.counts("Total") == [10, 15, 20, 25]
    assert shop.counts("Retained") == [5, 5, 5]
    row = shop.rows("Rolling")[0]
    figures = ("estimate", "low", "high", "report")
    assert {name: row[name] for name in row if name not in figures} == {
        "term_start": "2025-01-01",
        "term_end": "2025-01-11",
        "epsilon_so_far": 2.0,
        "delta_so_far": 1e-6,
        "key": None,
        "window_start": "2025-01-01T00:00:00+00:00",
        "window_end": "2025-01-04T00:00:00+00:00",
        "epsilon": 2.0,
        "delta": 1e-6,
        "unit": "id",
        "title": "Shop",
        "metric": "Rolling",
        "metric_order": 2,
        "count": "active",
        "guarantee": "Differential privacy with epsilon 2 and delta 1e-06 protects each id, with "
        "all of its events. That covers every row of this report together, from 2025-01-01 to "
        "2025-01-10.",
        "by": {},
        "every": "1d",
    }
    assert {each["guarantee"] for each in shop.rows()} == {row["guarantee"]}


def test_key_columns_rollups_filters_and_reading_options(new_shop):
    text = HEAD.replace("[privacy]", 'where = "device!=bot"\ndelimiter = ";"\n[privacy]')
    text += 'device = ["web", 7.0]\n' + metric(
        "Both", "active", "1d", by=["device", "country"], rollup=True
    )
    text += metric("Country", "new", "1d", by="country", rollup=True) + metric(
        "All", "active", "1w"
    )
    shop = new_shop("shop", text.replace("2025-01-11", "2025-01-13"))
    people = [(1, "NO", "web"), (1, "SE", "7"), (2, "NO", "tv"), (3, "US", "web"), (4, "NO", "bot")]
    for at in range(5):
        shop.write_day(at, [(*person, at) for person in people])
    for path in shop.root.rglob("*.csv"):
        path.write_text(path.read_text().replace(",", ";"))
    rows = [row for row in shop.night(4).rows() if row["window_start"][:10] == day(0)]
    assert [(row["key"], round(row["estimate"])) for row in rows if row["estimate"]] == [
        *[("(all)", 1), ("7 / (all)", 1), ("7 / SE", 1), ("web / (all)", 1), ("web / NO", 1)],
        *[("(all)", 2), ("NO", 2), ("SE", 1)],  # A device that is not listed has no say here.
        (None, 3),
    ]
    assert rows[3]["by"] == {"device": "7", "country": "SE"}
    assert (rows[-1]["partial"], rows[-1]["window_end"][:10]) == (True, "2025-01-06")


def test_retention_compares_whole_windows(new_shop):
    text = HEAD.replace("2025-01-11", "2025-04-20").replace("events/{date}/*", "all")
    text += metric("Months", "retained", "1mo", by="country")
    shop = new_shop("shop", text + metric("Rolling", "retained", "35d", every="1mo"))
    shop.write(
        "all.csv", [(1, "NO", "", 12), (1, "NO", "", 30), (1, "NO", "", 31), (2, "NO", "", 89)]
    )
    assert shop.night(108).counts("Months", "NO") == [1, 0]
    assert shop.counts("Rolling") == [0]
    assert shop.rows("Rolling")[0]["window_start"][:10] == "2025-02-25"


def test_a_run_reads_only_what_is_new_or_changed_and_outlives_its_events(shop):
    assert "Read 30 events" in shop.night(2).err
    assert (shop.night(2).err, shop.night(1).out[:14]) == ("", "No row is due.")
    shutil.rmtree(shop.root / "events" / day(1))
    assert f"Read 10 events in the files of {day(3)}." in shop.night(3).err
    assert shop.counts("Rolling") == [20, 20]


def test_late_and_withdrawn_events_reach_later_rows_only(shop):
    released = shop.night(1).results.read_text()
    shop.write_day(1, in_norway(range(5, 12), 1))  # 12 to 14 are withdrawn.
    shop.write_day(2, in_norway([50], 2) + in_norway([60, 61], 0) + in_norway([70], 3))
    assert "whose rows are released and final" in shop.night(2).err
    assert shop.night(3).results.read_text().startswith(released)
    assert shop.counts("Daily", "NO") == [10, 10, 1, 11]
    assert shop.counts("Rolling") == [12 + 3, 7 + 1 + 11]
    assert shop.counts("New", "NO") == [10, 5, 3, 11]
    assert shop.counts("Total") == [10, 15, 18, 29]


def test_a_day_can_wait_for_the_next_days_files(shop):
    shop.edit("[privacy]", 'timezone = "Pacific/Kiritimati"\nwait_days = 1\n[privacy]')
    shop.edit("start = 2025-01-01", "start = 2025-01-02")  # There, noon in UTC is the next day.
    shop.write_day(2, in_norway([101, 102], 0))
    assert not shop.night(1).results.exists()
    # Ten are in the files of the date before the report's first, and two in the next date's.
    assert shop.night(2).counts("Daily", "NO") == [12]


def test_a_bound_holds_over_all_of_a_days_files(new_shop):
    text = HEAD.replace("[keys]", "max_keys_per_id = 1\n[keys]")
    text += metric("Daily", "active", "1d", by="country")
    shop = new_shop("shop", text + metric("Rolling", "active", "2d", every="1d", by="country"))
    shop.write_day(0, in_norway(range(40), 0))
    shop.write_day(1, [(id, "SE", "web", 0) for id in range(40)])
    norway, sweden = (shop.night(1).counts("Daily", key)[0] for key in ("NO", "SE"))
    assert norway + sweden == 40
    assert 0 < norway < 40
    # Two days may hold both keys anyway, so nothing is dropped for that metric.
    assert shop.counts("Rolling", "NO") == shop.counts("Rolling", "SE") == [40]
    assert {(row["metric"], "sampled" in row) for row in shop.rows()} == {
        ("Daily", True),
        ("Rolling", False),
    }


def test_every_row_states_an_assumption_that_any_metric_needs(shop):
    shop.edit("[keys]", "assume_keys_per_id = 1\n[keys]")
    (statement,) = {row["guarantee"] for row in shop.night(2).rows()}
    assert "only if no id has more than 1 key (a value of country) in all" in statement


def test_a_day_that_was_called_empty_can_still_come_late(shop):
    events = shop.root / "events" / day(1)
    events.rename(shop.root / "held")
    shop.night(1, "--empty-day", day(1)).night(1)
    (shop.root / "held").rename(events)
    assert shop.night(2).counts("Daily", "NO") == [10, 0, 10]
    assert shop.counts("Rolling") == [20]


def test_a_day_with_no_counted_event_is_pointed_out(shop):
    shop.edit("[privacy]", 'where = "device=Web"\n[privacy]')
    assert f"Warning: no event counts on {day(0)}" in shop.night(0).err


def test_so_are_days_that_one_set_of_files_lacks_or_has_lost(shop):
    shop.edit("{date}", "*")
    assert "Warning" not in shop.night(4).err
    assert f"Warning: no event counts on {day(5)}." in shop.night(5).err
    shutil.rmtree(shop.root / "events" / day(4))
    assert f"Warning: no event counts on {day(4)}." in shop.night(5).err


def test_pruning_keeps_just_what_later_rows_need(shop):
    shop.night(3, "--prune")
    kept = [(path.parent.name, path.name[:10]) for path in shop.raw.glob("days/*/*")]
    assert sorted(kept) == [("all", day(2)), ("all", day(3))]
    shop.write_day(0, in_norway([99], 0))
    shop.night(3, "--prune").night(4, "--prune")
    assert (shop.counts("Rolling")[-1], shop.counts("Total")[-1]) == (20, 31)


def test_the_public_files_follow_the_record(shop, tmp_path):
    whole = shop.night(2).night(4).results.read_text()
    shop.results.write_text(whole[:500])
    assert shop.night(4).results.read_text() == whole
    shop.edit('"Shop"', '"</script> 100%s"')
    rows = shop.night(4).rows()
    assert rows == [json.loads(line) | {"title": "</script> 100%s"} for line in whole.splitlines()]

    write_page([shop.results], tmp_path / "page.html")
    assert (
        shop.results.with_name("dashboard.html").read_text() == (tmp_path / "page.html").read_text()
    )
    assert shop.raw.stat().st_mode & 0o077 == 0


def test_stored_days_are_ordinary_sketch_files(shop, capsys):
    days = str(shop.night(4).raw / "days/by-country/*.sketch")
    assert run(["estimate", days, "--window=all", "--epsilon=1", "--keys=NO", "--format=json"]) == 0
    assert round(json.loads(capsys.readouterr().out)["estimate"]) == 30


def test_a_dry_run_reads_no_events_and_foretells_the_intervals(new_shop):
    shop = new_shop("shop")
    shop.edit("epsilon = 2.0", "epsilon = 0.2")
    before = shop.files()
    lines = shop.command("--dry-run").out.replace(",", "").splitlines()
    assert (shop.files(), "epsilon 0.2" in lines[0]) == (before, True)
    foretold = {line.split()[0]: int(line.split()[-3]) for line in lines[4:9]}
    for at in range(10):
        shop.write_day(at, in_norway(range(1000 * at, 1000 * at + 2000), at))
    shop.night(9)
    for name, error in foretold.items():
        reaches = [row["high"] - row["estimate"] for row in shop.rows(name) if row["estimate"]]
        assert sum(reaches) / len(reaches) == pytest.approx(error, rel=0.1)


def test_a_night_does_not_import_beam(shop):
    program = (
        "import sys; from dpsketch_beam.cli.main import run; "
        f"sys.exit(run(['report', {str(shop.file)!r}, '--through=2025-01-02']) "
        "or 'apache_beam' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
