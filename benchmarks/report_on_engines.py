"""A report's rate on Flink and Spark. Run it inside `python -m engines run`."""

import contextlib
import functools
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.report import Section
from engines.errors import EngineError
from engines.flink import start_flink
from engines.network import require_isolation
from engines.spark import start_spark

_DAY = "2025-01-01"
_KEYS = [f"key{at:03}" for at in range(100)]
_PEOPLE, _EVENTS_A_FILE, _DISTINCT_FILES, _FILES = 10_000_000, 2_000_000, 10, 150
_FEW_EVENTS = 1000
_BIG_DAY = 10**10
_SAMPLE_SECONDS = 0.2
_REPORT = f"""folder = "out"
events = {{ files = "events/{{date}}/*.parquet", id = "id", time = "time" }}
privacy = {{ epsilon = 2, delta = 1e-6, start = {_DAY}, end = 2026-01-01 }}
keys = {{ key = {_KEYS} }}
metric = [{{ name = "Daily", count = "active", window = "1d", by = "key", rollup = true }}]
"""
# Threads of the command would share one interpreter, as no cluster's workers do.
_OWN_PROCESSES = "--experiments=use_loopback_process_worker=true"


class _Used(NamedTuple):
    processor: float
    wall: float


def run(quick: bool) -> list[Section]:
    require_isolation()
    each = _EVENTS_A_FILE // (10 if quick else 1)
    section = Section("A report on Flink and Spark", "", [])
    section.columns = ["sketched on", "workers", "start-up, seconds", "events a second"]
    section.columns += ["events a processor second", "cores to sketch 10 billion in an hour"]
    loads = []
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        _write_report(small, _FEW_EVENTS)
        _write_report(large, each)
        events = _FILES * (each - _FEW_EVENTS)
        for name, workers, start in _engines():
            with start() as arguments:
                _night(small, arguments, _FEW_EVENTS)  # This warms the JVM.
                fixed = _night(small, arguments, _FEW_EVENTS)
                whole = _night(large, arguments, each)
            loads.append(os.getloadavg()[0])
            rate = events / (whole.processor - fixed.processor)
            figures = (events / (whole.wall - fixed.wall), rate)
            section.rows.append(
                [
                    *(name, workers, f"{fixed.processor:.0f}"),
                    *(f"{figure / 1e6:.1f} million" for figure in figures),
                    f"{math.ceil(10 * _BIG_DAY / rate / 3600) / 10:.1f}",
                ]
            )
            print(section.rows[-1], file=sys.stderr)
    section.method = (
        f"The whole `dpsketch report` command for one day of {_FILES * each:,} events in {_FILES} "
        f"Parquet files, {_DISTINCT_FILES} of them distinct. Its ids are integers from a pool of "
        f"{_PEOPLE:,}, counted by {len(_KEYS)} keys with no bound. Each worker is a Python "
        "process of its own. Processor time is that of the command, the workers and the engine's "
        f"Java processes together, read from `/proc` every {_SAMPLE_SECONDS} s. Start-up is that "
        f"time for the same files with {_FEW_EVENTS:,} events each, and both rates leave it out. "
        "The last column extends the processor rate; no such day was run. One run of each, on "
        f"one machine, whose load average was {min(loads):.0f} to {max(loads):.0f}: where that "
        "is more than the workers, other work has lowered the events a second."
    )
    return [section]


_Start = Callable[[], contextlib.AbstractContextManager[list[str]]]


def _engines() -> Iterator[tuple[str, int, _Start]]:
    yield "the command's own process", 1, lambda: contextlib.nullcontext([])
    for name, start in (("Flink", _on_flink), ("Spark", _on_spark)):
        for workers in (1, 2):
            yield name, workers, functools.partial(start, workers)


@contextlib.contextmanager
def _on_flink(workers: int) -> Iterator[list[str]]:
    with start_flink() as flink:
        sizes = [f"--parallelism={workers}", f"--sdk_worker_parallelism={workers}"]
        yield [*flink.pipeline_args(), *sizes, _OWN_PROCESSES, "--environment_cache_millis=60000"]


@contextlib.contextmanager
def _on_spark(workers: int) -> Iterator[list[str]]:
    with start_spark(executors=workers, cores=1) as spark:
        yield [*spark.pipeline_args(), _OWN_PROCESSES]


def _write_report(root: Path, events_a_file: int) -> None:
    (folder := root / "events" / _DAY).mkdir(parents=True)
    (root / "report.toml").write_text(_REPORT)
    times = np.datetime64(_DAY, "ms") + np.linspace(0, 86_399, events_a_file, dtype=int) * 1000
    for number in range(_DISTINCT_FILES):
        ids = np.random.default_rng(number).integers(0, _PEOPLE, events_a_file)
        keys = pa.DictionaryArray.from_arrays((ids % len(_KEYS)).astype(np.int32), _KEYS)
        table = pa.table({"id": ids, "key": keys, "time": times})
        pq.write_table(table, folder / f"{number}.parquet")
    for number in range(_DISTINCT_FILES, _FILES):
        shutil.copy(folder / f"{number % _DISTINCT_FILES}.parquet", folder / f"{number}.parquet")


def _night(root: Path, arguments: Sequence[str], events_a_file: int) -> _Used:
    shutil.rmtree(root / "out", ignore_errors=True)
    (root / ".report.toml.folder").unlink(missing_ok=True)
    command = [sys.executable, "-m", "dpsketch_beam", "report", str(root / "report.toml")]
    before, began = _processor_seconds(), time.monotonic()
    used = dict(before)
    with (root / "log").open("wb") as log:
        night = subprocess.Popen(
            [*command, f"--through={_DAY}", "--", *arguments], stdout=log, stderr=log
        )
        while night.poll() is None:
            time.sleep(_SAMPLE_SECONDS)
            used |= _processor_seconds()
    told = (root / "log").read_text()
    if night.returncode or f"Read {_FILES * events_a_file:,} events" not in told:
        raise EngineError(f"the report did not read every event: {told[-2000:]}")
    return _Used(sum(used.values()) - sum(before.values()), time.monotonic() - began)


def _processor_seconds() -> dict[int, float]:
    """Gives the time so far of each process that this one has started, at any depth."""
    parents, seconds = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields, process = path.read_text().rpartition(")")[2].split(), int(path.parent.name)
            parents[process] = int(fields[1])
            seconds[process] = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    found = [os.getpid()]
    for process in found:
        found += [child for child, parent in parents.items() if parent == process]
    return {process: seconds[process] for process in found[1:]}
