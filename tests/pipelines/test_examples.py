import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps
from pipelines import airport_overlap, daily_distinct, secret_hash_total, weekly_merge
from tests.tolerances import normal_reach


@pytest.fixture
def events(tmp_path, monkeypatch):
    """Ten new users a day, from Saturday to Monday, in a file a day."""
    monkeypatch.chdir(tmp_path)
    for day in range(3):
        seen = pa.array([(2 + day) * 86_400] * 10, pa.timestamp("s"))
        table = pa.table({"user": range(10 * day, 10 * day + 10), "site": ["a"] * 10, "seen": seen})
        pq.write_table(table, f"{day}.parquet")
    return ["--input", "./*.parquet", "--id", "user"]


def estimates(path):
    return [round(json.loads(line)["estimate"]) for line in path.read_text().splitlines()]


def test_days_are_counted_and_then_merged_into_weeks(events, tmp_path):
    columns = ["--key", "site", "--time", "seen", "--epsilon", "1e6"]
    daily_distinct.run([*events, *columns, "--estimates", "days", "--sketches", "days.sketch"])
    weekly_merge.run(["--input", "*.sketch", "--estimates", "weeks", "--epsilon", "1e6"])
    assert estimates(tmp_path / "days") == [10, 10, 10]
    assert estimates(tmp_path / "weeks") == [20, 10]


def test_a_secret_hash_total_is_published(events):
    dps.SecretKey.generate().save("key")
    secret_hash_total.run([*events, "--key-file", "key", "--output", "total"])
    (record,) = dps.read_sketches("total")
    assert abs(record.sketch.estimate().value - 30) < normal_reach(105)


def test_the_airports_overlap_is_near_the_truth(tmp_path, capsys):
    airport_overlap.run(["--output", str(tmp_path)])
    jfk, lga = (
        set(next(airport_overlap.flights_from(code))["tailnum"].drop_null().to_pylist())
        for code in ("JFK", "LGA")
    )
    at_both = int(capsys.readouterr().out.split()[2].replace(",", ""))
    assert abs(at_both - len(jfk & lga)) < normal_reach(90)
