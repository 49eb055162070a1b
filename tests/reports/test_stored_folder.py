"""A report that an earlier release began goes on. If this fails, mend the library."""

import shutil
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "fixtures/report-v1"


@pytest.mark.usefixtures("no_noise")
def test_a_version_1_folder_goes_on(new_shop):
    shop = new_shop("shop")
    shutil.copytree(FOLDER, shop.root, dirs_exist_ok=True)
    released = shop.rows()
    shop.results.unlink()
    # Users 100 to 119 are stored for this day in Norway. Each must keep just one country.
    events = [(id, "NO", "web", 3) for id in range(15, 25)]
    shop.write_day(3, events + [(id, "SE", "web", 3) for id in range(100, 120)])
    assert shop.night(3).rows()[: len(released)] == released
    assert shop.counts("Daily", "NO")[3] + shop.counts("Daily", "SE")[3] == 30
    assert shop.counts("Rolling") == [20, 40]
    assert shop.counts("New", "NO") == [10, 5, 5, 25]
    assert shop.counts("Total") == [10, 15, 20, 45]
    assert shop.counts("Retained", "NO") == [5, 5, 5]


def test_a_changed_figure_is_noticed_in_a_record_with_no_crc(new_shop):
    shop = new_shop("shop")
    shutil.copytree(FOLDER, shop.root, dirs_exist_ok=True)
    path = shop.raw / "releases/00002.json"
    path.write_text(path.read_text().replace("15.0,", "16.0,"))
    assert "00002.json is damaged" in shop.night(3, status=2).err
