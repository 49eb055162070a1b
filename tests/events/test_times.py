from datetime import date, datetime, time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam.events import lines


def table(*times):
    return "user,t\n" + "".join(f'1,"{time}"\n' for time in times)


@pytest.fixture
def times(read):
    def times(content, **flags):
        return [row[2:].removesuffix("+00:00") for row in read(content, "user,,t", **flags)]

    return times


@pytest.mark.parametrize(
    "text",
    [
        "2013-01-31T14:30:00Z",
        "2013-01-31T14:30:00.000000001Z",
        "2013-01-31 20:00+0530",
        "2013-01-31 14:30:00 UTC",
        "2013-01-31 09:30",
        "2013/1/31 9:30:00",
        "20130131T093000",
        "201301310930",
        "31.01.2013 09:30",
        "1/31/2013 9:30\u202fAM",
        "January 31st, 2013 at 9:30 am",
        "Thu, 31 Jan 2013 14:30:00 GMT",
        "31/Jan/2013:06:30:00 -0800",
        "[31/Jan/2013:06:30:00 -0800]",
        "Thu Jan 31 09:30:00 2013",
        "Thu Jan 31 14:30:00 UTC 2013",
        "Thu Jan 31 09:30:00 AM EST 2013",
        "Thu 31 Jan 15:30:00 CET 2013",
        "Thu Jan 31 14:30:00 +0000 2013",
        "Thu Jan 31 15:30:00 2013 +0100",
        "Thu Jan 31 2013 15:30:00 GMT+0100 (Central European Standard Time)",
        "Thursday, 1/31/2013 9:30 AM",
        "Thursday, January 31, 2013 9:30:00 AM",
        "Jan 31, 2013 @ 09:30:00.000",
        "Jan 31, 2013, 8:00 PM GMT+5:30",
        "2013-01-31 15:30:00.000 Europe/Oslo",
        "2013-01-31 3:30 PM Europe/Oslo",
        "2013-01-31T15:30+01:00[Europe/Oslo]",
        "2013-01-31T14:30Z[UTC]",
        "2013-01-31 15:30:00 +0100 CET m=+0.001",
        "2013-01-31 17:30:00 +0300 +03",
        "2013-01-31 23:30 JST",
        "20130131 09:30:00",
        "20130131-093000",
        "1359642600",
        "1359642600.0",
        "1359642600000",
        "1359642600000000",
        "1359642600000000000",
    ],
)
def test_every_spelling_is_one_instant_alone_or_among_others(times, text):
    expected = "2013-01-31 14:30:00"
    assert times(table(text), timezone="America/New_York") == [expected]
    assert times(table(text, "NA", "1 Jan 2013"), timezone="America/New_York")[0] == expected


@pytest.mark.parametrize(
    "column",
    [
        ["20130131"],
        ["31 Jan 2013"],
        ["Jan 31 2013"],
        [20130131],
        [20130131.0],
        [1359586800],
        [date(2013, 1, 31)],
        [datetime(2013, 1, 31)],
        pa.array([1359586800 * 10**9 + 999], pa.timestamp("ns", "Asia/Tokyo")),
    ],
)
def test_parquet_times_without_a_zone_take_the_given_one(times, column):
    assert times({"user": [1], "t": column}, timezone="Europe/Oslo") == ["2013-01-30 23:00:00"]


def test_a_time_that_a_spreadsheet_rounded_is_refused(refusal):
    assert "rounded" in refusal("user,t\nsecret,1.71007E+12\n", "user,,t")


def test_int96_is_utc(times):
    sink = pa.BufferOutputStream()
    events = pa.table({"user": [1], "t": [datetime(2013, 1, 31)]})
    pq.write_table(events, sink, use_deprecated_int96_timestamps=True)
    assert times(sink.getvalue().to_pybytes(), timezone="Europe/Oslo") == ["2013-01-31 00:00:00"]


def test_skipped_and_repeated_clock_times_take_the_first_instant(times):
    walls = table("2013-03-10 02:30", "2013-11-03 01:30", "2013-11-03 02:00", "2050-07-01 00:00")
    assert times(walls, timezone="America/New_York") == [
        "2013-03-10 07:00:00",
        "2013-11-03 05:30:00",
        "2013-11-03 07:00:00",
        "2050-07-01 04:00:00",
    ]


def test_a_later_date_tells_the_order(times, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 16)
    assert times(table("03/04/2013", "05/04/2013", "13/04/2013"))[0] == "2013-04-03 00:00:00"
    assert times(table("03/04/2013", "05/04/2013", "04/13/2013"))[0] == "2013-03-04 00:00:00"


@pytest.mark.parametrize(
    ("text", "flag", "choice", "expected"),
    [
        ("03/04/2013", "date_order", "dmy", "2013-04-03 00:00:00"),
        ("03/04/2013", "date_order", "mdy", "2013-03-04 00:00:00"),
        ("13-Jan-12", "date_order", "dmy", "2012-01-13 00:00:00"),
        ("315532800", "epoch_unit", "s", "1980-01-01 00:00:00"),
        ("634952394000000000", "epoch_unit", "ns", "1990-02-13 23:39:54"),
        ("2013010110", "epoch_unit", "s", "2033-10-15 17:28:30"),
        ("-1", "epoch_unit", "ms", "1969-12-31 23:59:59.999000"),
    ],
)
def test_an_ambiguous_time_names_its_flag(times, refusal, text, flag, choice, expected):
    assert "--" + flag.replace("_", "-") in refusal(table(text), "user,,t")
    assert times(table(text), **{flag: choice}) == [expected]


def test_both_orders_in_one_file_are_refused(refusal):
    assert "line 3" in refusal(table("13/04/2013", "04/13/2013"), "user,,t")
    assert "can only be mdy" in refusal(table("04/13/2013"), "user,,t", date_order="dmy")


@pytest.mark.parametrize(
    "text",
    [
        "secret",
        "2013-02-30",
        "2013-01-31 25:00",
        "Jan 2013",
        "2013-01-31 09:30 secret/Oslo",
        "2013-01-31 09:30 (Oslo)",
        "0x10",
    ],
)
def test_an_unreadable_time_is_named_by_line_and_shape(refusal, text):
    message = refusal(table("2013-01-31", "", text), "user,,t")
    assert "line 4, column 't': cannot read a time shaped like" in message


def test_a_timestamp_out_of_range_is_refused(refusal):
    column = pa.array([0, 2**62], pa.timestamp("ms"))
    assert "row 2" in refusal({"user": [1, 2], "t": column}, "user,,t")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("9:30", "date is missing"),
        ("9:30:00 AM", "date is missing"),
        ("Jan  2 03:04:05", "year is missing"),
        ("7", "once for each part"),
        ("41275.5", "spreadsheet's day number"),
        ("201301", "too small"),
        ("2013-01-31 09:30 CST", "several meanings"),
    ],
)
def test_a_part_of_a_time_is_not_taken_for_one_since_1970(refusal, text, expected):
    message = refusal(table(text), "user,,t")
    assert expected in message
    assert "--epoch-unit" not in message


def test_an_abbreviation_means_what_it_does_in_the_given_zone(times):
    assert times(table("2013-01-31 09:30 CST"), timezone="Asia/Shanghai") == ["2013-01-31 01:30:00"]
    repeated = table("2013-11-03 01:30 CDT", "2013-11-03 01:30 CST")
    assert times(repeated, timezone="America/Chicago") == [
        "2013-11-03 06:30:00",
        "2013-11-03 07:30:00",
    ]


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([2013], "2013-01-01 00:00"),
        (["2013"], "2013-01-01 00:00"),
        ([2013, 2], "2013-02-01 00:00"),
        ([2013, 1, 31], "2013-01-31 00:00"),
        ([2013.0, "01", "31.0", 9, 5], "2013-01-31 09:05"),
        ([2013, "Jan", 31], "2013-01-31 00:00"),
        ([1, 31, 2013], "2013-01-31 00:00"),
        (["2013-01-31", 9], "2013-01-31 09:00"),
        (["1/31/2013", "9:30 PM"], "2013-01-31 21:30"),
        ([20130131, "093000"], "2013-01-31 09:30"),
        ([date(2013, 1, 31), time(9, 30)], "2013-01-31 09:30"),
        ([datetime(2013, 1, 31), "09:30"], "2013-01-31 09:30"),
        (["2013-01-31 10:30", "Europe/Oslo"], "2013-01-31 09:30"),
    ],
)
def test_columns_are_joined_into_one_time(read, tally, parts, expected):
    columns = {f"t{index}": [part, None] for index, part in enumerate(parts)}
    names = "user,," + "+".join(columns)
    assert read({"user": [1, 2], **columns}, names) == [f"1|{expected}:00+00:00"]
    assert tally.missing_times == 1


def test_two_whole_times_are_not_joined(refusal):
    content = "user,a,b\n1,2013-01-31 09:30,2013-01-31 10:30\n"
    assert "line 2, column 'a' with 'b'" in refusal(content, "user,,a+b")


@pytest.mark.parametrize("days", [[15736], ["15736"], [15736.0], ["+15736"]])
def test_a_day_number_is_a_date_in_the_time_zone(read, refusal, days):
    content = {"user": [1], "t": days}
    assert "--epoch-unit d" in refusal(content, "user,,t")
    rows = read(content, "user,,t", epoch_unit="d", timezone="America/New_York")
    assert rows == ["1|2013-01-31 05:00:00+00:00"]
