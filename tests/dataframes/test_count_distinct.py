import datetime
import logging
import subprocess
import sys
import uuid
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dpsketch_beam as dps
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.tables.filters import Filter
from dpsketch_beam.tables.python_cells import passing

pytestmark = pytest.mark.filterwarnings("ignore:count_distinct is being", "ignore:Series.values")

KINDS = {
    "arrow": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "pandas": lambda table: table.to_pandas(),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
}
DAY = datetime.date(2026, 3, 1)
NOON = datetime.datetime(2026, 3, 1, 12)
VISITS = pa.table({"id": range(60), "shop": ["a", "b", None] * 20, "seen": [NOON] * 60})


@pytest.fixture(autouse=True)
def _no_noise(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)


def count(frame, **options):
    return dps.count_distinct(frame, **{"id": "id", "epsilon": 10.0} | options)


def as_arrow(frame):
    return pa.table(frame.collect().to_arrow() if isinstance(frame, pl.LazyFrame) else frame)


def rows(result, *names):
    return [(*map(row.get, names), round(row["estimate"])) for row in as_arrow(result).to_pylist()]


@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_its_own_kind_and_tells_a_subtotal_from_a_null_key(kind):
    frame = KINDS[kind](VISITS)
    result = count(frame, key="shop", rollup=True)
    assert type(result) is type(frame)
    expected = [("a", 0, 20), ("b", 0, 20), (None, 0, 20), (None, 1, 60)]
    assert rows(result, "shop", "rolled_up") == expected
    assert "passes a threshold" in as_arrow(result)["guarantee"][0].as_py()


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_table_gives_the_listed_groups_or_none(kind):
    frame = KINDS[kind](VISITS)
    frame = frame.head(0) if kind == "lazy" else frame[:0]
    by_day = {"key": "shop", "time": "seen", "window": "1d"}
    assert rows(count(frame, **by_day)) == []
    listed = count(frame, **by_day, keys=["a"], start=DAY, end="2026-03-02")
    assert rows(listed, "shop", "delta") == [("a", 0.0, 0)]


@pytest.mark.parametrize(
    "values",
    [
        pa.array([2, 10], pa.int16()),
        pa.array([1, 2**64 - 1], pa.uint64()),
        pa.array([False, True]),
        pa.array([0.1, 2.0], pa.float32()),
        pa.array([DAY, datetime.date(2026, 3, 2)]),
        pa.array([0, 10**9], pa.timestamp("ms", "Asia/Tokyo")),
        pa.array([Decimal("1.50"), Decimal("2.00")]),
        pa.array([b"\x00", b"\xff"]),
        pa.array(["", "é"], pa.string_view()),
        pa.array([uuid.UUID(int=n).bytes for n in (1, 2)], pa.uuid()),
        pa.array([DAY, datetime.date(2026, 3, 2)]).dictionary_encode(),
    ],
    ids=lambda values: str(values.type),
)
@pytest.mark.parametrize("is_listed", [False, True])
def test_keys_keep_their_type_and_are_listed_in_it(values, is_listed):
    table = pa.table({"id": range(40), "key": pa.chunked_array([values] * 20)})
    result = count(table, key="key", keys=values.to_pylist() if is_listed else None)
    assert result["key"].type == values.type
    assert rows(result, "key") == [(value, 20) for value in values.to_pylist()]


@pytest.mark.parametrize(
    ("dtype", "rolled_up"),
    [
        ("int32", "Int32"),
        ("bool", "boolean"),
        ("Int8", "Int8"),
        ("string", "string"),
        ("int64[pyarrow]", "int64[pyarrow]"),
        ("datetime64[s]", "datetime64[s]"),
        ("category", "category"),
    ],
)
def test_pandas_keeps_its_dtypes_and_makes_room_for_nulls(dtype, rolled_up):
    frame = pd.DataFrame({"id": range(40), "key": pd.Series([0, 1] * 20).astype(dtype)})
    assert count(frame, key="key")["key"].equals(frame["key"][:2])
    assert count(frame, key="key", rollup=True)["key"].dtype == rolled_up


def test_categories_do_not_show_a_withheld_key():
    data = {"id": range(41), "shop": ["secret"] + ["b", "a"] * 20}
    in_pandas = count(pd.DataFrame(data).astype({"shop": "category"}), key="shop")
    assert list(in_pandas["shop"].cat.categories) == ["a", "b"]
    in_polars = pl.DataFrame(data, schema_overrides={"shop": pl.Enum(["secret", "b", "a"])})
    assert count(in_polars, key="shop")["shop"].dtype == pl.Enum(["a", "b"])
    result = count(in_polars.cast({"shop": pl.Categorical}), key="shop")
    assert result["shop"].dtype == pl.Categorical
    assert b"secret" not in result.write_ipc(None).getvalue() + result.serialize()


def test_values_of_mixed_types_are_each_read_alone():
    ids = [1, "1", 1.0, 2**70, None, float("nan"), "", "x"]
    frame = pd.DataFrame({"id": ids, "key": [7, "7", 7.0, 7, 7, 7, 7, True]})
    assert rows(count(frame, where="key=7")) == [(2,)]
    with pytest.raises(dps.DpSketchError, match="'key' holds values of several types"):
        count(frame, key="key")
    with pytest.raises(dps.DpSketchError, match="Give it one type"):
        count(pd.DataFrame({"id": [1, 2], "key": [7, 2**70]}), key="key")
    objects = pl.DataFrame({"id": pl.Series([uuid.UUID(int=1), uuid.UUID(int=1)], dtype=pl.Object)})
    assert rows(count(objects)) == [(1,)]


@pytest.mark.parametrize("first", [DAY, NOON.replace(hour=0, tzinfo=datetime.UTC)])
def test_the_first_time_does_not_change_how_the_others_are_read(first):
    frame = pd.DataFrame({"id": range(21), "seen": [first] + [NOON] * 20})
    result = count(frame, time="seen", window="12h", timezone="Asia/Tokyo")
    assert [(start.day, start.hour, n) for start, n in rows(result, "window_start")] == [
        (1, 12, 20)
    ]


@pytest.mark.parametrize(
    ("shown", "withheld"),
    [
        (Decimal("1.5"), Decimal("2.125")),
        (Decimal(100), Decimal("2.125")),
        (NOON.replace(tzinfo=datetime.UTC), datetime.datetime.fromisoformat("2026-01-01T00+09")),
    ],
)
def test_a_withheld_key_does_not_change_how_the_others_are_shown(shown, withheld):
    for keys in ([shown] * 50, [withheld] + [shown] * 50):
        frame = pd.DataFrame({"id": range(len(keys)), "key": pd.Series(keys, dtype=object)})
        assert list(map(str, count(frame, key="key")["key"])) == [str(shown)]


@pytest.mark.parametrize("keys", [[2**53 + 1, None], [None]])
def test_python_objects_beside_nulls_stay_exact(keys):
    frame = pd.DataFrame({"id": range(20 * len(keys)), "key": pd.Series(keys * 20, dtype=object)})
    assert count(frame, key="key")["key"].tolist() == keys


def test_a_filter_reads_booleans_as_python_writes_them():
    assert rows(count(pa.table({"id": [1, 2], "bot": [True, False]}), where="bot!=True")) == [(1,)]
    assert passing(Filter.parse("bot=True"), [True, False, "true"]) == [True, False, False]


@pytest.mark.parametrize("kind", ["arrow", "pandas", "polars"])
@pytest.mark.parametrize("as_text", [False, True])
def test_naive_times_are_by_the_zones_clocks(kind, as_text):
    late = datetime.datetime(2026, 3, 29, 23, 30)  # The day on which Oslo's clocks go forward.
    table = pa.table({"id": range(20), "seen": [str(late) if as_text else late] * 20})
    result = count(KINDS[kind](table), time="seen", window="1d", timezone="europe/oslo")
    ((start, end, ids),) = rows(result, "window_start", "window_end")
    assert (str(start), str(end)) == ("2026-03-29 00:00:00+01:00", "2026-03-30 00:00:00+02:00")
    assert ids == 20


def test_rolling_running_and_weighted_counts():
    days = [DAY + datetime.timedelta(n // 10) for n in range(30)]
    table = pa.table({"id": range(30), "seen": days, "worth": [1.0] * 30})
    span = {"time": "seen", "start": DAY, "end": "2026-03-04"}
    assert rows(count(table, window="2d", every="1d", **span)) == [(20,), (20,)]
    assert rows(count(table, window="1d", running=True, **span)) == [(10,), (20,), (30,)]
    assert rows(count(table, weight="worth", key="seen", **span), "seen")[0] == (DAY, 10)


def test_what_bounds_drop_is_logged_and_not_returned(caplog):
    table = pa.table({"id": np.arange(60) // 2, "shop": ["a", "b"] * 30})
    with caplog.at_level(logging.WARNING):
        result = count(table, key="shop", keys=["a", "b"], max_keys_per_id=1)
    assert sum(each for (each,) in rows(result)) == 30
    assert "Left out 30 of 60 pairs" in caplog.text
    figures = ["estimate", "low", "high", "epsilon", "delta", "unit", "guarantee"]
    assert result.schema.names == ["shop", *figures, "sampled", "unclamped"]
    assert not result.schema.metadata


def test_a_frame_says_what_was_sampled_and_what_was_raised_to_zero(monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [-3] * n)
    found = count(VISITS, key="shop", keys=["a", "empty"], max_keys_per_id=1).to_pydict()
    assert (found["sampled"], found["unclamped"]) == ([True, True], [None, -3])
    assert list(map(round, found["estimate"])) == [17, 0]
    assert count(VISITS, key="shop").schema.names[-1] == "guarantee"


def test_a_key_column_keeps_its_name_from_a_mark():
    table = pa.table({"id": [1], "sampled": ["x"]})
    found = count(table, key="sampled", keys=["x", "y"], max_keys_per_id=1)
    assert found["sampled"].to_pylist() == ["x", "y"]


@pytest.mark.parametrize("withheld", [2.5, "a", 7, NOON])
def test_a_withheld_row_has_no_say_in_the_type_of_a_key_column(withheld):
    frame = pd.DataFrame(
        {"id": range(501), "k": pd.Series([None] * 500 + [withheld], dtype=object)}
    )
    keys = dps.count_distinct(frame, id="id", key="k", epsilon=1.0)["k"]
    assert (keys.dtype, keys.tolist()) == (object, [None])


def test_a_filtered_row_cannot_stop_the_count():
    frame = pd.DataFrame({"id": [1, 1.5, "x"], "seen": [str(NOON), "never", str(NOON)]})
    frame["kind"] = ["buy", "junk", "buy"]
    assert rows(count(frame, where="kind=buy", time="seen", window="all")) == [(2,)]


@pytest.mark.parametrize("last", ["03/04/2013", "13/04/2013", "04/13/2013", "2013-04-13"])
@pytest.mark.parametrize("others", ["03/04/2013", "04/04/2013"])
def test_no_row_decides_whether_the_dates_of_others_are_read(others, last):
    frame = pd.DataFrame({"id": range(21), "seen": [others] * 20 + [last]})
    with pytest.raises(dps.DpSketchError, match="Convert it to timestamps"):
        count(frame, time="seen", window="1d")


def test_a_running_total_states_its_range_by_the_windows_clocks():
    days = {"start": "2026-03-01", "end": "2026-03-03", "timezone": "Europe/Oslo"}
    result = count(VISITS, time="seen", window="1d", running=True, **days)
    stated = result["guarantee"][0].as_py()
    assert "from 2026-03-01T00:00:00+01:00 to 2026-03-03T00:00:00+01:00" in stated


def test_a_loop_over_groups_is_warned_of():
    frame = VISITS.to_pandas()
    with pytest.warns(UserWarning, match="key=") as caught:
        [dps.count_distinct(part, id="id", epsilon=1) for _, part in frame.groupby("shop")]
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        [dps.count_distinct(frame, id="id", epsilon=each) for each in (1, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "store"}, "no column 'store'. The columns are: id, shop, seen"),
        ({"where": "store=a"}, "no column 'store'"),
        ({"where": "shop > a"}, "cannot read a filter"),
        ({"key": ["shop", "seen"], "keys": [["a"]]}, "give keys once for each"),
        ({"key": "shop", "keys": VISITS["shop"].unique()}, "keys must be public"),
        ({"key": "shop", "keys": {"shop": np.array(["a"])}}, "keys must be public"),
        ({"key": "id", "keys": [1.5]}, "column 'id' cannot hold"),
        ({"key": "seen", "keys": [5]}, "column 'seen' cannot hold"),
        ({"key": "seen", "keys": [NOON.replace(tzinfo=datetime.UTC)]}, "cannot hold"),
        ({"key": VISITS["id"].to_pandas()}, "name as text"),
        ({"key": "low"}, "Rename it"),
        ({"keys": ["a"]}, "keys needs key"),
        ({"window": "1d"}, "need time"),
        ({"time": "seen"}, "time needs window"),
        ({"time": "shop", "window": "1d"}, "Convert it to timestamps"),
        ({"id": "seen"}, "an id must be"),
        ({"rollup": True}, "Name at least one"),
        ({"key": "shop"}, "keys"),
    ],
)
def test_bad_input_is_refused_before_the_share_is_spent(options, message):
    share, frame = dps.Budget(1.0, 1e-6).share(1), VISITS.to_pandas().assign(low=1)
    with pytest.raises(dps.DpSketchError, match=message):
        count(frame, **options, epsilon=None, budget=share)
    assert rows(count(frame, epsilon=None, budget=share), "unit") == [("id", 60)]
    with pytest.raises(dps.PrivacyError):
        count(frame, epsilon=None, budget=share)


def test_a_groupby_is_refused():
    with pytest.raises(dps.DpSketchError, match="name its groups with key="):
        count(VISITS.to_pandas().groupby("shop"))


def test_it_imports_no_beam_and_arrow_only_when_called():
    program = """import sys, dpsketch_beam as dps
assert "pyarrow" not in sys.modules
import pyarrow
dps.count_distinct(pyarrow.table({"id": [1]}), id="id", epsilon=1)
assert "apache_beam" not in sys.modules"""
    subprocess.run([sys.executable, "-c", program], check=True)
