"""Ranges cover each offset once, and the watermark never passes a message that is unread."""

import random

import pytest

from dpsketch_beam import DpSketchError
from dpsketch_beam.events import kafka_ranges
from dpsketch_beam.events.kafka_ranges import first_position, next_round
from dpsketch_beam.events.kafka_topic import Topic


class Brokers:
    """Answers as `Topic` does. A partition is the list of times at which it took its messages."""

    name = "events"

    def __init__(self, partitions, stamps_records=False):
        self.partitions, self.stamps_records = partitions, stamps_records
        self.open_from, self.topic_id = {}, "first"

    def id(self):
        return self.topic_id

    check_id = Topic.check_id

    def written_offsets(self):
        return dict(enumerate(map(len, self.partitions)))

    def end_offsets(self):
        return self.written_offsets() | self.open_from

    def first_offsets(self, ends, since):
        return dict.fromkeys(ends, 0)

    def append_time(self, offsets):
        oldest = min(self.partitions[each][offset] for each, offset in offsets.items())
        return oldest if self.stamps_records else None


@pytest.fixture(autouse=True)
def short_ranges(monkeypatch):
    monkeypatch.setattr(kafka_ranges, "MESSAGES_A_RANGE", 3)


@pytest.mark.parametrize("stamps_records", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_each_message_is_handed_out_once_and_in_time(seed, stamps_records):
    chance, brokers = random.Random(seed), Brokers([[], [], []], stamps_records)
    position, handed = first_position("events"), []
    for now in range(1, 200):
        if now == 20:
            brokers.partitions.append([])
        for written in brokers.partitions[1:] if now < 50 else ():  # The first stays empty.
            written += [now - 1] * chance.choice([0, 0, 1, 5, 60])
        for partition, written in enumerate(brokers.partitions):
            if now > 60 or chance.random() < 0.3:
                brokers.open_from.pop(partition, None)
            elif chance.random() < 0.3:
                brokers.open_from.setdefault(partition, len(written))
        cut = next_round(brokers, position, None, now)
        for each in cut.ranges:
            assert brokers.partitions[each.partition][each.start] >= position.watermark_micros
            handed += [(each.partition, offset) for offset in range(each.start, each.end)]
        assert position.watermark_micros <= cut.after.watermark_micros <= now
        position = cut.after
    everything = brokers.end_offsets().items()
    assert sorted(handed) == [(each, offset) for each, end in everything for offset in range(end)]
    assert (position.watermark_micros, cut.is_caught_up) == (now, True)


@pytest.mark.parametrize(("stamps_records", "watermark"), [(False, 0), (True, 24)])
def test_only_the_brokers_stamps_move_the_watermark_through_a_backlog(stamps_records, watermark):
    brokers = Brokers([list(range(100))], stamps_records)
    cut = next_round(brokers, first_position("events"), None, 1000)
    assert (cut.after.watermark_micros, cut.is_caught_up) == (watermark, False)


def test_the_watermark_moves_though_the_reader_never_catches_up():
    brokers, position = Brokers([[]]), first_position("events")
    for now in range(1, 20):
        brokers.partitions[0] += [now - 1] * 30
        position = next_round(brokers, position, None, now).after
    assert position.next_offsets[0] < len(brokers.partitions[0])
    assert position.watermark_micros >= 10


def test_an_open_transaction_holds_the_watermark_but_not_the_other_partitions(caplog):
    brokers = Brokers([[], []])
    position = next_round(brokers, first_position("events"), None, 10**6).after
    brokers.partitions[0] += [10**6 + 1] * 2
    brokers.open_from[0] = 0
    for second in range(2, 130):
        brokers.partitions[1].append(second * 10**6)
        position = next_round(brokers, position, None, second * 10**6).after
    assert (position.watermark_micros, dict(position.next_offsets)) == (10**6, {0: 0, 1: 128})
    assert [record.args[-1] for record in caplog.records] == [1, 2]
    brokers.open_from.clear()
    assert next_round(brokers, position, None, 130 * 10**6).after.watermark_micros == 130 * 10**6


def test_the_watermark_moves_though_some_transaction_is_always_open():
    brokers, position = Brokers([[]]), first_position("events")
    for now in range(1, 20):
        brokers.partitions[0].append(now - 1)
        brokers.open_from[0] = max(now - 3, 0)
        position = next_round(brokers, position, None, now).after
    assert position.watermark_micros == 16


def test_the_brokers_stamps_move_the_watermark_up_to_an_open_transaction():
    brokers = Brokers([[1, 2, 3, 4]], stamps_records=True)
    brokers.open_from[0] = 2
    assert next_round(brokers, first_position("events"), None, 9).after.watermark_micros == 3


def test_offsets_that_do_not_fit_the_topic_are_refused():
    position = next_round(Brokers([[1, 2]]), first_position("events"), None, 5).after
    with pytest.raises(DpSketchError, match="made anew"):
        next_round(Brokers([[6]]), position, None, 7)
    longer = Brokers([[6, 6, 6]])
    longer.topic_id = "second"
    with pytest.raises(DpSketchError, match="made anew"):
        next_round(longer, position, None, 7)
    with pytest.raises(DpSketchError, match="same topic"):
        next_round(Brokers([[]]), first_position("other"), None, 7)
    position.version = 2
    with pytest.raises(DpSketchError, match="version 2"):
        next_round(Brokers([[1, 2]]), position, None, 7)


def test_a_saved_position_of_version_1_is_resumed():
    saved = bytes.fromhex("080112066576656e74731a040800100222040800100228053005")
    position = type(first_position("")).FromString(saved)
    (only,), after, _ = next_round(Brokers([[1, 2, 6]]), position, None, 7)
    assert (only.start, only.end, only.topic_id, after.watermark_micros) == (2, 3, "first", 7)


def test_a_position_that_was_saved_in_mid_backlog_with_no_topic_id_is_resumed():
    saved = bytes.fromhex("080112066576656e74731a040800100122040800100228053001")
    position, brokers = type(first_position("")).FromString(saved), Brokers([[1, 2, 6]])
    first = next_round(brokers, position, None, 7)
    second = next_round(brokers, first.after, None, 8)
    assert [(each.start, each.end) for each in first.ranges + second.ranges] == [(1, 2), (2, 3)]
    assert (first.after.watermark_micros, second.after.watermark_micros) == (1, 8)
