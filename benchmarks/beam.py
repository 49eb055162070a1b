"""Speed and bytes shuffled in Beam, beside Beam's own counts and PipelineDP."""

import contextlib
import functools
import io
import operator
import tempfile
from collections.abc import Callable
from typing import Any
from unittest import mock

import apache_beam as beam
import pipeline_dp
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner.execution import GroupingBuffer
from apache_beam.transforms.stats import ApproximateUnique
from pipeline_dp import private_beam

import dpsketch_beam as dps
from benchmarks.event_data import write_events
from benchmarks.report import Section, cpu_seconds, cpu_seconds_in_turn
from dpsketch_beam.cli.main import run as dpsketch
from dpsketch_beam.transforms import BuildSketch, CountDistinct

_Build = Callable[[Any, str], Any]
_PIPELINE_DP = "PipelineDP, 2 keys an id"


def run(quick: bool) -> list[Section]:
    with tempfile.TemporaryDirectory() as folder:
        peers, pipeline_dp_rate = _against_peers(folder, 50_000 if quick else 1_000_000)
        return [peers, _command(folder, 10**6 if quick else 2 * 10**7, pipeline_dp_rate)]


def _pairs(pipeline: Any, path: str) -> Any:
    return pipeline | beam.io.ReadFromParquet(path) | beam.Map(operator.itemgetter("key", "id"))


def _from_batches(max_keys_per_id: int | None) -> _Build:
    count = CountDistinct.FromBatches(
        1.0, 1e-8, id="id", key="key", max_keys_per_id=max_keys_per_id
    )
    return lambda pipeline, path: pipeline | beam.io.ReadFromParquetBatched(path) | count


def _from_pairs(*steps: Any) -> _Build:
    return lambda pipeline, path: functools.reduce(operator.or_, steps, _pairs(pipeline, path))


def pipeline_dp_count(pipeline: Any, path: str, bound: int = 2) -> None:
    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=1, total_delta=1e-8)
    settings = pipeline_dp.PrivacyIdCountParams(
        noise_kind=pipeline_dp.NoiseKind.LAPLACE,
        max_partitions_contributed=bound,
        partition_extractor=lambda pair: pair[0],
    )
    private = _pairs(pipeline, path) | private_beam.MakePrivate(accountant, lambda pair: pair[1])
    _ = private | private_beam.PrivacyIdCount(settings)
    accountant.compute_budgets()


def _against_peers(folder: str, rows: int) -> tuple[Section, float]:
    builds: dict[str, _Build] = {
        "Count.PerKey (rows, not ids)": _from_pairs(beam.combiners.Count.PerKey()),
        "Distinct, then Count (exact)": _from_pairs(beam.Distinct(), beam.combiners.Count.PerKey()),
        "ApproximateUnique": _from_pairs(ApproximateUnique.PerKey(size=4096)),
        _PIPELINE_DP: pipeline_dp_count,
        "CountDistinct.PerKey": _from_pairs(CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=None)),
        "CountDistinct.PerKey, 2 keys an id": _from_pairs(
            CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=2)
        ),
        "BuildSketch.PerKey, HLL": _from_pairs(
            BuildSketch.PerKey(dps.HllSketch(dps.SecretKey.generate(), 1.0))
        ),
        "CountDistinct.FromBatches": _from_batches(None),
        "CountDistinct.FromBatches, 2 keys an id": _from_batches(2),
    }
    section = Section(
        "Speed in Beam",
        f"One Parquet file of {rows:,} rows and 10 keys on FnApiRunner, reading included. Beam's "
        "own counts give no privacy. PipelineDP always bounds contributions, so its guarantee is "
        'that of the rows marked "2 keys an id"; our others protect an id in each key. It keeps '
        "nothing that can be merged later.",
        ["transform", "seconds", "rows a second", "bytes shuffled"],
    )
    path, seconds = write_events(folder, rows, 10), {}
    runs: dict[str, list[tuple[float, int]]] = {name: [] for name in builds}
    for _ in range(4):  # In turn, so that a busy spell falls on all alike. Slow ones run twice.
        for name, build in builds.items():
            if len(runs[name]) < 2 or runs[name][0][0] < 10:
                runs[name].append(run_pipeline(build, path))
    for name, found in runs.items():
        seconds[name], shuffled = min(found)
        section.rows.append(
            [name, f"{seconds[name]:.2f}", f"{rows / seconds[name]:,.0f}", f"{shuffled:,}"]
        )
    count, _, approximate, private, elements, _, hll, batches, bounded = seconds.values()
    section.at_most("Element-wise KOR over Count.PerKey", elements / count, 1.3)
    section.at_most("Element-wise HLL over Count.PerKey", hll / count, 1.4)
    section.at_least("PipelineDP over the batch path", private / batches, 50, "{:.0f}")
    section.at_least("ApproximateUnique over the batch path", approximate / batches, 10, "{:.0f}")
    section.at_least("Stretch: PipelineDP over enforced bounds", private / bounded, 5, "{:.1f}")
    return section, rows / private


def run_pipeline(build: _Build, path: str) -> tuple[float, int]:
    """(Seconds, bytes that entered a GroupByKey)."""
    sizes, append = [], GroupingBuffer.append

    def counted(buffer: Any, data: bytes) -> None:
        sizes.append(len(data))
        append(buffer, data)

    def work() -> None:
        with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
            build(pipeline, path)

    with mock.patch.object(GroupingBuffer, "append", counted):
        return cpu_seconds(work, 1), sum(sizes)


def _command(folder: str, rows: int, pipeline_dp_rate: float) -> Section:
    section = Section(
        "Speed of `dpsketch count`",
        f"Parquet, {rows:,} rows, not counting the start of Python and the imports. Reading is "
        "pyarrow's batched read of the two columns. PipelineDP's rate is from the table above.",
        ["keys", "reading, seconds", "counting, seconds", "rows a second"],
    )
    for keys in (10, 10_000):
        path = write_events(folder, rows, keys)
        works = {work: functools.partial(work, path) for work in (_read, _count)}
        reading, counting = cpu_seconds_in_turn(works, 3).values()
        section.rows.append(
            [f"{keys:,}", f"{reading:.2f}", f"{counting:.2f}", f"{rows / counting:,.0f}"]
        )
        section.at_most(f"Stretch: counting over reading, {keys:,} keys", counting / reading, 2)
        speed_up = rows / counting / pipeline_dp_rate
        section.at_least(f"Stretch: rate over PipelineDP's, {keys:,} keys", speed_up, 100, "{:.0f}")
    return section


def _read(path: str) -> int:
    return sum(map(len, pq.ParquetFile(path).iter_batches(columns=["key", "id"])))


def _count(path: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = dpsketch(
            ["count", path, "--id", "id", "--key", "key", "--epsilon", "1", "--format", "json"]
        )
    if status:
        raise RuntimeError(f"dpsketch count ended with status {status}")
