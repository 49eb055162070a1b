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
