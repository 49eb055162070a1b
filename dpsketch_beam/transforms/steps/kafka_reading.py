"""ReadKafkaBatches has two steps: one hands out ranges of offsets, and all workers read them.

One restriction holds every partition's offset. So the watermark is worked out in one place, new
partitions are found, and more workers can read than there are partitions.
"""

import dataclasses
import logging
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.utils.timestamp import Duration, Timestamp

from dpsketch_beam.events.kafka_ranges import first_position, next_round
from dpsketch_beam.events.kafka_topic import Topic
from dpsketch_beam.events.messages import MessageFormat
from dpsketch_beam.transforms.steps.dead_letters import DeadLetter, keep_dead_letters
from dpsketch_beam.transforms.steps.kafka_settings import ClientSettings
from dpsketch_beam.wire.kafka_pb2 import KafkaPosition, KafkaRange

_PAUSE = Duration(1)  # Flink rounds a pause down to whole seconds.
_NOTHING = b""
"""A tracker that has given its position away is left with this restriction."""
_LOG = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class TopicAddress:
    topic: str
    servers: str
    settings: ClientSettings = dataclasses.field(repr=False)
    allow_compaction: bool

    def connect(self) -> Topic:
        config = {**self.settings.load(), "bootstrap.servers": self.servers}
        return Topic(self.topic, config, self.allow_compaction)


class _Connected(beam.DoFn):
    def __init__(self, address: TopicAddress) -> None:
        super().__init__()
        self._address = address

    def setup(self) -> None:
        self._topic = self._address.connect()

    def teardown(self) -> None:
        self._topic.close()


class _Tracker(RestrictionTracker):
    """The restriction is all that follows a serialized `KafkaPosition`. A claim moves it on."""

    def __init__(self, position: bytes) -> None:
        self._position = position

    def current_restriction(self) -> bytes:
        return self._position

    def try_claim(self, position: bytes) -> bool:
        if self._position != _NOTHING:
            self._position = position
        return self._position != _NOTHING

    def try_split(self, fraction_of_remainder: float) -> tuple[bytes, bytes] | None:
        if fraction_of_remainder or self._position == _NOTHING:
            return None
        rest, self._position = self._position, _NOTHING
        return _NOTHING, rest

    def check_done(self) -> None:
        if self._position != _NOTHING:
            raise ValueError("the reader stopped without handing its offsets on")

    def current_progress(self) -> Any:
        return RestrictionProgress(completed=0, remaining=1)

    def is_bounded(self) -> bool:
        return False


class _Watermarks(WatermarkEstimatorProvider):
    def initial_estimator_state(self, element: bytes, restriction: bytes) -> Any:
        return Timestamp(0)

    def create_watermark_estimator(self, estimator_state: Any) -> Any:
        return ManualWatermarkEstimator(estimator_state)

    def estimator_state_coder(self) -> Any:
        return beam.coders.TimestampCoder()


_TRACKER = beam.DoFn.RestrictionParam()
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(_Watermarks())


class CutRanges(_Connected, RestrictionProvider):
    """Gives serialized `KafkaRange`s, each stamped with the watermark from before its round."""

    def __init__(self, address: TopicAddress, since: int | None) -> None:
        super().__init__(address)
        self._since = since

    def initial_restriction(self, element: bytes) -> bytes:
        return first_position(self._address.topic).SerializeToString()

    def create_tracker(self, restriction: bytes) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: bytes, restriction: bytes) -> int:
        return 1

    def restriction_coder(self) -> Any:
        return beam.coders.BytesCoder()

    @beam.DoFn.unbounded_per_element()
    def process(
        self, element: bytes, tracker: Any = _TRACKER, watermark: Any = _WATERMARK
    ) -> Iterator[bytes]:
        if (saved := tracker.current_restriction()) == _NOTHING:
            return
        before = KafkaPosition.FromString(saved)
        cut = next_round(self._topic, before, self._since, time.time_ns() // 1000)
        if not before.goal_micros:
            self._topic.warn_if_compacted()
        if not tracker.try_claim(cut.after.SerializeToString()):
            return
        for each in cut.ranges:
            yield beam.window.TimestampedValue(each.SerializeToString(), _watermark_of(before))
        watermark.set_watermark(_watermark_of(cut.after))
        tracker.defer_remainder(_PAUSE if cut.is_caught_up else None)


def _watermark_of(position: KafkaPosition) -> Any:
    """The watermark is cut to whole seconds, which every runner keeps as they are."""
    return Timestamp(position.watermark_micros // 10**6)


class ReadRanges(_Connected):
    def __init__(
        self, address: TopicAddress, format: MessageFormat, dead_letters: str | None
    ) -> None:
        super().__init__(address)
        self._format, self._dead_letters = format, dead_letters
        self._has_warned = False

    def process(self, serialized: bytes) -> Iterator[pa.RecordBatch]:
        wanted = KafkaRange.FromString(serialized)
        for run in self._topic.read(wanted.partition, wanted.start, wanted.end, wanted.topic_id):
            batch, problems = self._format.parse(run.values, wanted.written_by_micros)
            letters = [
                DeadLetter(run.values[index], problem, run.offsets[index])
                for index, problem in sorted(problems.items())
            ]
            keep_dead_letters(letters, self._dead_letters, f"{self._topic.name}-{wanted.partition}")
            if len(batch):
                yield batch
            elif not self._has_warned:
                self._warn_of_unread(letters)

    def _warn_of_unread(self, letters: list[DeadLetter]) -> None:
        """This only warns, since one producer's bad messages must not stop everyone's count."""
        self._has_warned = True
        _LOG.warning(
            "No message in a batch of %d from %r could be counted. The first one's problem: %s. "
            "If the whole topic is like this, stop the job: it spends epsilon on empty windows.",
            *(len(letters), self._topic.name, letters[0].problem),
        )
