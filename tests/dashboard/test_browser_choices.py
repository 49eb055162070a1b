"""The range of dates, the key filter and the address that keeps them, in Chromium."""

import pyarrow as pa
import pytest

from dpsketch_beam.dashboard.page import page_of_table
from dpsketch_beam.dashboard.reader import read_results
from tests.dashboard.reading import PHONE, column, drag, start_download, text, texts, tiles

pytestmark = pytest.mark.browser


@pytest.fixture
def half_year(report_row):
    days = range(1, 182)
    rows = [report_row(day, 1, 100 + day, country) for day in days for country in ("NO", "SE")]
    return rows + [report_row(day, 7, 500, metric="Everyone") for day in range(1, 176, 7)]


def downloaded(page):
    started = start_download(page)
    starts = [each.position.window.start for each in read_results(started.path()).results]
    return started.suggested_filename, len(starts), f"{min(starts):%m-%d} {max(starts):%m-%d}"


def test_one_range_set_by_keyboard_governs_everything_and_survives_a_reload(page, show, half_year):
    show(half_year)
    page.get_by_role("checkbox", name="SE").press("Space")
    page.get_by_label("From").press_sequentially("03012013")
    page.get_by_label("To", exact=True).press_sequentially("03312013")
    for _ in ("as typed", "reloaded"):
        assert text(page, "#chart-summary") == "2013-03-01 to 2013-03-31 · 1 of 2 keys"
        assert text(page, "#readout-window").startswith("2013-03-31")
        assert tiles(page)[0] == "Active 190 ±10 SE No clear change 31 Mar vs 30 Mar"
        assert text(page, "#row-range") == "1–15 of 31"
        name = "shop_active_se_2013-03-01_to_2013-03-31.csv"
        assert downloaded(page) == (name, 31, "03-01 03-31")
        page.reload()


@pytest.mark.parametrize("device", [PHONE])
def test_the_range_and_the_metric_are_set_by_touch(page, show, half_year):
    show(half_year)
    page.get_by_role("button", name="7 days").tap()
    assert text(page, "#chart-summary") == "2013-06-24 to 2013-06-30 · 2 keys"
    assert page.input_value("#from") == "2013-06-24"
    page.get_by_role("radio", name="Everyone").tap()
    assert page.locator("#chart-title").bounding_box()["y"] < PHONE["viewport"]["height"]
    assert downloaded(page) == ("shop_everyone_2013-06-18_to_2013-06-24.csv", 1, "06-18 06-18")


def test_a_metric_with_no_keys_ignores_the_key_filter(page, show, half_year):
    show(half_year, "#find=no&key=NO")
    assert texts(page, "#keys-title, #headers th")[:2] == ["country", "country"]
    page.get_by_role("radio", name="Everyone").check()
    assert (text(page, "#row-range"), page.is_visible("#keys")) == ("1–15 of 25", False)
    page.get_by_role("radio", name="Active").check()
    assert set(column(page, "country")) == {"NO"}


def test_keys_that_come_and_go_are_drawn_for_the_dates_that_have_them(page, show, report_row):
    rows = [report_row(day, 1, 900, "early") for day in (1, 2)]
    show(rows + [report_row(day, 1, 50, "late") for day in (3, 4)], "#from=2013-01-03")
    assert texts(page, "#readout .key") == ["late"]
    page.get_by_role("checkbox", name="early").check()
    assert text(page, "#nothing").startswith("Nothing was released for these keys")
    assert tiles(page) == ["Active early Not released for 4 Jan"]


def test_rolling_windows_go_by_their_last_day(page, show, report_row):
    show([report_row(day, 7, every="1d") for day in range(1, 20)], "#from=2013-01-10&to=2013-01-11")
    assert column(page, "Window") == ["2013-01-05 to 2013-01-11", "2013-01-04 to 2013-01-10"]


def test_hours_can_be_picked_within_a_day(page, show, row):
    times = [f"2013-01-01T{hour:02}:00:00-05:00" for hour in range(12)]
    show([row(window_start=times[at], window_end=times[at + 1]) for at in range(11)])
    drag(page, 0.25, 0.45)
    assert text(page, "#chart-summary").startswith("2013-01-01 03:00 to 05:00 UTC-05:00")
    assert page.input_value("#from") == "2013-01-01T03:00"


@pytest.mark.parametrize(
    ("address", "rows"),
    [
        ("#metric=gone&from=2013-02-31&to=soon&last=1e99&sort=x&key=gone&show=rate", "1–15 of 362"),
        ("#from=2013-03-02&to=2013-03-01", "No rows"),
        ("#metric=Everyone&from=2013-03-02&to=2013-03-01", "No rows"),
    ],
)
def test_a_bad_address_breaks_nothing(page, show, half_year, address, rows):
    show(half_year, address)
    assert text(page, "#row-range") == rows


def test_notices_are_shown_even_with_no_rows(page, tmp_path):
    (tmp_path / "page.html").write_bytes(page_of_table(pa.table({}), ["<b>It has ended.</b>"]))
    page.goto((tmp_path / "page.html").as_uri())
    assert (text(page, "#notices"), page.is_visible("#empty")) == ("<b>It has ended.</b>", True)
