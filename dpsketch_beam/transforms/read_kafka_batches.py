"""A Kafka topic of JSON messages, as a stream of Arrow batches."""

import importlib.util
import os
import re
from collections.abc import Callable, Mapping
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.steps import files
from dpsketch_beam.transforms.steps.windows import Instant, micros_of

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


class ReadKafkaBatches(beam.PTransform):
    """Gives batches for `FromBatches`, with a column for each of `id`, `time` and `key`.

    These name fields of a message, which are read as those of a JSON Lines file are, under
    `timezone`, `epoch_unit` and `verbatim_ids`. A message that cannot be counted goes to the folder
    `dead_letters`; with None it is only counted. Reading starts at the first record stamped `since`
    or later, or else at the oldest. The offsets are in the runner's checkpoints.

    `config` holds further settings for `confluent_kafka.Consumer`. The job graph shows them, so
    for passwords give a function, which each worker calls.
    """

    def __init__(
        self,
        topic: str,
        bootstrap_servers: str,
        *,
        id: str,
        time: str,
        key: str | None = None,
        dead_letters: str | os.PathLike[str] | None,
        since: Instant | None = None,
        config: Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None = None,
        timezone: str = "UTC",
        epoch_unit: str | None = None,
        verbatim_ids: bool = False,
    ) -> None:
        super().__init__()
        if not all(map(importlib.util.find_spec, ("confluent_kafka", "msgspec"))):
            raise DpSketchError("reading Kafka needs more. Run: pip install 'dpsketch-beam[kafka]'")
        if not isinstance(topic, str) or not _TOPIC_NAME.fullmatch(topic):
            raise DpSketchError(f"topic must be the name of one Kafka topic, not {topic!r}.")
        # These import the optional packages.
        from dpsketch_beam.events.messages import MessageFormat
        from dpsketch_beam.transforms.steps import kafka_reading

        options = ReadOptions(timezone=timezone, epoch_unit=epoch_unit, verbatim_ids=verbatim_ids)
        folder = None if dead_letters is None else files.anchored(os.fspath(dead_letters))
        self._address = address = kafka_reading.Address(topic, bootstrap_servers, config or {})
        self._cut = kafka_reading.CutRanges(address, None if since is None else micros_of(since))
        self._read = kafka_reading.ReadRanges(
            address, MessageFormat(id, time, key, options), folder
        )

    def display_data(self) -> dict[str, Any]:
        return {"topic": self._address.topic, "bootstrap_servers": self._address.servers}

    def expand(self, begin: Any) -> Any:
        kinds.check_runner(begin.pipeline, is_stream=True)
        kinds.check_endless_source(begin.pipeline)
        ranges = begin | "Start" >> beam.Impulse() | "CutRanges" >> beam.ParDo(self._cut)
        return ranges | "Spread" >> beam.Reshuffle() | "ReadRanges" >> beam.ParDo(self._read)
