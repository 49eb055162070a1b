"""Made-up event files."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_ROWS_AT_ONCE = 1_000_000


def write_visits(folder: str, rows: int, keys: int, long_tailed: bool = False) -> str:
    """A Parquet file of 16-character ids, each in about five rows.

    With a long tail, a key's share of the rows is about one over its rank.
    """
    path, draws = str(Path(folder, f"visits-{rows}-{keys}.parquet")), np.random.default_rng(0)
    people = pa.array([f"user-{number:011}" for number in range(rows // 5)])
    names = pa.array([f"key{number}" for number in range(keys)])
    places = draws.random(rows)
    ranks = ((keys + 1) ** places - 1 if long_tailed else keys * places).astype(np.int64)
    ids = people.take(draws.integers(0, len(people), rows))
    pq.write_table(pa.table({"key": names.take(ranks), "id": ids}), path)
    return path


def write_events(folder: str, rows: int, keys: int) -> str:
    """A Parquet file of random int64 ids, each in about four rows, under random text keys."""
    path, draws = str(Path(folder, f"{rows}-{keys}.parquet")), np.random.default_rng(0)
    names = pa.array([f"key{number}" for number in range(keys)])
    with pq.ParquetWriter(path, pa.schema({"key": pa.string(), "id": pa.int64()})) as writer:
        for done in range(0, rows, _ROWS_AT_ONCE):
            count = min(rows - done, _ROWS_AT_ONCE)
            ids = draws.integers(0, rows // 4, count) * 2_654_435_761
            writer.write_table(
                pa.table({"key": names.take(draws.integers(0, keys, count)), "id": ids})
            )
    return path
