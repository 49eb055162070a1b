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
from benchmarks.report import Section, cpu_seconds

_PYTHON_LOOP_IDS = 200_000


def run(quick: bool) -> list[Section]:
    count = 500_000 if quick else 4_000_000
    numbers = np.random.default_rng(0).integers(0, 2**63, count)
    columns = {
        "int64": pa.array(numbers),
        "16-byte text": pa.array([f"{number:016x}" for number in numbers.tolist()]),
        "UUID text": pa.array(
            [f"{n >> 32:08x}-0000-4000-8000-{n % 2**48:012x}" for n in numbers.tolist()]
        ),
    }
    section = Section(
        "Kernel speed",
        f"Nanoseconds an id on one thread, for {count:,} distinct ids in an Arrow array or the "
        "peer's own table. The 16-byte texts are hexadecimal. The peers give no privacy, and their "
        'hashes do not treat 123 and "123" as one id. DataSketches takes a Python call an id.',
        ["", *columns],
    )
    workers: dict[str, Callable[[Any], float]] = {
        "KOR": functools.partial(_ours, dps.KorSketch),
        "KOR, from a Python list": lambda column: _ours(dps.KorSketch, column.to_pylist()),
        "HLL, keyed": functools.partial(_ours, lambda: dps.HllSketch(dps.SecretKey.generate(), 1)),
        "KMV, keyed": functools.partial(_ours, lambda: dps.KmvSketch(dps.SecretKey.generate(), 1)),
        "Polars": _polars,
        "DuckDB": _duckdb,
        "DataSketches": _datasketches,
    }
    times = {
        name: {kind: work(column) * 1e9 for kind, column in columns.items()}
        for name, work in workers.items()
    }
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


def _ours(empty: Callable[[], Any], column: Any) -> float:
    return cpu_seconds(lambda: empty().update(column), 9) / len(column)


def _polars(column: Any) -> float:
    return cpu_seconds(polars.Series(column).approx_n_unique, 9) / len(column)


def _duckdb(column: Any) -> float:
    connection = duckdb.connect(config={"threads": 1})
    connection.from_arrow(pa.table({"id": column})).create("events")
    query = "SELECT approx_count_distinct(id) FROM events"
    return cpu_seconds(lambda: connection.execute(query).fetchall(), 9) / len(column)


def _datasketches(column: Any) -> float:
    values = column[:_PYTHON_LOOP_IDS].to_pylist()

    def work() -> None:
        update = datasketches.hll_sketch(12).update
        for value in values:
            update(value)

    return cpu_seconds(work) / len(values)
