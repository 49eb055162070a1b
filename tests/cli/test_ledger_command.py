"""Limits and recalled answers on the command line, and the ledgers that users have stored."""

import json
import math
import shutil
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.provenance import Provenance
from dpsketch_beam.storage.sketch_files import open_sketch_file, write_sketch_file
from dpsketch_beam.transforms import BuildSketch, MergeSketches, WriteSketches
from tests.beam_runs import run
from tests.fixtures.v1 import commands
from tests.fixtures.v2.ledger import PATH as VERSION_2

VERSION_1 = Path(commands.__file__).with_name("commands.sqlite")
SKETCH = "sketch events.csv --id user --key site --out s"


def query(path, text, *values):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(text, values).fetchall()


def test_a_limit_refuses_what_is_unbounded_or_past_it(dpsketch, refused):
    dpsketch(SKETCH)
    assert "needs --limit-epsilon" in refused("ledger --limit-delta 1e-6")
    assert "epsilon" in refused("ledger --limit-epsilon -1")
    assert "No such file" in refused("ledger absent/ --limit-epsilon 1")
    dpsketch("ledger --limit-epsilon 1")
    assert "nothing bounds" in refused("estimate s --epsilon 0.1")
    assert "in all is epsilon 0.6." in dpsketch("estimate s --merge-keys --epsilon 0.6").err
    assert "120% of the limit" in refused("estimate s --merge-keys --epsilon 0.6 --refresh")
    shown = dpsketch("ledger").out
    assert "epsilon 0.6 protects each id" in shown
    assert "limited to epsilon 1 and delta 0. The releases take 60%" in shown


def test_recalled_rows_are_marked(dpsketch):
    dpsketch(SKETCH)
    ask = "estimate s --keys a,b --epsilon 1"
    fresh, recalled = (dpsketch(f"{ask} --format json").rows for _ in range(2))
    (entry,) = dpsketch("ledger --format json").rows
    assert "recorded_at" not in fresh[0]
    assert recalled == [row | {"recorded_at": entry["made_at"]} for row in fresh]
    for form in ("csv", "table"):
        assert entry["made_at"] in dpsketch(f"{ask} --format {form}").out


def test_a_version_1_ledger_recalls_every_answer_and_knows_what_an_id_spent(dpsketch, tmp_path):
    path = Path(shutil.copy(VERSION_1, tmp_path / "l"))
    moved = "UPDATE releases SET request = replace(request, ?, ?)"
    query(path, moved, commands.FOLDER, str(tmp_path.resolve()))
    before, stored = path.read_bytes(), query(path, "SELECT * FROM releases")
    Path("events.csv").write_text(commands.EVENTS)
    dpsketch(commands.SKETCH)
    for request, (*_, result) in zip(commands.REQUESTS, stored, strict=True):
        if request.startswith("publish"):
            dpsketch(f"{request} --epsilon 1 --ledger l")
            assert Path("published").read_bytes() == result
        else:
            rows = dpsketch(f"{request} --epsilon 1 --ledger l --format json").rows
            assert all(row.pop("recorded_at") for row in rows)
            assert rows == [json.loads(line) for line in result.splitlines()]
    listed = dpsketch("ledger l --format json").rows
    assert [row["id_epsilon"] for row in listed] == list(commands.REQUESTS.values())
    assert (listed[2]["id_delta"], path.read_bytes() == before) == (3e-8, True)

    dpsketch("estimate days --window all --merge-keys --epsilon 0.5 --ledger l")
    assert query(path, "PRAGMA user_version") == [(3,)]
    assert query(path, "SELECT parts FROM entries")[:-1] == [row[-1:] for row in stored]
    assert dpsketch("ledger l --format json").rows[:-1] == listed
    assert dps.Ledger(path).spent_per_id().epsilon == math.inf


def test_a_version_2_ledger_keeps_its_limit_and_its_spending(tmp_path):
    ledger = dps.Ledger(shutil.copy(VERSION_2, tmp_path))
    assert ledger.limit == (2.0, 1e-6)
    assert ledger.spent_per_id().epsilon == pytest.approx(1.2)
    assert ledger.private_estimate(dps.KorSketch(), 0.2, name="estimate").value == 103.272796646508
    with pytest.raises(dps.PrivacyError, match="adding up rho"):
        ledger.private_estimate(dps.KorSketch(), 0.4, name="another")


JANUARY, FEBRUARY, MARCH = (
    f"--start 2013-0{month}-01 --end 2013-0{month + 1}-01 --epsilon 1 --budget 1"
    for month in (1, 2, 3)
)


@pytest.fixture
def orders(dpsketch):
    """One order, in January or in February by the clock that is asked."""
    Path("o.csv").write_text("user,ordered,shipped,paid\n1,2013-01-20,2013-02-03,01/02/2013\n")

    def sketch(name, time):
        dpsketch(f"sketch o.csv --id user --window 1d --out {name} --time {time}")

    return sketch


@pytest.mark.parametrize(
    ("first", "second"),
    [("ordered", "shipped"), ("paid --date-order mdy", "paid --date-order dmy")],
)
def test_times_by_two_clocks_do_not_count_apart(dpsketch, refused, orders, first, second):
    orders("a", first)
    orders("b", second)
    dpsketch("merge b --window 1mo --out months")
    dpsketch(f"estimate a {JANUARY}")
    for command in ("estimate b", "estimate months", "estimate a b"):
        assert "over the budget" in refused(f"{command} {FEBRUARY}")
    dpsketch(f"estimate a {FEBRUARY}")
    count = "count o.csv --id user --ledger counts --time"
    dpsketch(f"{count} {first} {JANUARY}")
    assert "over the budget" in refused(f"{count} {second} {FEBRUARY}")
    dpsketch(f"{count} {first} {FEBRUARY}")


def test_a_merge_into_another_zone_keeps_the_clock(dpsketch, refused, orders):
    dpsketch("sketch o.csv --id user --time ordered --window 1h --timezone Asia/Tokyo --out hours")
    dpsketch("merge hours --window 1d --timezone UTC --out a")
    orders("b", "ordered")
    dpsketch(f"estimate a {JANUARY}")
    assert "over the budget" in refused(f"estimate b {FEBRUARY}")


def test_a_monthly_job_goes_on_once_its_files_name_their_clock(dpsketch, refused, orders):
    orders("named", "ordered")
    orders("other", "shipped")
    with open_sketch_file("named") as (header, records):
        write_sketch_file("unnamed", header._replace(provenance=Provenance()), records)
    dpsketch(f"estimate unnamed {JANUARY}")
    assert "over the budget" in refused(f"estimate named {JANUARY}")
    dpsketch(f"estimate named unnamed {FEBRUARY}")
    assert "over the budget" in refused(f"estimate other {MARCH}")
    dpsketch(f"estimate named {MARCH}")
    sides = "--start-a 2013-04-01 --end-a 2013-05-01 --start-b 2013-05-01 --end-b 2013-06-01"
    dpsketch(f"compare unnamed named {sides} --epsilon 1 --budget 1")


def test_sketches_from_beam_name_their_clock(dpsketch, refused, orders):
    orders("a", "ordered")
    table = pa.table({"user": [1], "shipped": [datetime(2013, 2, 3)]})
    build = BuildSketch.FromBatches(id="user", time="shipped", window="1d")
    run(lambda p: p | beam.Create([table]) | build | MergeSketches.Globally() | WriteSketches("b"))
    dpsketch(f"estimate a {JANUARY}")
    assert "over the budget" in refused(f"estimate b {FEBRUARY}")
