import datetime
import json
import typing
from decimal import Decimal
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import FixedWindows
from apache_beam.utils.timestamp import Timestamp

import dpsketch_beam as dps
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.tables.tally import warn_once
from dpsketch_beam.transforms import (
    BuildSketch,
    CalendarWindows,
    CountDistinct,
    RunningDistinct,
    WriteEstimates,
)
from tests.beam_runs import DAY, NO_NOISE, new_pipeline, run, stream, timed, values


class Visit(typing.NamedTuple):
    user: str
    shop: int | None


class Pair(typing.NamedTuple):
    shop: str
    user: int


beam.coders.registry.register_coder(Pair, beam.coders.RowCoder)
VISITS = [Visit(f"u{n}", (1, 2, None)[n % 3]) for n in range(30)]
UNBOUNDED = {"max_keys_per_id": None}
TWO_DAYS = {"start": 0, "end": 2 * DAY}


def count(**options):
    return CountDistinct.FromRows(NO_NOISE, **{"id": "user"} | UNBOUNDED | options)


def by_day(outputs):
    return sorted((row.window_end[:10], round(row.estimate)) for row, _, _ in outputs)


def test_counts_go_straight_into_parquet_and_json_lines(tmp_path):
    with new_pipeline() as pipeline:
        visits = timed(pipeline, [(0, each) for each in VISITS], FixedWindows(DAY))
        visits |= "Typed" >> beam.Map(lambda visit: visit).with_output_types(Visit)
        rows = visits | count(key="shop", keys=[1, None], rollup=True, start=0, end=DAY)
        _ = rows | beam.io.WriteToParquet(str(tmp_path / "counts" / "part"))
        _ = rows | "All" >> WriteEstimates(tmp_path / "all")
        _ = rows | beam.Filter(lambda row: row.low > 0) | WriteEstimates(tmp_path / "filtered")
    table = pq.read_table(tmp_path / "counts")
    assert table["shop"].type == pa.int64()
    found = {(row["shop"], row["rolled_up"]): round(row["estimate"]) for row in table.to_pylist()}
    assert found == {(1, 0): 10, (None, 0): 10, (None, 1): 20}
    assert set(table["window_end"].to_pylist()) == {"1970-01-02T00:00:00+00:00"}
    lines = (tmp_path / "all").read_text()
    assert [json.loads(line)["key"] for line in lines.splitlines()] == ["(all)", "", "1"]
    assert (tmp_path / "filtered").read_text() == lines


def test_rows_say_what_was_sampled_and_raised_to_zero_in_every_sink(tmp_path, monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [-3] * n)
    with new_pipeline() as pipeline:
        visits = pipeline | beam.Create(VISITS).with_output_types(Visit)
        rows = visits | count(key="shop", keys=[1, 9], max_keys_per_id=1)
        _ = rows | beam.io.WriteToParquet(str(tmp_path / "counts" / "part"))
        _ = rows | beam.Filter(lambda row: row.sampled) | WriteEstimates(tmp_path / "lines")
    lines = list(map(json.loads, (tmp_path / "lines").read_text().splitlines()))
    for found in (lines, pq.read_table(tmp_path / "counts").sort_by("shop").to_pylist()):
        assert [(row["sampled"], row.get("unclamped")) for row in found] == [
            (True, None),
            (True, -3),
        ]


def test_each_row_is_read_by_itself():
    noon = datetime.datetime(1970, 1, 1, 12)
    times = [noon, noon.date(), "1970-01-01T13:00+01:00", Timestamp(5), 5.5, 5, 5, None]
    users = [1, "1", 1.0, 2**70, b"x", Decimal(2), float("nan"), 9]
    shops = [7, "7", 7.0, Decimal("7.0"), 7, 7, 7, 7]
    rows = [
        kind(user=user, shop=shop, at=at, price=price)
        for kind, price in ((dict, 1.5), (beam.Row, Decimal("1.50")))
        for user, shop, at in zip(users, shops, times, strict=True)
    ]
    rows += [{"user": 1.5, "shop": 7, "at": "never", "price": None}, rows[0] | {"shop": True}]
    counting = count(key="shop", keys=[7, True], time="at", start=0, end=DAY, where="price=1.500")
    counters = {}

    def build(pipeline):
        return pipeline | beam.Impulse() | beam.FlatMap(lambda _: rows) | counting

    outputs = run(build, counters=counters)
    assert {row.shop: round(row.estimate) for row, _, _ in outputs} == {"7": 4, "true": 1}
    assert (counters["skipped_incomplete"], counters["dropped_by_where"]) == (4, 1)


@pytest.mark.parametrize("options", [{}, {"window": "1d"}, {"window": "1d", "time": "at"}])
def test_a_stream_by_its_own_windows_its_timestamps_or_a_field(options):
    def at(time, users):
        return [(time, {"user": user, "at": time}) for user in users]

    source = stream(at(1, range(3)), DAY, at(DAY, range(5)) + at(2 * DAY, [9]))
    windows = beam.Map(lambda row: row) if options else beam.WindowInto(FixedWindows(DAY))
    counting = count(**options, **TWO_DAYS)
    outputs = run(lambda pipeline: pipeline | source | windows | counting, streaming=True)
    assert by_day(outputs) == [("1970-01-02", 3), ("1970-01-03", 5)]


def test_a_date_is_in_its_own_day_west_of_utc():
    times = [datetime.date(2026, 1, 5), "2026-01-05", "2026-01-05T04:00Z"]
    rows = [{"user": user, "at": at} for user, at in enumerate(times)]
    span = {"start": "2026-01-04T00:00-05:00", "end": "2026-01-06T00:00-05:00"}
    counting = count(time="at", window=CalendarWindows("1d", "America/New_York"), **span)
    outputs = run(lambda pipeline: pipeline | beam.Create(rows) | counting)
    assert by_day(outputs) == [("2026-01-05", 1), ("2026-01-06", 2)]


def test_running_totals_and_sketches():
    rows = [{"user": n, "at": n // 2 * DAY, "shop": 1} for n in range(4)]
    fields = {"id": "user", "time": "at", "window": "1d"}
    running = RunningDistinct.FromRows(NO_NOISE, **fields, **TWO_DAYS)
    outputs = run(lambda pipeline: pipeline | beam.Create(rows) | running)
    assert by_day(outputs) == [("1970-01-02", 2), ("1970-01-03", 4)]
    expected = dps.KorSketch()
    expected.update(range(4))
    sketching = BuildSketch.FromRows(id="user", key="shop")
    assert values(lambda pipeline: pipeline | beam.Create(rows) | sketching) == [("1", expected)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "store"}, "no field 'store'. The fields are: user, shop"),
        ({"where": "store=a"}, "no field 'store'"),
        ({"where": "shop > 1"}, "cannot read a filter"),
        ({"key": ["shop", "user"], "keys": [[1]]}, "give keys once for each"),
        ({"key": "shop", "keys": ["a"]}, "declared as int"),
        ({"key": "user", "keys": [False]}, "Put each key in quotes"),
        ({"key": "low"}, "Rename it"),
        ({"key": "a b"}, "Rename the key"),
    ],
)
def test_bad_options_are_refused_as_the_pipeline_is_built(options, message):
    visits = new_pipeline() | beam.Create(VISITS).with_output_types(Visit)
    with pytest.raises(dps.DpSketchError, match=message):
        visits | count(delta=1e-6, **options)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"secret": 1}, "has no field 'user'"),
        (("secret", 1), "not tuple"),
        ({"user": 1, "at": "secret"}, "time that cannot be read"),
    ],
)
def test_a_bad_row_is_named_without_its_values(row, message):
    with pytest.raises(Exception, match=message) as caught:
        values(lambda pipeline: pipeline | beam.Create([row]) | count(time="at", **TWO_DAYS))
    assert "secret" not in str(caught.value)


def per_key():
    return CountDistinct.PerKey(NO_NOISE, keys=["a"], **UNBOUNDED)


@pytest.mark.parametrize("row", [Pair("a", 1), beam.Row(shop="a", user=1)])
def test_per_key_warns_of_a_schema_coded_row(row, caplog):
    warn_once.cache_clear()
    ((_, estimate),) = values(
        lambda p: p | beam.Create([row]).with_output_types(Pair) | beam.Reshuffle() | per_key()
    )
    assert round(estimate.value) == 1
    assert "'shop' as the key and 'user' as the id" in caplog.text


@pytest.mark.parametrize("kind", [dict, beam.Row])
def test_per_key_refuses_a_row_with_no_order(kind):
    rows = beam.FlatMap(lambda _: [kind(user=1, shop="a")])
    with pytest.raises(Exception, match="use FromRows"):
        values(lambda pipeline: pipeline | beam.Impulse() | rows | per_key())


def test_pairs_cannot_be_written_as_rows_of_nulls():
    estimates = new_pipeline() | beam.Create([("a", 1)]) | per_key()
    sink = beam.io.WriteToParquet("unused", pa.schema({"key": pa.string()}))
    for transform in (sink, "Write" >> sink):
        with pytest.raises(dps.DpSketchError, match="would write nulls"):
            estimates | transform


@pytest.mark.parametrize(
    "between",
    [
        lambda estimates: estimates | beam.Filter(lambda pair: pair[1].value > -100),
        lambda estimates: estimates | beam.Reshuffle(),
        lambda estimates: estimates | beam.MapTuple(lambda key, each: (key.upper(), each)),
        lambda estimates: [estimates] | beam.Flatten(),
    ],
)
def test_pairs_are_refused_after_other_steps_and_dicts_are_written(between, tmp_path):
    def write(last_step):
        with new_pipeline() as pipeline:
            estimates = between(pipeline | beam.Create([("a", 1)]) | per_key())
            for name in ("one", "two"):
                sink = beam.io.WriteToParquet(str(tmp_path / name), pa.schema({"n": pa.int64()}))
                _ = last_step(estimates, name) | name >> sink

    with pytest.raises(Exception, match="would write nulls"):
        write(lambda estimates, _: estimates)
    as_dict = beam.MapTuple(lambda _, each: {"n": round(each.value)}).with_output_types(Any)
    write(lambda estimates, name: estimates | f"Dicts {name}" >> as_dict)
    assert pq.read_table(next(tmp_path.glob("two-*"))).to_pylist() == [{"n": 1}]
