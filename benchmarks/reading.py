"""What a second core gains when `dpsketch count` reads one large file."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.event_data import write_events
from benchmarks.report import Section

_ROWS = 50_000_000
_ROUNDS = 3


class _Seconds(NamedTuple):
    wall: float
    processor: float


def run(quick: bool) -> list[Section]:
    rows = _ROWS // (10 if quick else 1)
    section = Section(
        "One large file on two cores",
        f"Wall time of the whole `dpsketch count` command, start-up included, on {rows:,} rows "
        f"with 10 keys, held to one core and to two. The best of {_ROUNDS} turns, on an idle "
        "Linux machine, with the file in the page cache.",
        ["file", "one core, s", "two cores, s", "speed-up", "processor time on two, s"],
    )
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SystemExit("The reading benchmark needs two cores.")
    with tempfile.TemporaryDirectory() as folder:
        integers = write_events(folder, rows, 10)
        files = {
            "CSV": _as_csv(integers),
            "Parquet, text ids": _with_text_ids(integers),
            "Parquet, int64 ids": integers,
        }
        for name, path in files.items():
            turns = [[_count(path, cores[:used]) for used in (1, 2)] for _ in range(_ROUNDS)]
            one, two = map(min, zip(*turns, strict=True))
            gain = one.wall / two.wall
            figures = (one.wall, two.wall, gain, two.processor)
            section.rows.append([name, *(f"{figure:.2f}" for figure in figures)])
            section.at_least(f"{name}, speed-up", gain, 1.5)
    return [section]


def _count(path: str, cores: list[int]) -> _Seconds:
    line = [sys.executable, "-m", "dpsketch_beam", "count", path, "--id=id", "--key=key"]
    hold = partial(os.sched_setaffinity, 0, cores)
    start, used_before = time.perf_counter(), _children_seconds()
    subprocess.run([*line, "--epsilon=1"], check=True, capture_output=True, preexec_fn=hold)
    return _Seconds(time.perf_counter() - start, _children_seconds() - used_before)


def _children_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _as_csv(parquet: str) -> str:
    path, source = str(Path(parquet).with_suffix(".csv")), pq.ParquetFile(parquet)
    unquoted = pyarrow.csv.WriteOptions(quoting_style="none")
    with pyarrow.csv.CSVWriter(path, source.schema_arrow, write_options=unquoted) as writer:
        for batch in source.iter_batches():
            writer.write(batch)
    return path


def _with_text_ids(parquet: str) -> str:
    path, source = str(Path(parquet).with_suffix(".text.parquet")), pq.ParquetFile(parquet)
    schema = pyarrow.schema({"key": pyarrow.string(), "id": pyarrow.string()})
    with pq.ParquetWriter(path, schema) as writer:
        for group in range(source.num_row_groups):
            writer.write_table(source.read_row_group(group).cast(schema))
    return path
