"""Reads a Kafka topic of JSON messages as a stream of Arrow batches."""

import importlib.util
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.steps import files
from dpsketch_beam.transforms.steps.kafka_settings import ClientSettings, check_secrets
from dpsketch_beam.transforms.steps.windows import Instant, micros_of

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


class ReadKafkaBatches(beam.PTransform):
    """Gives batches for `FromBatches`, with a column for each of `id`, `time` and `key`.

    These name fields of a message, and `id` and `key` may list several. Fields are read as those of
    a JSON Lines file are, under `timezone`, `epoch_unit` and `verbatim_ids`. A message that cannot
    be read goes to the folder `dead_letters`; with None it only adds to a counter. Reading starts
    at the first record stamped `since` or later, or else at the oldest. The offsets are in the
    runner's checkpoints.

    `config` holds further settings for `confluent_kafka.Consumer`, or is a function that returns
    them. It travels in the job graph, so passwords go in `secrets`, which says where each worker
    finds them: `{"sasl.password": "env:KAFKA_PASSWORD"}`, or `"file:/run/secrets/kafka"`.

    The job fails if compaction may have removed messages before they were read, unless
    `allow_compaction` is true.
    """

    def __init__(
        self,
        topic: str,
        bootstrap_servers: str,
        *,
        id: str | Sequence[str],
        time: str,
        key: str | Sequence[str] | None = None,
        dead_letters: str | os.PathLike[str] | None,
        since: Instant | None = None,
        config: Mapping[str, Any] | Callable[[], Mapping[str, Any]] | None = None,
        secrets: Mapping[str, str] | None = None,
        allow_compaction: bool = False,
        timezone: str = "UTC",
        epoch_unit: str | None = None,
        verbatim_ids: bool = False,
    ) -> None:
        super().__init__()
        if not all(map(importlib.util.find_spec, ("confluent_kafka", "msgspec"))):
            raise DpSketchError("reading Kafka needs more. Run: pip install 'dpsketch-beam[kafka]'")
        if not isinstance(topic, str) or not _TOPIC_NAME.fullmatch(topic):
            raise DpSketchError(f"topic must be the name of one Kafka topic, not {topic!r}.")
        from dpsketch_beam.events.messages import MessageFormat  # It needs the optional packages.

        options = ReadOptions(timezone=timezone, epoch_unit=epoch_unit, verbatim_ids=verbatim_ids)
        self._topic, self._servers = topic, bootstrap_servers
        self._config, self._secrets = config or {}, check_secrets(secrets or {})
        self._allow_compaction = allow_compaction
        self._format = MessageFormat(id, time, key, options)
        self._since = None if since is None else micros_of(since)
        self._folder = None if dead_letters is None else files.anchored(os.fspath(dead_letters))

    def display_data(self) -> dict[str, Any]:
        return {"topic": self._topic, "bootstrap_servers": self._servers}

    def expand(self, begin: Any) -> Any:
        from dpsketch_beam.transforms.steps import kafka_reading  # It needs the optional packages.

        kinds.check_runner(begin.pipeline, is_stream=True)
        kinds.check_endless_source(begin.pipeline)
        settings = ClientSettings.pack(self._config, self._secrets, begin.pipeline)
        address = kafka_reading.TopicAddress(
            self._topic, self._servers, settings, self._allow_compaction
        )
        cut = kafka_reading.CutRanges(address, self._since)
        read = kafka_reading.ReadRanges(address, self._format, self._folder)
        ranges = begin | "Start" >> beam.Impulse() | "CutRanges" >> beam.ParDo(cut)
        return ranges | "Spread" >> beam.Reshuffle() | "ReadRanges" >> beam.ParDo(read)
