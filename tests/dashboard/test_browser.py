import csv

import pytest

from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.dashboard.results import parse_result
from tests.dashboard.reading import column, download, drag, text, tiles

pytestmark = pytest.mark.browser

AWKWARD_KEYS = [
    "</script><script>document.title='ran'</script>",
    "<!--<script>",
    "<img src=x onerror=\"document.title='ran'\">",
    "=SUM(A1)",
    "+1",
    "-1",
    "@cell",
    "\t=1",
    "\r=1",
    "'quoted",
    'a,"b"\nc',
    "__proto__",
    "$script 東京",
]
# For each share of the plot's width, whether that column of pixels holds the first key's colour.
PAINTED = """shares => {
  const canvas = document.querySelector("canvas"), plot = document.querySelector(".u-over");
  return shares.map((share) => {
    const x = plot.offsetLeft + share * plot.offsetWidth;
    const { data } = canvas.getContext("2d").getImageData(x, 0, 1, plot.offsetHeight + 12);
    return data.some((red, at) => at % 4 === 0 && data[at + 2] - red > 100);
  });
}"""


def test_keys_stay_text_in_the_page_and_the_download(page, show, row):
    guarantee = "=<b>words</b>"
    rows = [row(key=key, guarantee=guarantee, estimate=20.125) for key in AWKWARD_KEYS]
    show(rows)
    assert sorted(column(page, "Key")) == sorted(AWKWARD_KEYS)
    assert page.inner_text("#guarantee") == guarantee
    assert page.title() != "ran"
    assert page.locator("main img, main script").count() == 0

    path = download(page)
    with path.open(encoding="utf-8-sig", newline="") as file:
        cells = [cell for line in csv.reader(file) for cell in line]
    assert not any(cell.startswith(("=", "+", "-", "@", "\t", "\r")) for cell in cells)
    read_back = {(each.key.name, each.figures.estimate) for each in read_results(path).results}
    assert read_back == {(key, 20.125) for key in AWKWARD_KEYS}


def test_page_makes_no_request(page, show, row):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    show([row(1), row(2)])
    assert requested == [page.url]


@pytest.mark.parametrize("other_key_has_every_day", [False, True])
def test_withheld_windows_are_gaps_and_a_lone_point_shows(page, show, row, other_key_has_every_day):
    others = [row(day, key="LGA", estimate=50) for day in range(1, 10) if other_key_has_every_day]
    show([row(day) for day in (1, 2, 5, 8, 9)] + others)
    painted = page.evaluate(PAINTED, [0.06, 0.25, 0.38, 0.5, 0.62, 0.75, 0.94])
    assert painted == [True, False, False, True, False, False, True]

    plot = page.locator(".u-over")
    plot.hover(position={"x": plot.bounding_box()["width"] * 0.3, "y": 50})
    assert "not released" in page.inner_text("#readout li:first-child")


def test_filter_narrows_chart_table_and_download(page, show, row):
    show([row(day, key=f"shop {n}", estimate=100 + n) for n in range(12) for day in (1, 2)])
    assert "the 8 largest are drawn" in page.inner_text("#chart-summary")
    page.get_by_label("Filter keys").fill("SHOP 1")
    assert page.locator("#readout .key").all_text_contents() == ["shop 11", "shop 10", "shop 1"]
    page.get_by_role("checkbox", name="shop 10").check()
    assert page.evaluate("document.activeElement.checked")
    assert column(page, "Key") == ["shop 10"] * 2
    assert [each.figures.estimate for each in read_results(download(page)).results] == [110, 110]
    page.get_by_role("button", name="Clear").click()
    assert len(read_results(download(page)).results) == 24
    page.get_by_label("Filter keys").fill("none")
    assert page.inner_text("#nothing") == "No key matches the filter."


def test_table_sorts_and_pages(page, show, row):
    show([row(day, estimate=200 - day) for day in range(1, 18)])
    assert column(page, "Window")[0] == "2013-01-17"
    page.get_by_role("button", name="Estimate").click()
    page.get_by_role("button", name="Next").click()
    assert column(page, "Estimate") == ["184", "183"]


def test_times_keep_their_zone_and_bounds_round_outward(page, show, row):
    hour = {"window_start": "2013-11-03T01:00:00-04:00", "window_end": "2013-11-03T01:00:00-05:00"}
    show(
        [row(key="a", estimate=101, low=90.9, high=110.1, **hour), row(key=None, high=None, **hour)]
    )
    assert column(page, "Key") == ["a", "(no key)"]
    assert column(page, "Window")[0] == "2013-11-03 01:00 UTC-04:00 to 01:00 UTC-05:00"
    assert column(page, "95% range") == ["90 to 111", "90 or more"]


def test_each_set_of_results_has_its_own_guarantee(page, show, row):
    daily = [row(day, guarantee="Per day.") for day in (1, 2)]
    show(daily + [row(days=n, running=True, epsilon=3, guarantee="Overall.") for n in (1, 2)])
    assert (page.inner_text("#guarantee"), page.inner_text("#epsilon")) == ("Per day.", "1")
    assert "Other results on this page may add" in text(page, "#coverage")
    assert not page.is_visible("#repeated")
    page.get_by_role("radio", name="Running total from 2013-01-01").check()
    assert (page.inner_text("#guarantee"), page.inner_text("#epsilon")) == ("Overall.", "3")
    assert column(page, "Window") == ["2013-01-01 to 2013-01-02", "2013-01-01"]


def test_a_report_shows_each_metric_s_latest_value_and_change(page, show, row):
    report = {"title": "<b>Shop</b>", "key": "(all)", "by": {}, "count": "active"}
    daily = report | {"metric": "Daily", "metric_order": 1}
    weekly = report | {"metric": "=Weekly", "metric_order": 0, "every": "1d", "sampled": True}
    norway = {"key": "NO", "by": {"country": "NO"}}
    rows = [row(1, estimate=100, **daily), row(2, estimate=105, **daily)]
    rows += [row(day, 7, 1000 - 10 * day, **weekly) for day in range(1, 9)]
    rows += [row(8, 7, 2000, **weekly | norway), row(9, 6, 1, partial=True, **weekly)]
    show(rows)
    assert (page.inner_text("h1"), page.title()) == ("<b>Shop</b>", "<b>Shop</b> · dpsketch")
    assert tiles(page) == [
        "=Weekly 920 ±10 ▼ Down 70 (7.1%) to 14 Jan vs 7 Jan",
        "Daily 105 ±10 No clear change 2 Jan vs 1 Jan",
    ]
    assert "may have left some ids out" in text(page, "#chart-notes")
    assert not page.is_visible("#repeated")
    assert column(page, "country")[0] == "(all)total"
    assert "partial window" in column(page, "Window")[0]
    read_back = {
        each._replace(labels=each.labels._replace(guarantee=""))
        for each in read_results(download(page)).results
    }
    assert read_back == {parse_result(each) for each in rows[2:]}
    page.get_by_role("radio", name="Daily").check()
    assert (page.inner_text("#chart-title"), page.is_visible("#chart-notes")) == ("Daily", False)


def test_second_release_is_announced_and_listed(page, show, row):
    show([row(1), row(2, estimate=50), row(2, estimate=60)])
    assert "different values for 1 group" in page.inner_text("#repeated")
    assert column(page, "Estimate") == ["50", "60", "100"]


def test_zoom_and_reset(page, show, row):
    show([row(day) for day in (1, 2, 3, 9)])
    drag(page, 0.1, 0.3)
    assert page.evaluate(PAINTED, [0.6]) == [True]
    assert column(page, "Window") == ["2013-01-03", "2013-01-02"]
    page.get_by_role("button", name="All dates").click()
    assert page.evaluate(PAINTED, [0.6]) == [False]
    drag(page, 0.45, 0.8)
    assert text(page, "#nothing").startswith("No results in these dates.")
    assert page.is_disabled("#download")


@pytest.mark.parametrize("days", [1, 3])
def test_fits_a_phone(page, show, row, days):
    page.set_viewport_size({"width": 360, "height": 740})
    keys = ["k" * 200, "short"]
    rows = [row(day + 1, key=key, estimate=12_345_678) for day in range(days) for key in keys]
    show([each | {"title": keys[0], "metric": name} for each in rows for name in keys])
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_live_page_updates_and_keeps_the_filter(page, server, append, row, tmp_path):
    page.goto(server.url)
    page.get_by_text("No results yet").wait_for()
    append([row(key="JFK"), row(key="LGA")])
    page.get_by_role("checkbox", name="LGA").check()
    append([row(2, key="JFK"), row(2, key="LGA", estimate=777)], "later.jsonl")
    page.get_by_role("cell", name="777").wait_for()
    assert column(page, "Key") == ["LGA", "LGA"]

    (tmp_path / "raw.json").write_bytes(b"DPSKETCH")
    page.get_by_text("raw.json is a sketch file").wait_for()
    server.shutdown()
    server.server_close()
    page.get_by_text("Not updating").wait_for()
    assert column(page, "Key") == ["LGA", "LGA"]


def test_a_server_that_hangs_is_not_called_live(page, server, append, row):
    append([row()])
    page.goto(server.url)
    page.get_by_text("Live", exact=True).wait_for()
    with server._lock:
        page.get_by_text("Not updating").wait_for()
    page.get_by_text("Live", exact=True).wait_for()


def test_the_theme_follows_the_system_until_it_is_chosen(page, show, row):
    def is_dark():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(colour.removeprefix("rgb(").split(",")[0]) < 64

    page.emulate_media(color_scheme="dark")
    show([row(1), row(2)])
    assert is_dark()
    page.get_by_role("button", name="Light theme").click()
    page.reload()
    assert not is_dark()


def test_users_text_takes_its_own_direction(page, show, row):
    show([row(day, key="مصر", title="متجر", metric="نشط") for day in (1, 2)])
    for selector in ("h1", ".tile-name", "#chart-title bdi", "#key-list .key", "#rows .key"):
        style = page.locator(selector).first.evaluate("node => getComputedStyle(node).direction")
        assert style == "rtl", selector
