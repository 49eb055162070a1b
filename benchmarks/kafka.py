"""From a Kafka topic through Flink to released files. Run it inside `python -m engines run`."""

import json
import math
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka
from apache_beam.options.pipeline_options import PipelineOptions

from benchmarks.flink import KEYS, wait_until
from benchmarks.report import Section
from dpsketch_beam import transforms
from engines.expansion import start_expansion_service
from engines.flink import start_flink
from engines.kafka import Kafka, start_kafka

_PARTITIONS = 2
_START = 1_767_225_600
_WINDOWS = beam.window.FixedWindows(3600)
_TARGETS = {None: 10, 1: 5}

# Workers are threads of this process, so what they note arrives here.
_first_read: list[float] = []


class _Route(NamedTuple):
    """`build` takes the pipeline, the topic, the brokers and the bound, and gives estimates."""

    name: str
    events: int
    build: Callable[[Any, str, str, int | None], Any]


class _Outcome(NamedTuple):
    events_a_second: float
    longest_checkpoint_seconds: float


def run(quick: bool) -> list[Section]:
    scale = 4 if quick else 1
    with start_kafka() as kafka, start_expansion_service() as expansion:
        singly = _Route("`ReadFromKafka`, `PerKey`", 400_000 // scale, _count_singly(expansion))
        batched = _Route("`ReadKafkaBatches`, `FromBatches`", 8_000_000 // scale, _count_batches)
        section = Section(
            "From Kafka to released files",
            f"A backlog of JSON messages in {_PARTITIONS} partitions and one window, with "
            f"{len(KEYS)} keys and each id twice. Wall time from the first parsed message to the "
            "released file, on Flink at parallelism 2 with a checkpoint every second. The broker, "
            "Flink and one Python process with both workers share the machine.",
            ["route", "`max_keys_per_id`", "messages", "events a second", "longest checkpoint, s"],
        )
        for route in (singly, batched):
            fill(kafka, route.events)
        for bound, target in _TARGETS.items():
            rates = []
            for route in (singly, batched):
                rate, checkpoint = measure(kafka, route, bound)
                rates.append(rate)
                figures = f"{route.events:,}", f"{rate:,.0f}", f"{checkpoint:.1f}"
                section.rows.append([route.name, str(bound), *figures])
            name = f"Batches against single messages, `max_keys_per_id={bound}`"
            section.at_least(name, rates[1] / rates[0], target)
    return [section]


def fill(kafka: Kafka, events: int) -> None:
    def messages(partition: int) -> Iterator[bytes]:
        for number in range(partition, events, _PARTITIONS):
            id, at = number // 2, _START + number % 3600
            yield f'{{"id": "{id:016}", "key": "{KEYS[id % len(KEYS)]}", "time": {at}}}'.encode()

    kafka.create_topic(_topic(events), _PARTITIONS)
    for partition in range(_PARTITIONS):
        kafka.send(
            _topic(events), messages(partition), partition=partition, timestamp=_START * 1000
        )


def measure(kafka: Kafka, route: _Route, bound: int | None) -> _Outcome:
    _first_read.clear()
    with tempfile.TemporaryDirectory() as name, start_flink() as flink:
        folder = Path(name)
        pipeline = beam.Pipeline(options=PipelineOptions(flink.pipeline_args(streaming=True)))
        estimates = route.build(pipeline, _topic(route.events), kafka.bootstrap_servers, bound)
        _ = estimates | transforms.WriteEstimates(folder)
        pipeline.run()
        wait_until(lambda: any(folder.glob("*.jsonl")), flink.log)
        seconds = time.monotonic() - min(_first_read)
        (file,) = folder.glob("*.jsonl")
        counted = sum(json.loads(line)["estimate"] for line in file.read_text().splitlines())
        waits = re.findall(r"checkpointDuration=(\d+) ms", flink.log.read_text())
    if not math.isclose(counted, route.events / 2, rel_tol=0.05):
        raise AssertionError(f"{route.name} counted {counted:,.0f} of {route.events // 2:,} ids.")
    return _Outcome(route.events / seconds, max(map(int, waits)) / 1000)


def _topic(events: int) -> str:
    return f"events-{events}"


def _noting_the_first(element: Any) -> Any:
    from benchmarks.kafka import _first_read  # Beam may pickle this function with its globals.

    if not _first_read:
        _first_read.append(time.monotonic())
    return element


def _count_singly(expansion: str) -> Callable[..., Any]:
    def to_event(record: Any) -> Any:
        fields = json.loads(record[1])
        return beam.window.TimestampedValue((fields["key"], fields["id"]), fields["time"])

    def count(pipeline: Any, topic: str, servers: str, bound: int | None) -> Any:
        consumer = {"bootstrap.servers": servers, "auto.offset.reset": "earliest"}
        read = ReadFromKafka(
            consumer, [topic], timestamp_policy="CreateTime", expansion_service=expansion
        )
        events = pipeline | read | beam.Map(to_event) | beam.Map(_noting_the_first)
        private = transforms.CountDistinct.PerKey(1.0, 1e-8, max_keys_per_id=bound)
        return events | beam.WindowInto(_WINDOWS) | private

    return count


def _count_batches(pipeline: Any, topic: str, servers: str, bound: int | None) -> Any:
    fields: dict[str, Any] = {"id": "id", "key": "key", "time": "time"}
    read = transforms.ReadKafkaBatches(topic, servers, dead_letters=None, **fields)
    private = transforms.CountDistinct.FromBatches(1.0, 1e-8, max_keys_per_id=bound, **fields)
    return pipeline | read | beam.Map(_noting_the_first) | beam.WindowInto(_WINDOWS) | private
