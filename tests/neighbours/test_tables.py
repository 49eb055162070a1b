"""The same exact checks for the ways in that take a whole table: frames, commands and YAML."""

import dataclasses
import datetime
import json
import math
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps
from dpsketch_beam.cli.main import run
from tests.beam_runs import run_yaml
from tests.neighbours import checks, reference
from tests.neighbours.routes import DELTA, EPSILON, table_of
from tests.neighbours.scenarios import ZONE, generate

pytestmark = pytest.mark.filterwarnings("ignore:count_distinct is being")

COLUMNS = ["country", "device"]
LISTS = [["NO", "SE", "nobody's"], ["tv"]]
"""Commands list the product of their keys."""
WINDOWS = {
    "none": {},
    "fixed": {"window": "1d"},
    "calendar": {"window": "1d", "timezone": ZONE},
    "rolling": {"window": "3d", "every": "1d", "timezone": ZONE},
}
EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)
MICROSECOND = datetime.timedelta(microseconds=1)


@pytest.fixture
def plans(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return checks.without_noise(monkeypatch)


def scenario_for(seed, window_name, route="batches", **options):
    scenario = generate(seed, False, route, window_name, **options)
    kept = {name: value for name, value in scenario.options.items() if value and name != "shards"}
    keys = scenario.keys and [(country, device) for country in LISTS[0] for device in LISTS[1]]
    return dataclasses.replace(scenario, keys=keys, options=kept)


def reading(scenario):
    options = {"id": "id", "key": COLUMNS, **WINDOWS[scenario.window_name]}
    for name, micros in zip(("start", "end"), scenario.span_micros or (), strict=False):
        options[name] = (EPOCH + micros * MICROSECOND).isoformat()
    return options | ({"time": "time"} if len(options) > 2 else {})


def releasing(scenario):
    running = {"running": True} if scenario.is_running else {}
    return {"epsilon": EPSILON, "delta": DELTA, **scenario.options, **running}


def entry(scenario, key, row):
    edges = [row.get(f"window_{edge}") for edge in ("start", "end")]
    if scenario.windows.kind == "none":
        return (key, None, None), round(row["estimate"])
    times = (datetime.datetime.fromisoformat(str(edge)) for edge in edges)
    start, end = ((time - EPOCH) // MICROSECOND for time in times)
    # A row says what it covers, which `start` and `end` may cut short of its window.
    low, high = scenario.span_micros or (-math.inf, math.inf)
    (whole,) = (at for at in reference.listed_windows(scenario) if min(at[1], high) == end)
    assert start == (low if scenario.is_running else max(whole[0], low))
    return (key, (low, whole[1]) if scenario.is_running else whole, None), round(row["estimate"])


def in_a_frame(scenario):
    frame = pl.from_arrow(table_of(scenario.events))
    options = reading(scenario) | releasing(scenario)
    rows = dps.count_distinct(frame, keys=scenario.keys, **options).to_dicts()
    keys = (tuple(row[name] for name in COLUMNS[: 2 - row.get("rolled_up", 0)]) for row in rows)
    return checks.as_counts([entry(scenario, *each) for each in zip(keys, rows, strict=True)])


def command(*words, **options):
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        for each in value if isinstance(value, list) else [value]:
            words += (flag,) if each is True else (flag, str(each))
    assert run(list(words)) == 0


def written(scenario):
    rows = map(json.loads, Path("out.jsonl").read_text().splitlines())
    found = checks.as_counts([entry(scenario, tuple(row["by"].values()), row) for row in rows])
    Path("out.jsonl").unlink()
    return found


def listing(scenario):
    return {"keys": list(map(",".join, LISTS)) if scenario.keys else [], "out": "out.jsonl"}


def by_count(scenario):
    pq.write_table(table_of(scenario.events), "events.parquet")
    options = reading(scenario) | releasing(scenario) | listing(scenario)
    command("count", "events.parquet", **options)
    return written(scenario)


def from_stored_sketches(scenario):
    """Days are sketched, with the bound on keys, and the estimate joins them."""
    pq.write_table(table_of(scenario.events), "events.parquet")
    sketching, options = reading(scenario), releasing(scenario) | listing(scenario)
    options |= {name: sketching[name] for name in ("start", "end") if name in sketching}
    if "every" in sketching:
        options |= {name: sketching.pop(name) for name in ("window", "every")}
        sketching["window"] = "1d"
    if bound := options.pop("max_keys_per_id", None):
        sketching["max_keys_per_id"] = bound
    Path("raw").unlink(missing_ok=True)
    command("sketch", "events.parquet", buckets=2**20, out="raw", **sketching)
    command("estimate", "raw", refresh=True, **options)
    return written(scenario)


def in_yaml(scenario):
    table = table_of(scenario.events)
    pq.write_table(table.set_column(0, "time", table["time"].cast("int64")), "events.parquet")
    options = reading(scenario) | releasing(scenario) | {"keys": scenario.keys and LISTS}
    options.setdefault("max_keys_per_id", None)
    seconds = {"fields": {"time": "time / 1000"}, "append": True, "drop": ["time"]}
    run_yaml(
        ReadFromParquet={"path": "events.parquet"},
        MapToFields={"language": "python", **seconds},
        CountDistinct=options,
        WriteEstimates={"path": "out.jsonl"},
    )
    return written(scenario)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("window_name", WINDOWS)
@pytest.mark.parametrize("way_in", [in_a_frame, by_count])
def test_counts(way_in, window_name, seed, plans):
    checks.check_route(way_in, scenario_for(seed, window_name), plans)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("way_in", [in_a_frame, by_count])
def test_running_totals(way_in, seed, plans):
    checks.check_route(way_in, scenario_for(seed, "calendar", "running_batches"), plans)


@pytest.mark.parametrize("seed", range(3))
def test_yaml(seed, plans):
    checks.check_route(in_yaml, scenario_for(seed, "fixed"), plans)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("window_name", ["fixed", "calendar", "rolling"])
def test_stored_sketches(window_name, seed, plans):
    scenario = scenario_for(seed, window_name, "sketches", rollup=seed == 1)
    checks.check_route(from_stored_sketches, scenario, plans)


@pytest.mark.parametrize("window_name", ["calendar", "rolling"])
def test_a_bound_that_is_stored_covers_what_the_estimate_joins(window_name, plans):
    """Keys are sampled by the day, before any are listed, so the reference does not apply."""
    scenario = scenario_for(2, window_name, "sketches", max_keys_per_id=1, protect="id")
    whole = from_stored_sketches(scenario)
    unbounded = reference.counts(dataclasses.replace(scenario, options={}))
    assert 0 < sum(whole.values()) < sum(unbounded.values())
    for events in checks.units(scenario, plans[-1])[:3]:
        checks.check_neighbours(plans[-1], whole, from_stored_sketches(scenario.without(events)))
