import pickle
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period, format_instant, parse_instant

HOUR = 3_600_000_000
CLOCK_CHANGES = [
    ("UTC", "1970-01-01"),
    ("Asia/Kathmandu", "1986-01-01"),
    ("America/New_York", "2013-03-10"),
    ("America/New_York", "2013-11-03"),
    ("America/Sao_Paulo", "2017-10-15"),
    ("America/Sao_Paulo", "2018-02-18"),
    ("America/Havana", "2013-11-03"),
    ("America/St_Johns", "2006-10-29"),
    ("America/Juneau", "1867-10-19"),
    ("Australia/Lord_Howe", "2013-04-07"),
    ("Australia/Lord_Howe", "2013-10-06"),
    ("Pacific/Apia", "2011-12-30"),
]


@pytest.mark.parametrize(
    ("text", "zone", "time", "start", "hours"),
    [
        ("15m", "UTC", "1969-12-31T23:59", "1969-12-31T23:45:00+00:00", 0.25),
        ("1h", "Asia/Kolkata", "2013-01-01T10:10", "2013-01-01T10:00:00+05:30", 1),
        ("1h", "America/New_York", "2013-11-03T01:30-05:00", "2013-11-03T01:00:00-05:00", 1),
        ("6h", "America/New_York", "2013-11-03T05:00", "2013-11-03T00:00:00-04:00", 7),
        ("1d", "America/New_York", "2013-03-10T12:00", "2013-03-10T00:00:00-05:00", 23),
        ("1d", "America/Havana", "2013-11-03T12:00", "2013-11-03T00:00:00-04:00", 25),
        ("1d", "America/Sao_Paulo", "2017-10-15", "2017-10-15T01:00:00-02:00", 23),
        ("1d", "Australia/Lord_Howe", "2013-04-07", "2013-04-07T00:00:00+11:00", 24.5),
        ("1d", "Pacific/Apia", "2011-12-30", "2011-12-31T00:00:00+14:00", 24),
        ("1w", "UTC", "2013-01-06T23:59", "2012-12-31T00:00:00+00:00", 7 * 24),
        ("1mo", "UTC", "2012-02-29", "2012-02-01T00:00:00+00:00", 29 * 24),
        ("3mo", "UTC", "2013-06-30", "2013-04-01T00:00:00+00:00", 91 * 24),
        ("12mo", "Asia/Tokyo", "1960-06-30", "1960-01-01T00:00:00+09:00", 366 * 24),
    ],
)
def test_windows_follow_the_wall_clock(text, zone, time, start, hours):
    window = Period.parse(text, zone).window_at(parse_instant(time, zone))
    assert format_instant(window.start, zone) == start
    assert window.end - window.start == hours * HOUR


@pytest.mark.parametrize(("zone", "day"), CLOCK_CHANGES)
def test_windows_tile_time_across_clock_changes(zone, day):
    middle = parse_instant(day)
    times = np.arange(middle - 48 * HOUR, middle + 48 * HOUR, HOUR // 7)
    for text in ["25m", "1h", "90m", "2h", "1d", "1w", "1mo"]:
        period = Period.parse(text, zone)
        windows = period.windows_between(int(times[0]), int(times[-1]) + 1)
        assert all(before.end == after.start for before, after in pairwise(windows))
        assert all(period.window_at(window.end - 1) == window for window in windows)
        codes, used = period.assign(times)
        assert set(used) <= set(windows)
        assert all(used[c].start <= t < used[c].end for c, t in zip(codes, times, strict=True))


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.integers(0, 10**14) | st.integers(-(2**63), 2**63 - 1), max_size=20),
    st.sampled_from(["30s", "1h", "1d", "2w", "1mo"]),
    st.sampled_from(["UTC", "Europe/Berlin"]),
)
def test_assign_agrees_with_window_at_however_far_off(times, text, zone):
    period = Period.parse(text, zone)
    codes, windows = period.assign(np.array(times, np.int64))
    expected = [period.window_at(time) for time in times]
    assert codes.dtype == np.int32
    assert [windows[code] for code in codes] == expected
    assert windows == sorted(set(expected))


def test_a_period_keeps_its_text_and_zone():
    period = pickle.loads(pickle.dumps(Period.parse("15m", "Europe/Oslo")))
    assert (str(period), period.timezone) == ("15m", "Europe/Oslo")


@pytest.mark.parametrize("text", ["", "all", "0d", "-1d", "1.5h", "1y", "1M", "999999999999w"])
def test_bad_periods_are_refused(text):
    with pytest.raises(DpSketchError, match="15m, 1h, 1d"):
        Period.parse(text)


@pytest.mark.parametrize("zone", ["", "Mars/Olympus", "America", "../UTC"])
def test_unknown_zones_are_refused(zone):
    with pytest.raises(DpSketchError, match="--timezone"):
        Period.parse("1d", zone)


def test_ranges_exclude_their_end_and_have_a_limit():
    assert len(Period.parse("1h").windows_between(0, 2 * HOUR)) == 2
    assert Period.parse("1h").windows_between(5, 5) == []
    with pytest.raises(DpSketchError, match="1,000,000"):
        Period.parse("1s").windows_between(0, parse_instant("2013-01-01"))


def test_instants_are_iso_8601():
    assert parse_instant("1970-01-01T01:00:00.000001Z", "Asia/Tokyo") == HOUR + 1
    assert format_instant(parse_instant("9999-12-31") + 24 * HOUR) == "10000-01-01T00:00:00+00:00"
    with pytest.raises(DpSketchError, match="2013-01-31"):
        parse_instant("03/04/2013")
