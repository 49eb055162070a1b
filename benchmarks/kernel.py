"""The kernel on one thread: hashing beside non-private peers, stored bytes, and large sketches."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import datasketches
import duckdb
import numpy as np
import pandas
import polars
import pyarrow as pa

import dpsketch_beam as dps
from benchmarks.report import Section, cpu_seconds_in_turn
from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.hashes import Cells, cells_of, keyed_hashes, public_hashes

_PYTHON_LOOP_IDS = 200_000
_Work = Callable[[], object]


def run(quick: bool) -> list[Section]:
    return [_hashing(quick), _stored_bytes(quick), _large_sketches(quick), _bounds(quick)]


def _hashing(quick: bool) -> Section:
    count = 500_000 if quick else 4_000_000
    numbers = np.random.default_rng(0).integers(0, 2**63, count)
    columns = {
        "int64": pa.array(numbers),
        "16-byte text": pa.array([f"{number:016x}" for number in numbers.tolist()]),
        "UUID text": pa.array(
            [f"{n >> 32:08x}-0000-4000-8000-{n % 2**48:012x}" for n in numbers.tolist()]
        ),
        "mixed lengths": pa.array([f"user{n >> n % 48}" for n in numbers.tolist()]),
        "decimal text": pa.array([str(n >> n % 48) for n in numbers.tolist()]),
        "7 digits": pa.array(numbers % 10**7).cast(pa.string()),
        "12 digits": pa.array(numbers % 10**12).cast(pa.string()),
    }
    section = Section(
        "Kernel speed",
        f"Nanoseconds an id on one thread, for {count:,} random ids in an Arrow array or the "
        "peer's own table. The 16-byte texts are hexadecimal, and the decimal ones have up to 19 "
        'digits. The peers give no privacy, and their hashes do not treat 123 and "123" as one '
        "id. DataSketches takes a Python call an id. The kernel's build is "
        f"`{kernel.__name__.rpartition('.')[2]}`; without AVX-512 it is two to three times slower.",
        ["", *columns],
    )
    workers: dict[str, Callable[[Any], _Work]] = {
        "KOR": functools.partial(_ours, dps.KorSketch),
        "KOR, from a Python list": lambda column: _ours(dps.KorSketch, column.to_pylist()),
        "KOR, from pandas": lambda column: _ours(dps.KorSketch, _in_pandas(column)),
        "KOR, from Polars": lambda column: _ours(dps.KorSketch, polars.Series(column)),
        "HLL, keyed": functools.partial(_ours, lambda: dps.HllSketch(dps.SecretKey.generate(), 1)),
        "KMV, keyed": functools.partial(_ours, lambda: dps.KmvSketch(dps.SecretKey.generate(), 1)),
        "Polars": lambda column: polars.Series(column).approx_n_unique,
        "DuckDB": _duckdb,
        "DataSketches": _datasketches,
    }
    times: dict[str, dict[str, float]] = {name: {} for name in workers}
    for kind, column in columns.items():
        works = {name: prepare(column) for name, prepare in workers.items()}
        for name, seconds in cpu_seconds_in_turn(works, 3 if quick else 15).items():
            times[name][kind] = (
                seconds * 1e9 / (_PYTHON_LOOP_IDS if name == "DataSketches" else count)
            )
    section.rows += [[name, *(f"{ns:.1f}" for ns in row.values())] for name, row in times.items()]
    for kind in ("int64", "16-byte text", "decimal text", "7 digits", "12 digits"):
        ratio = times["KOR"][kind] / times["Polars"][kind]
        section.at_most(f"KOR over Polars, {kind}", ratio, 1.1 if kind == "int64" else 1.5)
    for kind in ("int64", "16-byte text"):
        ours, python_peer = times["KOR"][kind], times["DataSketches"][kind]
        section.at_most(f"KOR over DuckDB, {kind}", ours / times["DuckDB"][kind], 1)
        section.at_least(f"DataSketches over KOR, {kind}", python_peer / ours, 10, "{:.0f}")
        section.at_least(
            f"DataSketches over keyed HLL, {kind}",
            python_peer / times["HLL, keyed"][kind],
            5,
            "{:.1f}",
        )
    return section


def _stored_bytes(quick: bool) -> Section:
    trials = 2 if quick else 5
    section = Section(
        "Stored bytes",
        f"The mean length of `to_bytes()` over {trials} seeds, beside DataSketches' CPC sketch, "
        "which compresses the same grid. The times, in microseconds, are for 4,096 buckets.",
        ["ids", "4,096 buckets", "CPC, 4,096", "2^20 buckets", "CPC, 2^20", "write", "read"],
    )
    for ids in (10, 1000, 100_000, 1_000_000):
        sizes = []
        for log_buckets in (12, 20):
            ours = [_filled(2**log_buckets, ids, seed).to_bytes() for seed in range(trials)]
            theirs = [_cpc_bytes(log_buckets, ids, seed) for seed in range(trials)]
            sizes += [sum(map(len, each)) / trials for each in (ours, theirs)]
        sketch = _filled(4096, ids, 0)
        works: dict[str, _Work] = {
            "write": sketch.to_bytes,
            "read": functools.partial(dps.from_bytes, sketch.to_bytes()),
        }
        times = [f"{1e6 * seconds:.0f}" for seconds in cpu_seconds_in_turn(works, 200).values()]
        section.rows.append([f"{ids:,}", *(f"{size:,.0f}" for size in sizes), *times])
        if ids >= 1000:
            section.at_most(f"Over CPC at 4,096 buckets, {ids:,} ids", sizes[0] / sizes[1], 1.1)
    return section


def _large_sketches(quick: bool) -> Section:
    rows = 1_200_000 if quick else 10_800_000
    hashes = public_hashes(np.random.default_rng(0).integers(0, rows // 5, rows), 0)
    section = Section(
        "Large sketches",
        f"Seconds for {rows:,} hashed rows, drawn from {rows // 5:,} ids. Each group's rows fill "
        "4 sketches, in 40 batches each, and those are written, read, merged and counted.",
        ["groups", "4,096 buckets", "2^20 buckets"],
    )
    cells = {buckets: cells_of(hashes, buckets, 32) for buckets in (4096, 2**20)}
    for groups in (10, 300):
        works = {
            str(buckets): functools.partial(_count_groups, buckets, each.reshape(groups, 4, 40, -1))
            for buckets, each in cells.items()
        }
        small, large = cpu_seconds_in_turn(works, 3).values()
        section.rows.append([groups, f"{small:.2f}", f"{large:.2f}"])
        section.at_most(f"Seconds that 2^20 buckets add, {groups} groups", large - small, 0.5)
    return section


def _bounds(quick: bool) -> Section:
    rows, draws = 400_000 if quick else 4_000_000, np.random.default_rng(0)
    section = Section(
        "The kernel's part in bounding ids",
        f"Nanoseconds a row, for one call on {rows:,} rows in random order. The first step drops "
        "repeats among records of 28 bytes and deals them to 16 shards. The second ranks each "
        "id's groups, of which there are 300.",
        ["rows an id", "distinct records", "ranks"],
    )
    for each in (1, 5, 40, 400):
        who = keyed_hashes(draws.integers(0, rows // each, rows), bytes(32))
        items = draws.integers(0, 300, rows, np.int32)
        lots = public_hashes(who[:, 0].astype(np.int64) ^ items, 0)
        records = np.zeros(rows, [("who", np.uint64, 2), ("group", np.int32, 3)])
        records["who"], records["group"][:, 0] = who, items
        works = {
            "distinct": functools.partial(
                kernel.distinct_by_shard, records, np.empty(16, np.int64), records.copy()
            ),
            "ranks": functools.partial(
                kernel.rank_items, who, np.zeros_like(items), items, lots, items.copy()
            ),
        }
        times = cpu_seconds_in_turn(works, 5).values()
        section.rows.append([each, *(f"{seconds * 1e9 / rows:.0f}" for seconds in times)])
    return section


def _filled(buckets: int, ids: int, seed: int) -> dps.KorSketch:
    sketch = dps.KorSketch(buckets, seed=seed)
    sketch.update(np.arange(ids))
    return sketch


def _cpc_bytes(log_buckets: int, ids: int, seed: int) -> bytes:
    sketch = datasketches.cpc_sketch(log_buckets, 9001 + seed)
    for value in range(ids):
        sketch.update(value)
    return bytes(sketch.serialize())


def _count_groups(buckets: int, groups: Cells) -> None:
    for parts in groups:
        merged = dps.KorSketch(buckets)
        for batches in parts:
            part = merged._empty()
            for batch in batches:
                part._add_rows(batch)
            merged.merge(pickle.loads(pickle.dumps(part)))
        len(merged._touched)


def _in_pandas(column: Any) -> Any:
    return column.to_pandas(types_mapper={pa.string(): pandas.StringDtype("pyarrow")}.get)


def _ours(empty: Callable[[], Any], column: Any) -> _Work:
    return lambda: empty().update(column)


def _duckdb(column: Any) -> _Work:
    connection = duckdb.connect(config={"threads": 1})
    connection.from_arrow(pa.table({"id": column})).create("events")
    return lambda: connection.execute("SELECT approx_count_distinct(id) FROM events").fetchall()


def _datasketches(column: Any) -> _Work:
    values = column[:_PYTHON_LOOP_IDS].to_pylist()

    def work() -> None:
        update = datasketches.hll_sketch(12).update
        for value in values:
            update(value)

    return work
