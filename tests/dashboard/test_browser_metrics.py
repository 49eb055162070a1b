"""How each kind of metric and the guarantee look in Chromium."""

import pytest

from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.dashboard.results import parse_result
from tests.dashboard.reading import PHONE, column, download, text, texts, tiles

pytestmark = pytest.mark.browser

UNKNOWN_RATE = {"rate_low": 0, "rate_high": 1}
# For the column of pixels at a share of the plot's width, each solid colour and its height.
STACK = """share => {
  const canvas = document.querySelector("canvas"), plot = document.querySelector(".u-over");
  const x = plot.offsetLeft + share * plot.offsetWidth;
  const { data } = canvas.getContext("2d").getImageData(x, 0, 1, plot.offsetHeight + 10);
  const heights = new Map(), style = getComputedStyle(document.documentElement);
  for (let at = 0; at < data.length; at += 4) {
    const digits = [...data.slice(at, at + 3)].map((byte) => byte.toString(16).padStart(2, "0"));
    const part = ["new", "retained", "resurrected", "churned"]
      .find((name) => style.getPropertyValue(`--${name}`) === `#${digits.join("")}`);
    if (part) heights.set(part, (heights.get(part) ?? 0) + 1);
  }
  return [...heights];
}"""


def rate(value, margin=0.005):
    return {"rate": value, "rate_low": value - margin, "rate_high": value + margin}


def month(number):
    return f"2013-{number:02}-01T00:00:00+00:00"


@pytest.fixture
def retention(report_row):
    return lambda day, estimate, **fields: report_row(
        day, 7, estimate, **{"metric": "Retention", "count": "retained"} | fields
    )


@pytest.fixture
def cohorts(report_row):
    def cell(first, later, size, **fields):
        bounds = {"window_start": month(later), "window_end": month(later + 1)}
        cohort = {"cohort_start": month(first), "cohort_size": size, "count": "cohorts"}
        return report_row(metric="Cohorts", **bounds, **cohort, **fields)

    return [
        cell(1, 1, 1000, **rate(1, 0)),
        cell(1, 2, 1000, **rate(0.5, 0.01)),
        cell(1, 3, 1000, **rate(0.25, 0.01)),
        cell(1, 4, 1000, **rate(0.2, 0.11)),
        cell(2, 2, 2000, **rate(1, 0)),
        cell(2, 3, 2000, **rate(0.4, 0.01)),
        cell(2, 4, 2000, **UNKNOWN_RATE),
        cell(4, 4, 30, **rate(1, 0)),
    ]


@pytest.fixture
def lifecycle(report_row):
    counts = {"new": 200, "retained": 400, "resurrected": 100, "churned": 300}
    rows = [report_row(1, 7, 700, part="new")]
    rows += [report_row(8, 7, count, part=part) for part, count in counts.items()]
    return [each | {"metric": "Lifecycle", "count": "lifecycle"} for each in rows]


@pytest.fixture
def ratios(report_row):
    ratio = {"metric": "Stickiness", "count": "ratio", "of": "Daily", "to": "Monthly"}
    figures = [(None, 0, None), (0.2, 0.19, 0.21), (1.25, 1.2, 1.3)]
    return [
        report_row(day, **ratio) | dict(zip(("estimate", "low", "high"), each, strict=True))
        for day, each in enumerate(figures, 1)
    ]


def test_retention_leads_with_the_rate_even_when_the_count_moves_the_other_way(
    page, show, retention
):
    show([retention(1, 1000, **rate(0.96)), retention(8, 1036, **rate(0.946))])
    assert tiles(page) == [
        "Retention 94.6% ±0.5 pts 94.1% to 95.1% ▼ Down 1.4 points 8–14 Jan vs 1–7 Jan"
    ]
    assert page.locator(".tile .bad").count() == 1
    assert column(page, "Rate") == ["94.6%", "96.0%"]
    assert text(page, "#readout").startswith("94.6% (94.1% to 95.1%)")
    page.get_by_role("button", name="Count").click()
    assert text(page, "#readout") == "1,036 (1,026 to 1,046) ▲ Up 36 (3.6%)"
    assert page.locator("#readout .good").count() == 0


def test_a_rate_of_nobody_is_not_known(page, show, retention):
    show([retention(1, 1000, **rate(0.96)), retention(8, 10, **UNKNOWN_RATE)])
    assert tiles(page) == ["Retention Not known too few to tell 8–14 Jan"]
    assert "Nothing is known" in text(page, "#chart-notes")


def test_a_noisy_key_s_rate_is_drawn_once_it_is_ticked(page, show, retention):
    margins = {"NO": 0.01, "IS": 0.2}
    show(
        retention(day, 100, country=key, **rate(0.5, margin))
        for day in (1, 8)
        for key, margin in margins.items()
    )
    assert texts(page, "#readout .key") == ["NO"]
    assert "1 drawn; tick a smaller or noisier key" in text(page, "#chart-summary")
    page.get_by_role("checkbox", name="IS").check()
    assert texts(page, "#readout .key") == ["IS"]


def test_cohorts_are_a_shaded_triangle(page, show, cohorts):
    show(cohorts)
    assert texts(page, "#triangle tr") == [
        "Cohort Size Month 1 Month 2 Month 3",
        "Jan 2013 1,000 50.0% ±1.0 25.0% ±1.0 20.0% ±11.0",
        "Feb 2013 2,000 40.0% ±1.0 ?",
        "Apr 2013 30",
    ]
    assert texts(page, "#triangle .noisy") == ["20.0% ±11.0", "?"]
    depths = "cells => cells.map((cell) => Number(cell.style.getPropertyValue('--depth')))"
    assert page.locator(".shaded").evaluate_all(depths) == [1, 0.5, 0.8]
    assert tiles(page) == [
        "Cohorts 40.0% ±1.0 pts Month 1: 39.0% to 41.0% ▼ Down 10.0 points Feb vs Jan cohorts"
    ]
    page.get_by_label("From").fill("2013-02-01")
    assert texts(page, "#triangle tbody th") == ["Feb 2013", "Apr 2013"]
    assert len(read_results(download(page)).results) == 4


def test_a_cohorts_tile_passes_over_a_cohort_that_is_too_small(page, show, cohorts):
    show([*cohorts[:5], cohorts[5] | rate(0.4, 0.3)])
    assert tiles(page) == ["Cohorts 50.0% ±1.0 pts Month 1: 49.0% to 51.0% Jan cohort"]


def test_a_cohort_whose_first_windows_are_gone_keeps_its_columns(page, show, cohorts):
    show([each for each in cohorts if each["window_start"] >= month(3)])
    assert texts(page, "#triangle tbody tr:first-child :is(th, td)") == [
        "Jan 2013", "1,000", "", "25.0% ±1.0", "20.0% ±11.0",
    ]  # fmt: skip


def test_cohorts_with_a_filter_of_their_own_show_their_first_window(page, show, cohorts):
    show([cohorts[0] | {"among": "event=signup", **rate(0.3)}])
    assert texts(page, "#triangle tr") == ["Cohort Size Month 0", "Jan 2013 1,000 30.0% ±0.5"]
    assert "not a funnel" in text(page, "#chart-help")


def test_a_lifecycle_is_stacked_with_the_churned_below(page, show, lifecycle):
    show(lifecycle)
    stack = dict(page.evaluate(STACK, 0.73))
    assert list(stack) == ["new", "resurrected", "retained", "churned"]
    hundreds = [round(4 * height / stack["retained"]) for height in stack.values()]
    assert hundreds == [2, 1, 4, 3]
    assert list(dict(page.evaluate(STACK, 0.27))) == ["new"]
    assert tiles(page) == [
        "Lifecycle 200 ±10 new ▼ Down 500 (71.4%) 8–14 Jan vs 1–7 Jan 300 ±10 churned"
    ]
    assert texts(page, "#readout li")[3] == "Churned 300 (290 to 310)"


def test_ratios_are_percentages(page, show, ratios):
    show(ratios)
    assert tiles(page)[0].startswith("Stickiness 125.0% ±5.0 pts 120.0% to 130.0% ▲ Up 105.0")
    assert text(page, "#chart-meaning") == "Daily as a percentage of Monthly."
    assert column(page, "Estimate") == ["125.0%", "20.0%", "Not known"]


@pytest.mark.parametrize("device", [{}, PHONE], ids=["desk", "phone"])
def test_every_kind_fits_and_downloads_as_it_was_read(
    page, show, cohorts, lifecycle, ratios, retention
):
    term = {"term_start": "2013-01-01", "term_end": "2014-01-01", "epsilon_so_far": 1}
    retained = [retention(day, 0, unclamped=-3.5, **rate(0.5), **term) for day in (1, 8)]
    retained = [each | {"where": "=a" * 99, "id_means": "guest"} for each in retained]
    show(cohorts + lifecycle + ratios + retained)
    for rows in (cohorts, lifecycle, ratios, retained):
        page.get_by_role("radio", name=rows[0]["metric"]).check()
        assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
        assert set(read_results(download(page)).results) == set(map(parse_result, rows))


def test_a_running_total_that_falls_is_explained(page, show, report_row):
    totals = {1: 100, 2: 200, 3: 150}
    show([report_row(1, days, total, count="total") for days, total in totals.items()])
    assert "No clear change" in tiles(page)[0]
    assert "cannot really fall" in text(page, "#chart-notes")
    page.get_by_label("To", exact=True).fill("2013-01-02")
    assert not page.is_visible("#chart-notes")


def test_the_guarantee_says_whom_what_and_how_much(page, show, report_row):
    common = {"id_means": "customer", "where": "event=purchase"}
    first = {"term_start": "2013-01-01", "term_end": "2013-01-02", "epsilon_so_far": 1}
    second = {"term_start": "2013-01-02", "term_end": "2013-01-03", "epsilon_so_far": 3}
    second |= {"epsilon": 2, "delta_so_far": 2e-8, "guarantee": "The second."}
    show([report_row(1, **common, **first), report_row(2, **common, **second)])
    assert texts(page, "#facts dd") == [
        "Each customer", "event=purchase", "2", "1e-8", "2013-01-02 to 2013-01-02",
        "epsilon 3, delta 2e-8", "a1",
    ]  # fmt: skip
    assert "any one customer makes any outcome of one term at most 7.4 times as likely" in text(
        page, "#epsilon-meaning"
    )
    page.get_by_text("Earlier rows in view state a guarantee of their own").click()
    assert text(page, "#earlier-list") == "2013-01-01 to 2013-01-01: As stated."
    page.get_by_label("To", exact=True).fill("2013-01-01")
    assert texts(page, "#epsilon, #spent") == ["1", "epsilon 3, delta 2e-8"]


def test_reports_that_look_alike_are_told_apart(page, show, report_row):
    show([report_row(1, estimate=50), report_row(1, estimate=70, report="b2")])
    assert texts(page, "legend") == ["Shop report a1", "Shop report b2"]
    assert "another report, and add their own losses" in text(page, "#coverage")
    page.get_by_role("radio").last.check()
    assert (text(page, "#report"), column(page, "Estimate")) == ("b2", ["70"])


def test_rows_that_name_no_report_are_never_said_to_share_a_guarantee(page, show, report_row):
    show([report_row(report=..., metric=name) for name in ("One", "Two")])
    assert "together" not in text(page, ".privacy")
    assert "do not name their report" in text(page, "#coverage")
    assert text(page, "#filter") == "Not stated in these rows"


def test_rows_from_before_an_upgrade_share_a_line_but_not_a_claim(page, show, retention):
    rows = [retention(1, 90, report=..., guarantee="The old."), retention(8, 95, **rate(0.5))]
    show(rows)
    assert len(tiles(page)) == 1
    assert (column(page, "Estimate"), column(page, "Rate")) == (["95", "90"], ["50.0%", ""])
    assert "a count and no rate" in text(page, "#chart-notes")
    assert "together" not in text(page, "#coverage")
    assert set(read_results(download(page)).results) == set(map(parse_result, rows))
    page.get_by_label("From").fill("2013-01-08")
    assert "all of this report's metrics and days together" in text(page, "#coverage")
