"""The whole `count` command beside DuckDB's exact SQL, with and without a bound."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import apache_beam as beam
import duckdb

from benchmarks.beam import pipeline_dp_count, run_pipeline
from benchmarks.event_data import write_visits
from benchmarks.report import Section
from benchmarks.resources import Usage, run_dpsketch, run_python
from dpsketch_beam.transforms import CountDistinct

_BOUND, _MANY_KEYS, _ROUNDS = 3, 100_000, 3
_RUN_SQL = (
    "import duckdb, sys; duckdb.execute('set threads = 1'); duckdb.sql(sys.argv[1]).fetchall()"
)
_EXACT = "select key, count(distinct id) from '{}' group by key"
_BOUNDED = (
    "select key, count(*) from (select key from (select distinct key, id from '{}') qualify "
    f"row_number() over (partition by id order by hash(id, key)) <= {_BOUND}) group by key"
)


def run(quick: bool) -> list[Section]:
    rows = 10**6 if quick else 10**7
    with tempfile.TemporaryDirectory() as folder:
        few, many = write_visits(folder, rows, 10), write_visits(folder, rows, _MANY_KEYS, True)
        against_sql, seconds = _against_sql(rows, few, many)
        return [
            against_sql,
            _bounds(folder, rows, few, seconds),
            _large_sketches(rows, {10: few, 300: write_visits(folder, rows, 300)}),
        ]


def _count(path: str, *options: object) -> Usage:
    columns = ["--id", "id", "--key", "key"]
    return run_dpsketch("count", path, *columns, "--epsilon", 1, "--format", "json", *options)


def _best_in_turn(*works: Callable[[], Usage]) -> list[Usage]:
    rounds = [[work() for work in works] for _ in range(_ROUNDS)]
    return [min(runs) for runs in zip(*rounds, strict=True)]


def _against_sql(rows: int, few: str, many: str) -> tuple[Section, float]:
    """With the seconds of a bounded count of 10 keys."""
    section = Section(
        "Beside exact SQL",
        f"Parquet, {rows:,} rows and {rows // 5:,} text ids. Whole processes, start-up included, "
        f"best of {_ROUNDS}. DuckDB runs on one thread and gives no privacy; its bounded query "
        "takes distinct pairs and then a ranked window. With many keys, our time goes to "
        "reading, and to making a row for each group.",
        ["job", "`dpsketch count`, seconds", "DuckDB, seconds", "ratio", "our peak MB"],
    )
    jobs = [
        ("10 keys, no bound", few, False, None),
        (f"10 keys, at most {_BOUND} an id", few, True, 1.0),
        (f"{_MANY_KEYS:,} long-tailed keys, no bound", many, False, 2.0),
        (f"the same, at most {_BOUND} an id", many, True, 1.3),
    ]
    seconds = []
    for name, path, is_bounded, limit in jobs:
        query = (_BOUNDED if is_bounded else _EXACT).format(path)
        ours, theirs = _best_in_turn(
            functools.partial(_count, path, *["--max-keys-per-id", _BOUND] * is_bounded),
            functools.partial(run_python, "-c", _RUN_SQL, query),
        )
        ratio = ours.seconds / theirs.seconds
        figures = [f"{each:.2f}" for each in (ours.seconds, theirs.seconds, ratio)]
        section.rows.append([name, *figures, f"{ours.megabytes:,.0f}"])
        seconds.append(ours.seconds)
        if limit:
            section.at_most(f"Over DuckDB, {name}", ratio, limit)
    return section, seconds[1]


def _bounds(folder: str, rows: int, path: str, seconds: float) -> Section:
    def ours(pipeline: Any, path: str) -> Any:
        count = CountDistinct.FromBatches(1.0, 1e-8, id="id", key="key", max_keys_per_id=_BOUND)
        return pipeline | beam.io.ReadFromParquetBatched(path) | count

    sample = rows // 20
    theirs = functools.partial(pipeline_dp_count, bound=_BOUND)
    their_seconds, their_bytes = run_pipeline(theirs, small := write_visits(folder, sample, 10))
    section = Section(
        "Bounds beside PipelineDP",
        f"10 keys, at most {_BOUND} an id, at the same guarantee. Ours is the whole command above. "
        f"PipelineDP reads {sample:,} rows of the same kind, with its imports not counted. Bytes "
        "are all that enter a shuffle, for each distinct pair of an id and a key.",
        ["", "rows a second", "shuffled bytes a pair"],
    )
    our_rate, their_rate = rows / seconds, sample / their_seconds
    our_bytes = run_pipeline(ours, path)[1] / _pairs_in(path)
    section.rows.append(["dpsketch-beam", f"{our_rate:,.0f}", f"{our_bytes:.1f}"])
    section.rows.append(
        ["PipelineDP", f"{their_rate:,.0f}", f"{their_bytes / _pairs_in(small):.1f}"]
    )
    section.at_least("Our rate over PipelineDP's", our_rate / their_rate, 100, "{:.0f}")
    section.at_most("Shuffled bytes a pair", our_bytes, 24, "{:.1f}")
    return section


def _pairs_in(path: str) -> int:
    return int(duckdb.sql(f"select count(distinct (key, id)) from '{path}'").fetchall()[0][0])


def _large_sketches(rows: int, paths: dict[int, str]) -> Section:
    section = Section(
        "The cost of large sketches",
        f"The same command on {rows:,} rows with no bound, at its default size and at 4,096.",
        ["keys", "1,048,576 buckets, seconds", "4,096 buckets, seconds", "ratio"],
    )
    for keys, path in paths.items():
        large, small = _best_in_turn(
            functools.partial(_count, path), functools.partial(_count, path, "--buckets", 4096)
        )
        ratio = large.seconds / small.seconds
        section.rows.append([keys, f"{large.seconds:.2f}", f"{small.seconds:.2f}", f"{ratio:.2f}"])
        section.at_most(f"The default over 4,096 buckets, {keys} keys", ratio, 1.3)
    return section
