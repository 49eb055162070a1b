"""Hashing speed on one thread, beside non-private peers."""

import functools
from collections.abc import Callable
from typing import Any

import datasketches
import duckdb
import numpy as np
import polars
import pyarrow as pa

import dpsketch_beam as dps
from benchmarks.report import Section, cpu_seconds_in_turn

_PYTHON_LOOP_IDS = 200_000
_Work = Callable[[], object]


def run(quick: bool) -> list[Section]:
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
    }
    section = Section(
        "Kernel speed",
        f"Nanoseconds an id on one thread, for {count:,} distinct ids in an Arrow array or the "
        "peer's own table. The 16-byte texts are hexadecimal. Texts hash in vector lanes, but "
        "decimal ones are parsed one by one. The peers give no privacy, and their "
        'hashes do not treat 123 and "123" as one id. DataSketches takes a Python call an id.',
        ["", *columns],
    )
    workers: dict[str, Callable[[Any], _Work]] = {
        "KOR": functools.partial(_ours, dps.KorSketch),
        "KOR, from a Python list": lambda column: _ours(dps.KorSketch, column.to_pylist()),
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
    for kind in ("int64", "16-byte text"):
        ours, python_peer = times["KOR"][kind], times["DataSketches"][kind]
        section.at_most(f"KOR over DuckDB, {kind}", ours / times["DuckDB"][kind], 1)
        section.at_most(f"KOR over Polars, {kind}", ours / times["Polars"][kind], 1.5)
        section.at_most(f"Stretch: KOR over Polars, {kind}", ours / times["Polars"][kind], 1)
        section.at_least(f"DataSketches over KOR, {kind}", python_peer / ours, 10, "{:.0f}")
        section.at_least(
            f"DataSketches over keyed HLL, {kind}",
            python_peer / times["HLL, keyed"][kind],
            5,
            "{:.1f}",
        )
    return [section]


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
