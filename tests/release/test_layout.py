import pickle

import pytest

import dpsketch_beam as dps
from dpsketch_beam import periods
from dpsketch_beam.periods import Period, format_instant, parse_instant, parse_span
from dpsketch_beam.release.groups import check_listed_size
from dpsketch_beam.release.layout import Grid, layout_of

ZONE = "Europe/Oslo"


def rolling(window, every, start="2026-03-01", end="2026-05-01"):
    return layout_of(Period.parse(window, ZONE), every, parse_span(start, end, ZONE))


@pytest.mark.parametrize(
    ("window", "every", "pane", "first", "last", "count", "overlap"),
    [
        ("28d", "1d", "1d", ("03-01", "03-29"), ("04-03", "05-01"), 34, 28),
        ("28d", "1w", "1w", ("03-02", "03-30"), ("03-30", "04-27"), 5, 4),
        ("30d", "1w", "1d", ("03-07", "04-06"), ("03-28", "04-27"), 4, 4),
        ("31d", "1mo", "1d", ("03-01", "04-01"), ("03-31", "05-01"), 2, 2),
        ("2mo", "1mo", "1mo", ("03-01", "05-01"), ("03-01", "05-01"), 1, 1),
    ],
)
def test_only_whole_windows_roll(window, every, pane, first, last, count, overlap):
    layout = rolling(window, every)
    days = [tuple(format_instant(edge, ZONE)[5:19] for edge in each) for each in layout.windows]
    assert [days[0], days[-1]] == [tuple(f"{day}T00:00:00" for day in at) for at in (first, last)]
    assert (str(layout.pane), len(days), layout.overlap) == (pane, count, overlap)


@pytest.mark.parametrize(
    ("window", "every", "message"),
    [("1mo", "1d", "in days"), ("1d", "1w", "leave gaps"), ("90d", "1d", "no whole window")],
)
def test_windows_that_cannot_roll_are_refused(window, every, message):
    with pytest.raises(dps.DpSketchError, match=message):
        rolling(window, every)


def test_a_worker_with_other_zone_rules_cuts_time_as_the_submitter_does(monkeypatch):
    time = parse_instant("2026-12-10T07:30:00Z")
    submitted = Period.parse("1d", "America/Vancouver")
    sent, other_rules = pickle.dumps(submitted), periods._zone_rules("Asia/Tokyo")
    monkeypatch.setattr(periods, "_zone_rules", lambda _: other_rules)
    assert Period.parse("1d", "America/Vancouver").window_at(time) != submitted.window_at(time)
    assert pickle.loads(sent).window_at(time) == submitted.window_at(time)
    assert pickle.loads(sent).with_length(1).window_at(time) == submitted.window_at(time)


def test_the_system_s_zone_files_play_no_part(tmp_path):
    import zoneinfo

    (tmp_path / "Africa").mkdir()
    (tmp_path / "Africa" / "Accra").write_bytes(periods._zone_rules("Asia/Tokyo"))
    zoneinfo.reset_tzpath([tmp_path])
    try:
        assert format_instant(0, "Africa/Accra") == "1970-01-01T00:00:00+00:00"
    finally:
        zoneinfo.reset_tzpath()


def test_too_many_windows_for_one_event_are_refused_before_any_is_listed(monkeypatch):
    assert rolling("1h", "1s", end="2026-03-01T01:00:09").overlap == 10
    monkeypatch.delattr(Period, "windows_between")
    for make in (lambda: rolling("1d", "1s"), lambda: Grid(86_400, 1)):
        with pytest.raises(dps.DpSketchError, match="in 86,400 windows, and the limit is 20,000"):
            make()


def test_too_many_listed_groups_are_refused_before_their_keys_are_combined():
    values, week = list(range(3000)), parse_span("2026-03-01", "2026-03-08")
    for keys in ([values, values], {"a": values, "b": range(3000)}):
        check_listed_size(keys, ["a", "b"], rolling("7d", "7d"), week._replace(end=week.start + 1))
        with pytest.raises(dps.DpSketchError, match="over 10,000,000 groups"):
            check_listed_size(keys, ["a", "b"], rolling("1d", "1d"), week)
