"""Made-up event files."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_ROWS_AT_ONCE = 1_000_000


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
