import json
from itertools import pairwise

import pytest

from dpsketch_beam.dashboard.columns import columns_of_files
from dpsketch_beam.dashboard.payloads import results_json
from dpsketch_beam.dashboard.results import parse_result
from dpsketch_beam.dashboard.views import build_views
from dpsketch_beam.periods import Period, format_instant, parse_instant


def views_of(rows):
    """The views as the route /results.json spells them out."""
    columns = columns_of_files([[parse_result(row) for row in rows]])
    return json.loads(results_json(build_views(columns), [], []))["views"]


def gaps(view):
    return [index for index, slot in enumerate(view["slots"]) if slot["gap_after"]]


def estimates(view):
    return [row[1] for series in view["series"] for row in series["rows"]]


def calendar_bounds(period, zone, start, end):
    windows = Period.parse(period, zone).windows_between(*map(parse_instant, (start, end)))
    return [[format_instant(bound, zone) for bound in window] for window in windows]


@pytest.mark.parametrize("zone", ["America/New_York", "America/Sao_Paulo", "Australia/Lord_Howe"])
@pytest.mark.parametrize(
    ("period", "size"), [("1d", "1 day"), ("1w", "1 week"), ("1mo", "1 month"), ("3mo", "3 months")]
)
def test_a_calendar_year_is_one_line_broken_only_at_a_missing_window(row, zone, period, size):
    bounds = calendar_bounds(period, zone, "2013-01-01", "2014-01-01")
    del bounds[2]
    [view] = views_of(row(window_start=start, window_end=end) for start, end in bounds)
    assert (view["title"], gaps(view), view["overlapping"]) == (f"Windows of {size}", [1], False)


@pytest.mark.parametrize("hours", [2, 6])
@pytest.mark.parametrize("days", [("2013-03-09", "2013-03-12"), ("2013-11-02", "2013-11-05")])
def test_hours_that_a_clock_change_stretches_or_cuts_stay_on_the_line(row, hours, days):
    bounds = calendar_bounds(f"{hours}h", "America/New_York", *days)
    [view] = views_of(row(window_start=start, window_end=end) for start, end in bounds)
    assert (view["title"], gaps(view)) == (f"Windows of {hours} hours", [])


def test_repeated_hour_keeps_its_own_place(row):
    times = ["00:00-04:00", "01:00-04:00", "01:00-05:00", "02:00-05:00"]
    bounds = pairwise(f"2013-11-03T{time}" for time in times)
    [view] = views_of(row(window_start=start, window_end=end) for start, end in bounds)
    assert [b["at"] - a["at"] for a, b in pairwise(view["slots"])] == [3600, 3600]


def test_every_other_window_missing_is_all_gaps(row):
    [view] = views_of(row(day) for day in (1, 3, 5))
    assert gaps(view) == [0, 1]


def test_rolling_window_that_matches_a_month_stays_with_its_neighbours(row):
    [view] = views_of(row(day, days=31) for day in (0, 1, 2, 4))
    assert (view["title"], view["overlapping"], gaps(view)) == ("Windows of 31 days", True, [2])


def test_running_totals_are_plotted_at_their_end(row):
    rows = [row(days=days, running=True) for days in (1, 2, 4)]
    daily, running = views_of([*rows, row()])
    assert (running["title"], gaps(running)) == ("Running total from 2013-01-01", [1])
    assert running["slots"][0]["at"] == daily["slots"][0]["at"] + 86400
    assert running["repeated_groups"] == daily["repeated_groups"] == 0


@pytest.mark.parametrize(
    "difference",
    [
        {"days": 7},
        {"epsilon": 2},
        {"delta": 0},
        {"unit": "one id"},
        {"guarantee": "Other words."},
        {"window_start": None, "window_end": None},
    ],
)
def test_unlike_results_never_share_a_view(row, difference):
    views = views_of([row(1, estimate=50), row(2, estimate=60, **difference)])
    assert [estimates(view) for view in views] == [[50], [60]]


def test_guarantee_is_quoted_or_else_claims_one_number_only(row):
    stated, composed = views_of([row(guarantee="As stated."), row(epsilon=0.1234567)])
    assert stated["guarantee"] == "As stated."
    for part in ("taken alone", "epsilon 0.1234567", "delta 1e-08", "one id in one group"):
        assert part in composed["guarantee"]


@pytest.mark.parametrize(
    ("releases", "shown", "repeated"),
    [
        ([(None, 50), (None, 50)], [50], 0),
        ([(None, 50), (None, 60)], [50, 60], 1),
        ([(2, 60), (1, 50), (2, 60)], [60], 0),
        ([(1, 50), (2, 60), (2, 61)], [60, 61], 1),
        ([(1, 50), (1, 51), (2, 60)], [60], 1),
        ([(None, 50), (2, 60)], [50, 60], 1),
    ],
)
def test_values_for_one_group(row, releases, shown, repeated):
    [view] = views_of(row(release=release, estimate=value) for release, value in releases)
    assert (estimates(view), view["repeated_groups"]) == (shown, repeated)


def test_metrics_are_in_their_stated_order_or_else_from_short_windows_to_long(row):
    rows = [
        row(),
        row(metric="Kept", count="retained"),
        row(metric="A month", days=28),
        row(metric="One day"),
        row(metric="Second", metric_order=2, days=7),
        row(metric="First", metric_order=0, days=7),
    ]
    views = views_of(rows)
    titles = ["First", "Second", "One day", "A month", "Kept", "Windows of 1 day"]
    assert [view["title"] for view in views] == titles
    assert not any(view["repeated_groups"] for view in views)


@pytest.mark.parametrize("every", [None, "1d"])
def test_rolling_windows_are_drawn_at_their_end_and_compared_a_window_apart(row, every):
    [view] = views_of(row(day, days=7, every=every) for day in range(1, 11))
    assert view["slots"][0]["at"] == parse_instant("2013-01-08") / 10**6
    assert (view["latest"], view["compared"]) == (9, 2)


def test_a_stated_step_shows_gaps_that_the_windows_alone_hide(row):
    [view] = views_of(row(day, days=7, every="1d") for day in (1, 3, 5))
    assert gaps(view) == [0, 1]


def test_a_partial_window_stays_with_its_series_and_is_never_the_latest(row):
    cut = [row(4, days=3, partial=True), row(21, days=1, partial=True)]
    [view] = views_of([*cut, row(7, days=7), row(14, days=7)])
    assert (view["title"], view["latest"], view["compared"]) == ("Windows of 1 week", 2, 1)
    assert [slot["partial"] for slot in view["slots"]] == [True, False, False, True]


def test_subtotals_are_labelled_and_are_no_repeats(row):
    groups = [
        ("NO / (all)", {"country": "NO", "device": "(all)"}),
        ("NO / (all)", {"country": "NO"}),
        (None, {"country": "SE"}),
        (None, {}),
    ]
    [view] = views_of(row(key=key, by=by, estimate=n) for n, (key, by) in enumerate(groups))
    assert view["repeated_groups"] == 0
    assert sorted((each["name"], each["rollup"]) for each in view["series"]) == [
        ("(all)", "total"),
        ("NO / (all)", ""),
        ("NO / (all)", "subtotal"),
        ("SE", "subtotal"),
    ]


def test_a_recalled_row_is_the_same_release(row):
    [view] = views_of([row(), row(recorded_at="2013-02-01T00:00:00+00:00")])
    assert (estimates(view), view["repeated_groups"]) == ([100], 0)
