"""Types whose stored numbers are not their meaning, in files, frames and batches."""

import logging
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from dpsketch_beam import count_distinct
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import EventColumns, ReadCounts, ReadOptions, plan_reads, read_events
from dpsketch_beam.tables import tally
from dpsketch_beam.tables.grouping import Columns
from dpsketch_beam.tables.pandas_periods import as_periods, period_texts, with_period_starts

pytestmark = pytest.mark.filterwarnings("ignore:count_distinct is being called")

FREQUENCIES = ["Y", "Y-MAR", "Q", "Q-FEB", "M", "3M", "W", "W-MON", "W-SAT", "D", "h", "min", "s"]
MONTHS = pd.DataFrame(
    {"user": range(5), "month": pd.PeriodIndex(["2024-01"] * 2 + ["2024-02"] * 3, freq="M")}
)
# Arrow reads a file's Periods so until pandas has registered its types.
MARKS = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
MARKED = pa.table(
    [range(5), MONTHS["month"].array.asi8],
    pa.schema([("user", pa.int64()), pa.field("month", pa.int64(), metadata=MARKS)]),
)


def counts(frame, **options):
    """At this epsilon, noise other than 0 has a chance below 1e-40."""
    return [
        round(each)
        for each in np.asarray(count_distinct(frame, id="user", epsilon=99, **options)["estimate"])
    ]


@pytest.mark.parametrize("frequency", [*FREQUENCIES, "ms", "us", "ns"])
def test_periods_are_read_as_pandas_reads_them(frequency):
    moments = ["1969-12-25 23:59:59.5", "2024-02-29 09:30:01.25", "2024-12-31"]
    periods = pd.PeriodIndex([*(pd.Period(each, frequency) for each in moments), None])
    column = pa.array(periods.array)
    assert period_texts(column).to_pylist() == [*map(str, periods[:3]), None]
    starts = with_period_starts(column).cast(pa.timestamp("ns")).to_pylist()
    assert starts == [*periods[:3].start_time, None]


def test_an_unknown_frequency_is_refused():
    for metadata in (b'{"freq": "B"}', b'{"freq": "M-SUN"}', b"["):
        with pytest.raises(DpSketchError, match="to_timestamp"):
            period_texts(as_periods(pa.array([1]), metadata))


def test_a_files_periods_are_keys_and_times(tmp_path):
    MONTHS[1:3].to_parquet(path := str(tmp_path / "a.parquet"))
    reading = EventColumns("user", ("month",), ("month",)), ReadOptions("Asia/Tokyo")
    (source,) = plan_reads([path], *reading)
    (batch,) = read_events(source, *reading, ReadCounts())
    assert [list(map(str, row.values())) for row in batch.to_pylist()] == [
        ["1", "2024-01", "2023-12-31 15:00:00+00:00"],
        ["2", "2024-02", "2024-01-31 15:00:00+00:00"],
    ]


@pytest.mark.parametrize("kind", ["pandas", "categories", "objects", "arrow", "polars"])
def test_a_frames_periods_are_keys_times_and_filters(kind, tmp_path):
    pq.write_table(MARKED, tmp_path / "a.parquet")
    frame = {
        "pandas": MONTHS,
        "categories": MONTHS.astype({"month": "category"}),
        "objects": MONTHS.astype({"month": object}),
        "arrow": MARKED,
        "polars": pl.read_parquet(tmp_path / "a.parquet"),
    }[kind]
    assert counts(frame, key="month", keys=["2024-01", pd.Period("2024-02")]) == [2, 3]
    span = {"start": "2024-01-01", "end": "2024-03-01", "timezone": "America/New_York"}
    assert counts(frame, time="month", window="1mo", **span) == [2, 3]
    assert counts(frame, where="month=2024-02") == [3]


def test_a_listed_day_is_not_taken_for_its_month():
    with pytest.raises(DpSketchError, match="which is Period"):
        counts(MONTHS, key="month", keys=["2024-01-15"])


def test_a_batchs_periods_are_text_as_keys_and_dates_as_times():
    for table in (MARKED, pa.table(MONTHS)):
        assert Columns("user", ("month",)).selected(table)["month"][0].as_py() == "2024-01"
        assert str(Columns("user", time="month").selected(table)["month"][0]) == "2024-01-01"
        assert not Columns("user", time="month").selected(table[:0]).num_rows


@pytest.mark.parametrize(
    ("column", "key"),
    [
        (pa.array(np.array([1.5, 1.5, 2], np.float16)), 1.5),
        (pc.run_end_encode(pa.array(["a", "a", "b"])), "a"),
        (pa.bool8().wrap_array(pa.array([1, 2, 0], pa.int8())), True),
    ],
    ids=["float16", "run ends", "bool8"],
)
def test_rare_types_are_keys_and_filters(column, key):
    table = pa.table({"user": [1, 2, 3], "k": column})
    assert counts(table, key="k", keys=[key]) == counts(table, where=f"k={key}") == [2]
    assert Columns("user", ("k",)).selected(table)["k"][:2].unique().to_pylist() == [key]


def test_a_databases_private_type_is_no_filter():
    column = pa.opaque(pa.binary(), "hugeint", "x").wrap_array(pa.array([b"A\0"]))
    with pytest.raises(DpSketchError, match="private to the database"):
        counts(pa.table({"user": [1], "k": column}), where="k=65")


@pytest.mark.parametrize(("odd", "is_told"), [(" ann", True), ("NA", True), ("a b", False)])
def test_a_frame_keeps_untidy_ids_and_warns(caplog, odd, is_told):
    tally.warn_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        assert counts(pd.DataFrame({"user": ["ann", odd]})) == [2]
    assert ("spaces round them" in caplog.text) == is_told


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("convert", [pa.table, pa.Table.to_pandas, pl.from_arrow])
def test_windows_in_the_years_1_and_9999_can_be_printed(convert, zone):
    times = pa.array([datetime(1, 1, 1), datetime(9999, 12, 31)] * 20, pa.timestamp("us"))
    frame = convert(pa.table({"user": range(40), "t": times}))
    rows = count_distinct(frame, id="user", time="t", window="1mo", timezone=zone, epsilon=99)
    for name in ("window_start", "window_end"):
        edges = rows[name].to_pylist() if convert is pa.table else rows[name].to_list()
        assert [str(edge)[:4] for edge in edges] == ["0001", "9999"]
