"""Ranges cover each offset once, and the watermark never passes a message that is unread."""

import random

import pytest

from dpsketch_beam import DpSketchError
from dpsketch_beam.events import kafka_ranges
from dpsketch_beam.events.kafka_ranges import first_position, next_round


class Brokers:
    """Answers as `Topic` does. A partition is the list of times at which it took its messages."""

    name = "events"

    def __init__(self, partitions, stamps_records=False):
        self.partitions, self.stamps_records = partitions, stamps_records

    def end_offsets(self):
        return dict(enumerate(map(len, self.partitions)))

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


def test_offsets_that_do_not_fit_the_topic_are_refused():
    position = next_round(Brokers([[1, 2]]), first_position("events"), None, 5).after
    with pytest.raises(DpSketchError, match="made anew"):
        next_round(Brokers([[6]]), position, None, 7)
    with pytest.raises(DpSketchError, match="same topic"):
        next_round(Brokers([[]]), first_position("other"), None, 7)
    position.version = 2
    with pytest.raises(DpSketchError, match="version 2"):
        next_round(Brokers([[1, 2]]), position, None, 7)


def test_a_saved_position_of_version_1_is_resumed():
    saved = bytes.fromhex("080112066576656e74731a040800100222040800100228053005")
    position = type(first_position("")).FromString(saved)
    (only,) = next_round(Brokers([[1, 2, 6]]), position, None, 7).ranges
    assert (only.start, only.end) == (2, 3)
