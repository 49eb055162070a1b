"""Cuts what is unread of a topic into ranges of offsets, and keeps the topic's watermark.

The watermark follows the clock and the brokers, never a message. The reader notes the clock and
then every partition's end. Once all up to those ends is handed out, the watermark is that moment.
A partition with nothing to read is at its end already, so it holds nothing back.

An open transaction hides all that follows it in its partition, other producers' messages too. The
reader goes on with what it can see, but the watermark waits until the hidden messages are read.
"""

import logging
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.kafka_topic import Offsets, Topic, lost_messages
from dpsketch_beam.wire.kafka_pb2 import KafkaPosition, KafkaRange

MESSAGES_A_RANGE = 1 << 15
_FEWEST_RANGES_A_ROUND = 8
_BALLAST_BYTES_A_MESSAGE = 4
_VERSION = 1
_MINUTE_MICROS = 60 * 10**6
_LOG = logging.getLogger(__name__)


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
    reached = (topic.append_time(behind) or 0) if behind else after.settled_micros
    after.watermark_micros = max(after.watermark_micros, min(reached, after.settled_micros))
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
    position.topic_id = position.topic_id or topic.id()
    # In the other order, a message that came between the two answers would look hidden.
    written = topic.written_offsets()
    ends = topic.end_offsets()
    topic.check_id(position.topic_id)
    for partition, offset in position.next_offsets.items():
        if ends.get(partition, -1) < offset:
            raise lost_messages(topic.name, partition, offset)
    if new := {each: end for each, end in ends.items() if each not in position.next_offsets}:
        position.next_offsets.update(topic.first_offsets(new, since))
    hidden = {each: end for each, end in written.items() if ends.get(each, end) < end}
    _settle(position, topic, ends, hidden, now)
    position.goal_offsets.update(ends)
    position.goal_micros = now


def _settle(
    position: KafkaPosition, topic: Topic, ends: Offsets, hidden: Offsets, now: int
) -> None:
    """Finds the latest moment whose messages all lie below `ends`.

    `hidden` has the true end of each partition that a transaction holds back. Some transaction may
    be open at every moment, so the position keeps one such set of ends until all can be read.
    """
    waiting = sorted(each for each, end in position.held_offsets.items() if ends[each] < end)
    if waiting and hidden:
        _warn_each_minute(position, waiting, now)
        settled = 0
    else:
        settled = position.held_micros if hidden else now
        position.ClearField("held_offsets")
        position.held_offsets.update(hidden)
        position.held_micros = now
    if hidden:
        first_hidden = topic.append_time({each: ends[each] for each in hidden})
        settled = max(settled, min(first_hidden or 0, now))
    position.settled_micros = max(position.settled_micros, settled)


def _warn_each_minute(position: KafkaPosition, partitions: list[int], now: int) -> None:
    minutes = (now - position.held_micros) // _MINUTE_MICROS
    if minutes > (position.goal_micros - position.held_micros) // _MINUTE_MICROS:
        _LOG.warning(
            "A transaction in partition %d of %r has been open for %d min. No window closes until "
            "it ends. If its producer is gone, look for it with kafka-transactions.sh.",
            *(partitions[0], position.topic, minutes),
        )


def _range(partition: int, start: int, end: int, position: KafkaPosition) -> KafkaRange:
    # A runner slows a source only when its buffers fill. Without ballast they would take a whole
    # backlog's ranges, and the next checkpoint would wait behind them all.
    return KafkaRange(
        partition=partition,
        start=start,
        end=end,
        written_by_micros=position.goal_micros,
        topic_id=position.topic_id,
        ballast=bytes(_BALLAST_BYTES_A_MESSAGE * (end - start)),
    )
