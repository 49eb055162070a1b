"""Each bad input names its field and the mend, and changes no file."""

import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.reports.shop import METRICS, day, metric, ratio

THROUGH = ("--through", day(1))
TOTAL = metric("Total", "total", "1d")
BOTH = metric("Both", "active", "1d", by=["country", "device"])


@pytest.mark.parametrize(
    ("old", "new", "field", "mend"),
    [
        ("epsilon", "epsilom", "privacy.epsilom is not a field", "Did you mean epsilon?"),
        ("[events]", "[event]", "event is not a field", "Did you mean events?"),
        ("title", "colour", "colour is not a field", "Choose from: title, folder"),
        ("share", "shares", 'metric "Rolling": shares', "Did you mean share?"),
        ("delta =", "timezone =", "privacy.timezone", "Move it under [events]"),
        ('id = "user"', "", "events.id is missing", 'id = "user"'),
        ('id = "user"', "id = 3", "events.id", "in quotes"),
        ('"user"', '"usr"', "'usr'", "user"),
        ('by = ["country"]', 'by = ["countri"]', 'metric "Daily": by', "Did you mean country?"),
        ('by = ["country"]', 'by = ["country", "country"]', '"Daily": by', "Name each once"),
        ("[keys]", '[keys]\ndevice = ["web"]', "keys.device", "events.where"),
        ('["NO", "SE"]', '"NO,SE"', "keys.country", '["NO", "SE"]'),
        ('["NO", "SE"]', "[]", "keys.country", '["NO", "SE"]'),
        ('"1d"', '"6h"', 'metric "Daily": window', "Give whole days"),
        ('"1d"', '"0d"', 'metric "Daily": window', "Give whole days"),
        ('"1d"', '"1w"', 'metric "Daily": window', "Shorten it"),
        ('"3d"', '"28d"', 'metric "Rolling": window', "Shorten it"),
        ('"3d"', '"1mo"', 'metric "Rolling": every', "Give the window in days"),
        ('every = "1d"', 'every = "5d"', 'metric "Rolling": every', "at least as long"),
        ('"retained"\nwindow = "1d"', '"retained"\nwindow = "1w"', '"Retained": window', "two"),
        ('"new"', '"new"\nevery = "2d"', 'metric "New": every', "Leave it out"),
        ('"total"', '"totals"', 'metric "Total": count', "Did you mean total?"),
        ('"total"', '"total"\nrollup = true', 'metric "Total": rollup', "Give by"),
        ('"New"', '"Daily"', 'metric "Daily": name', "Rename"),
        ("share = 2", "share = 0", 'metric "Rolling": share', "above 0"),
        (METRICS, "", "metric", "[[metric]]"),
        ("2.0", '"2"', "privacy.epsilon", "positive number"),
        ("1e-6", "1", "privacy.delta", "below 1"),
        ("2025-01-11", "2024-01-11", "privacy.end", "after privacy.start"),
        ("2025-01-11", "2999-01-11", "privacy.end", "3,660 days"),
        ("2025-01-01", "2025-01-01T06:00:00", "privacy.start", "with no time"),
        ("[keys]", "max_keys_per_id = 1\nassume_keys_per_id = 1\n[keys]", "max_keys", "Give one"),
        ("[keys]", 'max_keys_per_id = "auto"\n[keys]', "privacy.max_keys_per_id", "whole number"),
        ("[privacy]", 'timezone = "Oslo"\n[privacy]', "events.timezone", "IANA"),
        ("[privacy]", 'date_order = "ymd"\n[privacy]', "events.date_order", "dmy, mdy"),
        ("[privacy]", 'where = "a>3"\n[privacy]', "events.where", "column=a,b"),
        ("{date}", "{day}", "events.files", "Write {date}"),
        ("{date}", "{date:%Y-%m}", "events.files", "whole {date}"),
        ('"out"', '"ftp://host/out"', "folder", "s3:// and gs://"),
        ("end = 2025-01-11", "", "privacy.end is missing", 'renew = "12mo"'),
        ("[keys]", 'renew = "1y"\n[keys]', "privacy.renew", "Give whole days"),
        ("[keys]", 'renew = "999mo"\n[keys]', "privacy.renew", "3,660 days"),
        ("[keys]", "reserve = 1\n[keys]", "privacy.reserve", "below 1"),
        ("delta = 1e-6", 'noise = "shared"', "privacy.noise", "Add delta"),
        ("[privacy]", 'new_files = "append"\n[privacy]', "events.new_files", "replace, add"),
        ("[privacy]", "history_from = 2025-02-01\n[privacy]", "events.history_from", "before"),
        ("[privacy]", 'ready = "done"\n[privacy]', "events.ready", "whole {date}"),
        ("[privacy]", "look_back_days = 0\n[privacy]", "events.look_back_days", "from 1"),
        ('"new"', '"new"\namong = "a=b"', 'metric "New": among', "Leave it out"),
        ('"new"', '"new"\nperiods = 3', 'metric "New": periods', "for cohorts"),
        ('"new"', '"new"\nwhere = "a>3"', 'metric "New": where', "column=a,b"),
        ('"new"', '"cohorts"\nperiods = 0', 'metric "New": periods', "from 1"),
        ('"total"', '"ratio"\nof = "New"\nto = "Daily"', '"Total": window', "Leave it out"),
        (TOTAL, ratio("Neww", "Daily"), 'metric "Share": of', "Did you mean New?"),
        (TOTAL, ratio("Rolling", "Daily"), 'metric "Share": to', "same by"),
        (TOTAL, ratio("New", "Share"), 'metric "Share": to', "Name a metric that counts"),
        ('by = ["country"]', 'by = ["device"]', '"Daily": by', "privacy.max_keys_per_id"),
        (
            '"SE"]',
            f"{', '.join(map(str, range(4000)))}]\ndevice = {[*range(4000)]}\n{BOTH}",
            "by",
            "Narrow",
        ),
        ("title", "buckets = 3\ntitle", "buckets", "from 16"),
        ('"Shop"', "“Shop”", "line 1", "straight quotes"),
    ],
    ids=lambda text: text[:24],
)
def test_a_bad_report_file(shop, old, new, field, mend):
    shop.edit(old, new)
    message = shop.refused(*THROUGH)
    assert field in message
    assert mend in message


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["--through", "2025-01-11"], "privacy.end (2025-01-11) is the first day that it leaves"),
        (["--through", "2024-12-31"], "before privacy.start. Give 2025-01-01 or later"),
        (["--through", "01/02/2025"], "--through must be a date"),
        ([*THROUGH, "--empty-day", day(2)], "--empty-day 2025-01-03 is outside this run"),
        (["--dry-run", "--prune"], "Leave out"),
        ([], "Nor are there any for 2025-01-07, 2025-01-08"),
    ],
)
def test_bad_arguments(shop, arguments, told):
    assert told in shop.refused(*arguments)


def test_a_day_that_is_not_over_is_not_released(shop):
    shop.edit("start = 2025-01-01\nend = 2025-01-11", "start = 2900-01-01\nend = 2900-01-11")
    assert "is not over yet in UTC" in shop.refused("--through", "2900-01-02")


def test_a_folder_with_someone_elses_raw_files_is_left_alone(shop):
    shop.write("out/raw/days/mine.csv", [])
    assert "a folder of its own" in shop.refused(*THROUGH)


def test_files_without_dates_need_through(shop):
    shop.edit("{date}", "*")
    assert "Give --through" in shop.refused()


def test_a_day_is_missing_if_its_folder_has_no_finished_file_or_one_path_has_none(shop):
    (shop.root / "events" / day(1) / "a.csv").rename(shop.root / "events" / day(1) / "_SUCCESS")
    shop.edit("/*.csv", "")
    assert f"--empty-day {day(1)}" in shop.refused(*THROUGH)
    shop.edit('"events/{date}"', '["events/{date}", "app/{date:%Y/%m/%d}.csv"]')
    assert "app/2025/01/01.csv" in shop.refused("--through", day(0))


def test_edits_after_a_release_are_refused_by_their_field(shop):
    original = shop.night(0).file.read_text()
    edits = [
        ("2.0", "3.0", "privacy.epsilon has changed from 2.0 to 3.0"),
        ("delta = 1e-6", "", "privacy.delta has changed from 1e-06 to nothing"),
        ("2025-01-11", "2025-02-11", "privacy.end"),
        ("2025-01-01", "2025-01-02", "privacy.start"),
        ("[keys]", "assume_keys_per_id = 1\n[keys]", "privacy.assume_keys_per_id"),
        ('"SE"', '"DK"', 'keys.country has gained ["DK"] and lost ["SE"]'),
        ('"user"', '"device"', "events.id"),
        ("[privacy]", 'where = "device=web"\n[privacy]', "events.where"),
        ("[privacy]", 'timezone = "Europe/Oslo"\n[privacy]', "events.timezone"),
        ("[privacy]", "verbatim_ids = true\n[privacy]", "events.verbatim_ids"),
        ("title", "buckets = 4096\ntitle", "buckets"),
        ("share = 2", "share = 3", 'metric "Rolling": share'),
        ('"3d"', '"4d"', 'metric "Rolling": window'),
        ('"total"', '"active"', 'metric "Total": count'),
        ('by = ["country"]', "", 'metric "Daily": by'),
        ('by = ["country"]', 'by = ["country"]\nrollup = true', 'metric "Daily": rollup'),
        (METRICS, METRICS + metric("More", "new", "1d"), 'metric "More" is new'),
        ('"total"', '"total"\nwhere = "device=web"', 'metric "Total": where'),
        ("[privacy]", "history_from = 2024-12-01\n[privacy]", "events.history_from"),
        ('"out"', '"elsewhere"', "folder has changed"),
    ]
    for old, new, told in edits:
        shop.file.write_text(original)
        shop.edit(old, new)
        for message in (shop.refused(*THROUGH), shop.refused("--dry-run")):
            assert told in message
            assert "Put it back" in message


@pytest.mark.usefixtures("no_noise")
def test_edits_that_change_no_meaning_are_taken(shop):
    shop.night(0)
    (shop.root / "events").rename(shop.root / "moved [1]")
    shutil.move(shop.root / "out", shop.root / "kept")
    shop.results = shop.root / "kept/public/results.jsonl"
    first = metric("Daily", "active", "1d", by=["country"])
    for edit in [("events/", "moved*/"), ('"out"', '"kept"'), ('"NO", "SE"', '"SE", "NO"')]:
        shop.edit(*edit)
    shop.edit('"New"', '" New\u00a0"')
    shop.edit(first, "")
    shop.file.write_text(shop.file.read_text() + first, "utf-16")
    assert shop.night(1).counts("Total") == [10, 15]
    assert {row["metric_order"] for row in shop.rows("Daily")} == {5}


@pytest.mark.usefixtures("no_noise")
def test_anything_may_change_before_the_first_release(shop):
    shop.edit("[privacy]", "wait_days = 1\n[privacy]")
    shop.night(0).edit('"user"', '"device"')
    assert shop.night(1).counts("Daily", "NO") == [1]


def write_parquet_day(shop, at, **columns):
    row = {"user": ["u1"], "country": ["NO"], "device": ["web"], "seen": [day(at)]} | columns
    (folder := shop.root / "events" / day(at)).mkdir(parents=True)
    pq.write_table(pa.table(row), folder / "a.csv")  # Its first bytes tell its format.


def test_a_day_whose_ids_are_bytes_does_not_join_days_of_text(new_shop):
    shop = new_shop("shop")
    write_parquet_day(shop, 0)
    write_parquet_day(shop, 1, user=pa.array([bytes(16)], pa.binary(16)))
    assert "would count twice" in shop.night(0).refused("--through", day(1))


def test_a_boolean_key_listed_in_another_spelling_is_refused(new_shop):
    shop = new_shop("shop")
    shop.edit('"NO"', '"True"')
    write_parquet_day(shop, 0, country=[True])
    assert "List it as true" in shop.refused("--through", day(0))
