"""Cuts what is unread of a topic into ranges of offsets, and keeps the topic's watermark.

The watermark follows the clock and the brokers, never a message. The reader notes the clock and
then every partition's end. Once all up to those ends is handed out, the watermark is that moment.
A partition with nothing to read is at its end already, so it holds nothing back.
"""

from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.kafka_topic import Offsets, Topic, lost_messages
from dpsketch_beam.wire.kafka_pb2 import KafkaPosition, KafkaRange

MESSAGES_A_RANGE = 1 << 15
_FEWEST_RANGES_A_ROUND = 8
_BALLAST_BYTES_A_MESSAGE = 4
_VERSION = 1


class Round(NamedTuple):
    ranges: list[KafkaRange]
    after: KafkaPosition
    is_caught_up: bool


def first_position(topic: str) -> KafkaPosition:
    return KafkaPosition(version=_VERSION, topic=topic)


def next_round(topic: Topic, before: KafkaPosition, since: int | None, now: int) -> Round:
    """`since` and `now` are in microseconds, and `now` was read from the clock before this call."""
    _check_position(before, topic.name)
    after = KafkaPosition()
    after.CopyFrom(before)
    if not _unread(after):
        _set_goal(after, topic, since, now)
    unread = _unread(after)
    # Each partition gets the same share of its backlog, which keeps them near each other in time.
    quota = MESSAGES_A_RANGE * max(_FEWEST_RANGES_A_ROUND, len(unread))
    total, ranges = sum(unread.values()), []
    for partition, count in unread.items():
        first = after.next_offsets[partition]
        last = after.next_offsets[partition] = first + min(count, -(-count * quota // total))
        for start in range(first, last, MESSAGES_A_RANGE):
            ranges.append(_range(partition, start, min(start + MESSAGES_A_RANGE, last), after))
    behind = {partition: after.next_offsets[partition] for partition in _unread(after)}
    reached = (topic.append_time(behind) or 0) if behind else after.goal_micros
    after.watermark_micros = max(after.watermark_micros, min(reached, after.goal_micros))
    return Round(ranges, after, is_caught_up=not behind and total < MESSAGES_A_RANGE)


def _check_position(position: KafkaPosition, topic: str) -> None:
    if position.version != _VERSION:
        raise FormatError(
            f"the saved Kafka offsets have version {position.version}, and this release reads "
            f"{_VERSION}. Resume with the release that saved them, or a newer one."
        )
    if position.topic != topic:
        raise DpSketchError(
            f"the saved offsets are those of the topic {position.topic!r}, not {topic!r}. "
            "Resume with the same topic."
        )


def _unread(position: KafkaPosition) -> Offsets:
    counts = {
        each: end - position.next_offsets[each] for each, end in position.goal_offsets.items()
    }
    return {partition: count for partition, count in sorted(counts.items()) if count > 0}


def _set_goal(position: KafkaPosition, topic: Topic, since: int | None, now: int) -> None:
    ends = topic.end_offsets()
    for partition, offset in position.next_offsets.items():
        if ends.get(partition, -1) < offset:
            raise lost_messages(topic.name, partition, offset)
    if new := {each: end for each, end in ends.items() if each not in position.next_offsets}:
        position.next_offsets.update(topic.first_offsets(new, since))
    position.goal_offsets.update(ends)
    position.goal_micros = now


def _range(partition: int, start: int, end: int, position: KafkaPosition) -> KafkaRange:
    """A runner slows a source only when its buffers fill. Without ballast they would take a whole
    backlog's ranges, and the next checkpoint would wait behind them all."""
    return KafkaRange(
        partition=partition,
        start=start,
        end=end,
        written_by_micros=position.goal_micros,
        ballast=bytes(_BALLAST_BYTES_A_MESSAGE * (end - start)),
    )
