"""`count_distinct` beside Polars' exact count."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import dpsketch_beam as dps
from benchmarks.report import Section, cpu_seconds_in_turn

_ROWS, _KEYS, _ROUNDS = 10_000_000, 10, 3


def run(quick: bool) -> list[Section]:
    if pl.thread_pool_size() != 1:
        raise SystemExit("Set POLARS_MAX_THREADS=1 before Polars is imported.")
    warnings.filterwarnings("ignore", "count_distinct is being called")
    rows = _ROWS // (10 if quick else 1)
    section = Section(
        "DataFrames",
        f"Processor seconds for {rows:,} rows in memory, with {_KEYS} text keys. Each row's id is "
        f'drawn from a pool. Polars runs `group_by("key").agg(n_unique)` on one thread, and is '
        f"exact and not private. The best of {_ROUNDS} turns.",
        ["ids", "pool", "Polars, exact", "from Polars", "from pandas", "from Arrow"],
    )
    random = np.random.default_rng(0)
    keys = pl.Series([f"key{number}" for number in range(_KEYS)])
    for kind, pool in (("int64", rows // 10), ("int64", rows), ("text", rows // 10)):
        ids = pl.Series(random.integers(pool, size=rows))
        ids = "user-" + ids.cast(pl.String) if kind == "text" else ids
        frame = pl.DataFrame({"id": ids, "key": keys.gather(random.integers(_KEYS, size=rows))})
        count = partial(dps.count_distinct, id="id", key="key", epsilon=1.0)
        works = {
            "exact": partial(_exact, frame),
            "Polars": partial(count, frame),
            "pandas": partial(count, frame.to_pandas()),
            "Arrow": partial(count, frame.to_arrow()),
        }
        seconds = cpu_seconds_in_turn(works, _ROUNDS)
        section.rows.append([kind, f"{pool:,}", *(f"{each:.2f}" for each in seconds.values())])
        exact = seconds.pop("exact")
        claim = f"{kind} ids from {pool:,}, the slowest kind of table over Polars"
        section.at_most(claim, max(seconds.values()) / exact, 1.0)
    return [section]


def _exact(frame: Any) -> Any:
    return frame.group_by("key").agg(pl.col("id").n_unique())
