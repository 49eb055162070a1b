"""A report that an earlier release began goes on. If this fails, mend the library."""

import json
import shutil
from pathlib import Path

import pytest

from dpsketch_beam.reports.night import load_report, read_standing
from tests.reports.exact import Exact
from tests.reports.shop import day

pytestmark = pytest.mark.usefixtures("no_noise")

FIXTURES = Path(__file__).parents[1] / "fixtures"
DAYS = {
    at: [(id, ("NO", "SE", "DK")[id % 3], "web", at) for id in range(50 * at, 50 * at + 100)]
    for at in range(13)
}


@pytest.fixture
def stored(new_shop):
    def copy(name):
        shop = new_shop("shop")
        shutil.copytree(FIXTURES / name, shop.root, dirs_exist_ok=True)
        return shop

    return copy


def write_days(shop, days):
    for at in days:
        shop.write_day(at, DAYS[at])


def test_a_pruned_version_1_folder_goes_on(stored):
    shop = stored("report-v1")
    released = shop.results.read_text()
    shop.results.unlink()
    # Users 100 to 119 are stored for this day in Norway. Each must keep just one country.
    events = [(id, "NO", "web", 3) for id in range(15, 25)]
    shop.write_day(3, events + [(id, "SE", "web", 3) for id in range(100, 120)])
    assert shop.night(3).results.read_text().startswith(released)
    assert shop.counts("Daily", "NO")[3] + shop.counts("Daily", "SE")[3] == 30
    assert shop.counts("Rolling") == [20, 40]
    assert shop.counts("New", "NO") == [10, 5, 5, 25]
    assert shop.counts("Total") == [10, 15, 20, 45]
    assert shop.counts("Retained", "NO") == [5, 5, 5]


def test_a_version_1_folder_keeps_its_noise_and_can_be_given_renew(stored):
    shop = stored("report-v1-noisy")
    released = shop.results.read_text()
    assert "Rows are released through 2025-01-06" in shop.command("--dry-run").out
    assert shop.night(5).results.read_text() == released
    grants = read_standing(load_report(shop.file)).state.term.grants.values()
    planned = sorted([grant.noise.mechanism, grant.noise.scale] for (grant,) in grants)
    assert planned == json.loads((shop.root / "noise.json").read_text())
    # Version 0.2.0 refuses a release of a newer version.
    assert json.loads((shop.raw / "releases/00003.json").read_text()) == {"version": 2}

    shop.edit("end = 2025-01-11", 'renew = "1mo"')
    write_days(shop, range(6, 13))
    assert shop.night(7, "--prune").night(12).results.read_text().startswith(released)
    later = shop.rows()[released.count("\n") :]
    assert {(row["term_start"], row["epsilon_so_far"]) for row in later} == {
        (day(0), 2),
        (day(10), 4),
    }
    # The first term's totals and the next rate rest on noise that the earlier version drew.
    exact = [row for row in later if row["term_start"] > day(0) or "running" not in row]
    assert len(Exact(DAYS, ["NO", "SE"]).check(exact, off_by=1.2)) == 6


def test_a_version_1_folder_gains_a_key_only_with_the_files_of_its_history(stored):
    shop = stored("report-v1-noisy")
    shop.edit('"SE"', '"SE", "DK"')
    write_days(shop, [6])
    assert "would take its old ids for new ones" in shop.refused("--through", day(6))
    write_days(shop, range(6))
    shop.edit("[privacy]", 'new_files = "replace"\n[privacy]')
    denmark = [row for row in shop.night(6).rows() if row["key"] == "DK"]
    assert [row["metric"] for row in denmark] == ["Daily", "New", "Every other day"]
    Exact(DAYS).check(denmark)


def test_a_late_file_joins_a_date_of_a_version_1_folder(stored):
    shop = stored("report-v1-noisy")
    shop.write_day(5, [(9999, "NO", "web", 5)], "late.csv")
    write_days(shop, [6])
    assert "were added to what it stored" in shop.night(6).err
    assert shop.counts("Rolling")[-1] == 200 + 1


def test_a_changed_figure_is_noticed_in_a_record_with_no_crc(stored):
    shop = stored("report-v1")
    path = shop.raw / "releases/00002.json"
    path.write_text(path.read_text().replace("15.0,", "16.0,"))
    assert "00002.json is damaged" in shop.night(3, status=2).err


@pytest.mark.parametrize(
    ("lost", "mend"),
    [
        ("releases/00001.json", "00001.json is missing"),
        ("releases/00002.json", "is missing, and a release needs it"),
        ("sources.json", "sources.json is missing"),
    ],
)
def test_a_version_1_folder_that_lacks_a_file_is_refused(stored, lost, mend):
    shop = stored("report-v1-noisy")
    (shop.raw / lost).unlink()
    assert mend in shop.refused("--through", day(5))


def test_a_version_2_folder_goes_on_with_its_grants(stored):
    shop = stored("report-v2")
    released = shop.results.read_text()
    shop.results.unlink()
    write_days(shop, range(6, 10))
    assert shop.night(9).results.read_text().startswith(released)
    later = [row for row in shop.rows()[released.count("\n") :] if row["count"] != "ratio"]
    # The first term's rows still hold the common draws and the tree's noise that it had saved.
    assert len(Exact(DAYS).check(later, off_by=12)) == 7
    assert [len(shop.rows(name)) for name in ("Daily", "Total", "Cohorts")] == [25, 10, 27]
