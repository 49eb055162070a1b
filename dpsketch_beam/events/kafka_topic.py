"""Asks Kafka for a topic's offsets and messages. It joins no group and commits nothing."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import confluent_kafka
from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import ConfigResource

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import kafka_client
from dpsketch_beam.events.kafka_client import Client

Offsets = dict[int, int]
"""This maps each partition to an offset."""

_POLL_SECONDS = 0.05
_MESSAGES_A_POLL = 512
_BYTES_A_RUN = 32 << 20
# The client connects again by itself. It also looks up its group, which reading does not need.
_HARMLESS = (
    KafkaError._TRANSPORT,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
)
_POLICY_REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_REQUEST,
    KafkaError.UNSUPPORTED_VERSION,
    KafkaError._UNSUPPORTED_FEATURE,
)
_START_ANEW = "Start a new job whose start is after the last window that this one released."
_LOG = logging.getLogger(__name__)


class Run(NamedTuple):
    """These messages follow each other in a partition."""

    values: list[bytes | None]
    offsets: list[int]


class Topic:
    def __init__(
        self, name: str, config: Mapping[str, Any], allow_compaction: bool = False
    ) -> None:
        self.name, self._config, self._allow_compaction = name, config, allow_compaction
        self._is_policy_hidden = self._has_warned_of_gaps = False
        self._clients = contextlib.ExitStack()
        self._reader = self._opened(Client.consumer(name, config))

    def close(self) -> None:
        self._clients.close()

    def id(self) -> str:
        """Tells this topic from an earlier one of its name. It is empty before Kafka 2.8."""

        def ask(admin: Any, seconds: float) -> Any:
            answers = admin.describe_topics(TopicCollection([self.name]), request_timeout=seconds)
            return answers[self.name].result().topic_id

        found = self._admin.ask(ask)
        is_known = found and (
            found.get_most_significant_bits() or found.get_least_significant_bits()
        )
        return str(found) if is_known else ""

    def check_id(self, expected: str) -> None:
        if expected and self.id() not in (expected, ""):
            raise DpSketchError(
                f"the topic {self.name!r} was deleted and made anew, or is on another cluster, so "
                f"the job's offsets do not fit it and counts would miss events. {_START_ANEW}"
            )

    def end_offsets(self) -> Offsets:
        """Gives how far each partition can be read, which is up to its first open transaction."""
        return self._offsets_at(self._reader, confluent_kafka.OFFSET_END)

    def written_offsets(self) -> Offsets:
        """Gives where each partition ends, with open transactions and all that follows them."""
        return self._offsets_at(self._uncommitted, confluent_kafka.OFFSET_END)

    def first_offsets(self, ends: Offsets, since: int | None) -> Offsets:
        """Finds the first records stamped `since` (in microseconds) or later, or else the ends."""
        at = confluent_kafka.OFFSET_BEGINNING if since is None else max(since // 1000, 0)
        found = self._offsets_at(self._reader, at)
        return {
            each: end if found[each] < 0 else min(found[each], end) for each, end in ends.items()
        }

    def append_time(self, offsets: Offsets) -> int | None:
        """Gives when the brokers took the oldest of the records at these offsets, in microseconds.

        It gives None unless the brokers stamp the records, since a producer can state any time.
        """
        times, client = [], self._uncommitted
        for partition, offset in offsets.items():
            with client.assigned(partition, offset):
                polls = self._polls(client, partition, offset)
                stamps = [records[0].timestamp() for records in polls if records]
            if not stamps or stamps[0][0] != confluent_kafka.TIMESTAMP_LOG_APPEND_TIME:
                return None
            times.append(int(stamps[0][1]) * 1000)
        return min(times)

    def read(self, partition: int, start: int, end: int, topic_id: str = "") -> Iterator[Run]:
        """Gives the messages from `start` up to `end`, and fails if some of them are gone."""
        run, size, missing = Run([], []), 0, end - start
        with self._reader.assigned(partition, start):
            # Records that were kept would have Python's collector walk the whole heap.
            for records in self._polls(self._reader, partition, start, end):
                values = [record.value() for record in records]
                run.values.extend(values)
                run.offsets.extend([record.offset() for record in records])
                size += sum(map(len, filter(None, values)))
                missing -= len(records)
                if size >= _BYTES_A_RUN:
                    yield run
                    run, size = Run([], []), 0
        self.check_id(topic_id)
        if missing and not self._allow_compaction:
            self._check_gaps(
                f"partition {partition} of {self.name!r} has no message at {missing:,} of the "
                f"{end - start:,} offsets from {start}"
            )
        if run.values:
            yield run

    def warn_if_compacted(self) -> None:
        if not self._allow_compaction and self._is_compacted():
            _LOG.warning(
                "The topic %r is compacted. The job will fail if Kafka removes a message before "
                "it is read. Set the topic's min.compaction.lag.ms above the job's longest delay.",
                self.name,
            )

    def _check_gaps(self, gaps: str) -> None:
        """Transactions leave gaps too, and only the topic's policy tells the two causes apart."""
        if self._is_compacted():
            raise DpSketchError(
                f"{gaps}, and the topic is compacted, so counts may miss events. Read a topic "
                "with cleanup.policy=delete, or start later with since. If the gaps are those of "
                "transactions, or only the messages that are left should count, give "
                "allow_compaction=True."
            )
        if self._is_policy_hidden and not self._has_warned_of_gaps:
            self._has_warned_of_gaps = True
            _LOG.warning(
                "Counts may miss events: %s. Transactions leave such gaps, and so does compaction. "
                "Allow the reader DescribeConfigs on the topic, so that it can tell which.",
                gaps,
            )

    def _is_compacted(self) -> bool:
        """The answer is also False if the brokers keep the policy from this client."""

        def ask(admin: Any, seconds: float) -> Any:
            resource = ConfigResource(ConfigResource.Type.TOPIC, self.name)
            (answer,) = admin.describe_configs([resource], request_timeout=seconds).values()
            try:
                return answer.result().get("cleanup.policy")
            except KafkaException as error:
                if error.args[0].code() in _POLICY_REFUSALS:
                    return None
                raise

        policy = None if self._is_policy_hidden else self._admin.ask(ask)
        self._is_policy_hidden = policy is None
        return policy is not None and "compact" in (policy.value or "")

    @functools.cached_property
    def _uncommitted(self) -> Client:
        """This client sees past open transactions. No message that it reads is counted."""
        config = {**self._config, "isolation.level": "read_uncommitted"}
        return self._opened(Client.consumer(self.name, config))

    @functools.cached_property
    def _admin(self) -> Client:
        return self._opened(Client.admin(self.name, self._config))

    def _opened(self, client: Client) -> Client:
        return self._clients.enter_context(contextlib.closing(client))

    def _polls(
        self, client: Client, partition: int, offset: int, end: int | None = None
    ) -> Iterator[list[Any]]:
        """Gives the records up to `end`, or without it the first alone.

        Compaction and transactions leave gaps, so a range may end without its last offset.
        """
        deadline = time.monotonic() + kafka_client.PATIENCE_SECONDS
        while end is None or offset < end:
            wanted = 1 if end is None else min(end - offset, _MESSAGES_A_POLL)
            records = client.handle.consume(wanted, _POLL_SECONDS)
            events = [record for record in records if record.error()]
            if events:
                records = [record for record in records if not record.error()]
            reached = [self._end_reached(client, event, partition, offset) for event in events]
            if records:
                reached.append(records[-1].offset() + 1)
            if end is not None and max(reached, default=0) > end:
                records = [record for record in records if record.offset() < end]
            yield records
            if end is None and any(reached):
                return
            if max(reached, default=0) > offset:
                offset, deadline = max(reached), time.monotonic() + kafka_client.PATIENCE_SECONDS
            elif time.monotonic() > deadline:
                raise client.failure(f"partition {partition} gave nothing at offset {offset}")

    def _end_reached(self, client: Client, event: Any, partition: int, offset: int) -> int:
        """Gives the partition's end if the event tells it, and 0 if the event is harmless."""
        error = event.error()
        if error.code() == KafkaError._PARTITION_EOF:
            return int(event.offset())
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            raise lost_messages(self.name, partition, offset)
        if error.code() in _HARMLESS:
            return 0
        # After some errors, such as a batch that does not decompress, the client would skip ahead.
        raise client.failure(error)

    def _offsets_at(self, client: Client, millis: int) -> Offsets:
        def ask(consumer: Any, seconds: float) -> Offsets:
            found = consumer.list_topics(self.name, seconds).topics[self.name]
            if found.error or not found.partitions:
                raise KafkaException(found.error or KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
            asked = [TopicPartition(self.name, each, millis) for each in sorted(found.partitions)]
            answers = consumer.offsets_for_times(asked, seconds)
            if errors := [answer.error for answer in answers if answer.error]:
                raise KafkaException(errors[0])
            return {answer.partition: answer.offset for answer in answers}

        return client.ask(ask)


def lost_messages(topic: str, partition: int, offset: int) -> DpSketchError:
    return DpSketchError(
        f"partition {partition} of {topic!r} does not hold offset {offset}, so counts would miss "
        f"events. Retention has deleted them, or the topic was made anew. {_START_ANEW}"
    )
