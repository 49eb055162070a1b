"""One table gives the same groups and counts by every route."""

import collections
import datetime
import json
import shlex
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.yaml import main as beam_yaml

import dpsketch_beam as dps
from dpsketch_beam.cli.main import run
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.transforms import CountDistinct, WriteEstimates
from tests.beam_runs import new_pipeline, run_yaml

pytestmark = pytest.mark.filterwarnings("ignore:count_distinct is being")

ROOT = Path(__file__).parent.parent
KEYS = ["country", "floor", "price"]
USERS = ["", None, "007", "7", "-0", "é", str(2**64), *(f"u{n}" for n in range(10))]
ROWS = [
    {
        "user": USERS[n % len(USERS)],
        "country": ["NO", "", "=é"][n % 3],
        "floor": [-1, 2**53 + 1, None, 0, 0][n % 5],
        "price": [Decimal("1.50"), Decimal("2.00")][n % 2],
        "event": ["purchase", "view", "refund", None][n % 7 % 4],
        "seen_at": 1_772_323_200 + n * 431,  # Two days from 1 March 2026.
    }
    for n in range(400)
]
TABLE = pa.Table.from_pylist(ROWS)
OPTIONS = {"id": "user", "key": KEYS, "time": "seen_at", "window": "1d", "rollup": True}
# So large that a group of one id is under the threshold, and one of two is over it.
OPTIONS |= {"where": "event=purchase,refund", "epsilon": 1e6, "delta": 1e-8}
IN_BEAM = OPTIONS | {"max_keys_per_id": None}
READING = "events.parquet --id user --key country --key floor --key price --time seen_at"
READING += " --window 1d --where event=purchase,refund"
RELEASING = "--rollup --epsilon 1e6 --out out.jsonl"


@pytest.fixture(autouse=True)
def _in_a_folder_with_no_noise(tmp_path, monkeypatch):
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: [0] * n)
    monkeypatch.chdir(tmp_path)
    pq.write_table(TABLE, "events.parquet")


def group(cells, start):
    texts = ("" if cell is None else str(cell).removesuffix(".00") for cell in cells)
    return *texts, str(start)[:10]


def exact():
    users = collections.defaultdict(set)
    for row in ROWS:
        day = datetime.datetime.fromtimestamp(row["seen_at"], datetime.UTC)
        for length in range(4) if row["user"] and row["event"] in ("purchase", "refund") else ():
            users[group([row[key] for key in KEYS[:length]], day)].add(row["user"])
    return {name: len(ids) for name, ids in users.items() if len(ids) > 1}


def of_lines():
    rows = map(json.loads, Path("out.jsonl").read_text().splitlines())
    return [(group(row["by"].values(), row["window_start"]), row["estimate"]) for row in rows]


def of_table(table):
    def cells(row):
        return [row[key] for key in KEYS[: 3 - row["rolled_up"]]]

    return [(group(cells(row), row["window_start"]), row["estimate"]) for row in table.to_pylist()]


def commands(*lines):
    assert [run(shlex.split(line)) for line in lines] == [0] * len(lines)
    return of_lines()


def in_pandas():
    frame = TABLE.to_pandas(integer_object_nulls=True).astype({"floor": "Int64"})
    result = dps.count_distinct(frame, **OPTIONS).astype({"window_start": str, "window_end": str})
    table, price = pa.Table.from_pandas(result), TABLE.field("price")
    # A column of Python decimals declares no scale, so 1.50 comes back as the equal 1.5.
    return of_table(table.set_column(KEYS.index("price"), price, table["price"].cast(price.type)))


def batches():
    with new_pipeline() as pipeline:
        counts = (
            pipeline | beam.Create(TABLE.to_batches(150)) | CountDistinct.FromBatches(**IN_BEAM)
        )
        _ = counts | WriteEstimates("out.jsonl")
    return of_lines()


def rows():
    with new_pipeline() as pipeline:
        counts = pipeline | beam.Create(ROWS) | CountDistinct.FromRows(**IN_BEAM)
        _ = counts | beam.io.WriteToParquet("out/part")
    return of_table(pq.read_table("out"))


def read_in_yaml(**steps):
    # Beam's own reader has no type for decimals.
    pq.write_table(TABLE.set_column(3, "price", pa.array(["1.50", "2"] * 200)), "events.parquet")
    run_yaml(ReadFromParquet={"path": "events.parquet"}, **steps)


def in_yaml():
    read_in_yaml(CountDistinct=IN_BEAM, WriteEstimates={"path": "out.jsonl"})
    return of_lines()


def stored_from_yaml():
    reading = {name: OPTIONS[name] for name in ("id", "key", "time", "window", "where")}
    read_in_yaml(BuildSketch=reading, WriteSketches={"path": "raw"})
    return commands(f"estimate raw {RELEASING}")


ROUTES = {
    "count": lambda: commands(f"count {READING} {RELEASING}"),
    "stored": lambda: commands(
        f"sketch {READING} --buckets 1048576 --out raw", f"estimate raw {RELEASING}"
    ),
    "arrow": lambda: of_table(dps.count_distinct(TABLE, **OPTIONS)),
    "pandas": in_pandas,
    "polars": lambda: of_table(dps.count_distinct(pl.from_arrow(TABLE), **OPTIONS).to_arrow()),
    "batches": batches,
    "rows": rows,
    "yaml": in_yaml,
    "stored from yaml": stored_from_yaml,
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_gives_the_exact_counts(route):
    found = [(name, round(estimate)) for name, estimate in ROUTES[route]()]
    assert len(found) > 50
    assert sorted(found) == sorted(exact().items())


def test_the_yaml_example():
    places = {"country": ["NO", "SE"] * 200, "device": ["phone"] * 400}
    table = pa.table({name: TABLE[name] for name in ("user", "event", "seen_at")} | places)
    pq.write_table(table, "events.parquet")
    beam_yaml.run([f"--yaml_pipeline_file={ROOT / 'pipelines/daily_buyers.yaml'}"])
    counts = pq.read_table(*Path().glob("daily-buyers*")).to_pylist()
    assert len(counts) == 2 * (4 + 2 + 1)
    assert [round(row["estimate"]) for row in counts if row["rolled_up"] == 2] == [15, 15]
    assert {row["unit"] for row in counts} == {"id"}
