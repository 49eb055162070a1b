"""Asks Kafka for a topic's offsets and messages. It joins no group and commits nothing."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from dpsketch_beam.errors import DpSketchError

Offsets = dict[int, int]
"""An offset for each partition."""

# Long enough for a partition to get a new leader.
PATIENCE_SECONDS = 60.0
_POLL_SECONDS = 0.05
_MESSAGES_A_POLL = 512
_BYTES_A_RUN = 32 << 20
_DEFAULTS = {
    "group.id": "dpsketch",  # The client wants one.
    "logger": logging.getLogger(__name__),
    # Ranges are short, so the client should neither fetch far ahead nor pause for long.
    "queued.min.messages": 8192,
    "fetch.queue.backoff.ms": 2,
    "fetch.wait.max.ms": 10,
}
_REQUIRED = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
}
_Answer = TypeVar("_Answer")


class Run(NamedTuple):
    """Messages that follow each other in a partition."""

    values: list[bytes | None]
    offsets: list[int]


class Topic:
    def __init__(self, name: str, config: Mapping[str, Any]) -> None:
        if taken := sorted(_REQUIRED.keys() & config.keys()):
            raise DpSketchError(f"the reader sets {taken[0]} itself. Leave it out of config.")
        self.name, self._servers = name, config["bootstrap.servers"]
        try:
            self._consumer = confluent_kafka.Consumer({**_DEFAULTS, **config, **_REQUIRED})
        except KafkaException as error:
            raise DpSketchError(f"Kafka's client refuses config: {error.args[0].str()}") from None

    def close(self) -> None:
        self._consumer.close()

    def end_offsets(self) -> Offsets:
        """Of every partition that there is now. They stop before any open transaction."""
        return self._offsets_at(self._patiently(self._partitions), confluent_kafka.OFFSET_END)

    def first_offsets(self, ends: Offsets, since: int | None) -> Offsets:
        """Of the first records stamped `since` (in microseconds) or later, or else the ends."""
        at = confluent_kafka.OFFSET_BEGINNING if since is None else max(since // 1000, 0)
        found = self._offsets_at(list(ends), at)
        return {
            each: end if found[each] < 0 else min(found[each], end) for each, end in ends.items()
        }

    def append_time(self, offsets: Offsets) -> int | None:
        """When the brokers took the oldest of the records at these offsets, in microseconds.

        None unless the brokers' own clocks stamp the records: a producer can state any time.
        """
        times = []
        for partition, offset in offsets.items():
            with self._assigned(partition, offset):
                stamps = [each[0].timestamp() for each in self._polls(partition, offset) if each]
            if not stamps or stamps[0][0] != confluent_kafka.TIMESTAMP_LOG_APPEND_TIME:
                return None
            times.append(int(stamps[0][1]) * 1000)
        return min(times)

    def read(self, partition: int, start: int, end: int) -> Iterator[Run]:
        """The messages from `start` up to `end`."""
        run, size = Run([], []), 0
        with self._assigned(partition, start):
            # Records that were kept would have Python's collector walk the whole heap.
            for records in self._polls(partition, start, end):
                values = [record.value() for record in records]
                run.values.extend(values)
                run.offsets.extend([record.offset() for record in records])
                size += sum(map(len, filter(None, values)))
                if size >= _BYTES_A_RUN:
                    yield run
                    run, size = Run([], []), 0
        if run.values:
            yield run

    @contextlib.contextmanager
    def _assigned(self, partition: int, offset: int) -> Iterator[None]:
        self._consumer.assign([TopicPartition(self.name, partition, offset)])
        try:
            yield
        finally:
            self._consumer.unassign()

    def _polls(self, partition: int, offset: int, end: int | None = None) -> Iterator[list[Any]]:
        """The records up to `end`, or without it the first alone.

        Compaction and transactions leave gaps, so a range may end without its last offset.
        """
        deadline = time.monotonic() + PATIENCE_SECONDS
        while end is None or offset < end:
            wanted = 1 if end is None else min(end - offset, _MESSAGES_A_POLL)
            records = self._consumer.consume(wanted, _POLL_SECONDS)
            events = [record for record in records if record.error()]
            if events:
                records = [record for record in records if not record.error()]
            reached = [self._end_reached(event, partition, offset) for event in events]
            if records:
                reached.append(records[-1].offset() + 1)
            if end is not None and max(reached, default=0) > end:
                records = [record for record in records if record.offset() < end]
            yield records
            if end is None and any(reached):
                return
            if max(reached, default=0) > offset:
                offset, deadline = max(reached), time.monotonic() + PATIENCE_SECONDS
            elif time.monotonic() > deadline:
                raise self._unreachable(f"partition {partition} gave nothing at offset {offset}")

    def _end_reached(self, event: Any, partition: int, offset: int) -> int:
        """The partition's end, if the event tells it. The client itself retries what it can."""
        error = event.error()
        if error.code() == KafkaError._PARTITION_EOF:
            return int(event.offset())
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            raise lost_messages(self.name, partition, offset)
        if error.code() in (KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN):
            return 0
        # After some errors, such as a batch that does not decompress, the client would skip ahead.
        raise self._unreachable(error.str())

    def _partitions(self) -> list[int]:
        found = self._consumer.list_topics(self.name, PATIENCE_SECONDS / 4).topics[self.name]
        if found.error or not found.partitions:
            raise KafkaException(found.error or KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
        return sorted(found.partitions)

    def _offsets_at(self, partitions: Sequence[int], millis: int) -> Offsets:
        def ask() -> Offsets:
            asked = [TopicPartition(self.name, partition, millis) for partition in partitions]
            answers = self._consumer.offsets_for_times(asked, PATIENCE_SECONDS / 4)
            if errors := [answer.error for answer in answers if answer.error]:
                raise KafkaException(errors[0])
            return {answer.partition: answer.offset for answer in answers}

        return self._patiently(ask)

    def _patiently(self, ask: Callable[[], _Answer]) -> _Answer:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return ask()
            except KafkaException as error:
                if time.monotonic() > deadline:
                    raise self._unreachable(error.args[0].str()) from None
            time.sleep(PATIENCE_SECONDS / 100)

    def _unreachable(self, cause: str) -> DpSketchError:
        return DpSketchError(
            f"cannot read the topic {self.name!r} at {self._servers}: {cause}. "
            "Check its name, the brokers and the access rights."
        )


def lost_messages(topic: str, partition: int, offset: int) -> DpSketchError:
    return DpSketchError(
        f"partition {partition} of {topic!r} does not hold offset {offset}, so counts would miss "
        "events. Retention has deleted them, or the topic was made anew. Start a new job whose "
        "start is after the last window that this one released."
    )
