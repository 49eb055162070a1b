"""A stream that follows a script on any engine and at any parallelism.

Flink lets a TestStream's elements race its watermarks. This source can wait until its caller has
seen the effect of a step, so no outcome depends on speed. Workers must be threads of the caller.
"""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.utils.timestamp import Duration, Timestamp

Step = int | list[tuple[int, Any]] | Callable[[], object]

_POLL = Duration(0.2)
_CREEP = Duration(1)  # Flink rounds this kind of watermark down to seconds.
_scripts: list[tuple[Step, ...]] = []


def scripted(pipeline: Any, *steps: Step) -> Any:
    """A number moves the watermark, and a list of (seconds, element) pairs arrives. A function
    holds the stream until it returns true, while the watermark creeps on by 5 seconds a second."""
    _scripts.append(steps)
    start = pipeline | "Script" >> beam.Create([len(_scripts) - 1])
    return start | "Follow" >> beam.ParDo(_Follow())


class _Steps(beam.transforms.core.RestrictionProvider):  # type: ignore[misc]
    def initial_restriction(self, script: int) -> Any:
        return OffsetRange(0, len(_scripts[script]))

    def create_tracker(self, restriction: Any) -> Any:
        return _InOrder(restriction)

    def restriction_size(self, script: int, restriction: Any) -> Any:
        return restriction.size()


class _InOrder(OffsetRestrictionTracker):  # type: ignore[misc]
    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)


_RESTRICTION = beam.DoFn.RestrictionParam(_Steps())
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())


class _Follow(beam.DoFn):  # type: ignore[misc]
    @beam.DoFn.unbounded_per_element()  # type: ignore[untyped-decorator]
    def process(
        self, script: int, tracker: Any = _RESTRICTION, watermark: Any = _WATERMARK
    ) -> Iterator[Any]:
        if watermark.current_watermark() is None:
            watermark.set_watermark(Timestamp(0))
        place = tracker.current_restriction().start
        step = _scripts[script][place]
        is_waiting = callable(step) and not step()
        if is_waiting:
            # After a checkpoint, Flink passes a watermark on only when the next one comes.
            watermark.set_watermark(watermark.current_watermark() + _CREEP)
        elif not tracker.try_claim(place):
            return
        elif isinstance(step, list):
            yield from (beam.window.TimestampedValue(element, at) for at, element in step)
        elif isinstance(step, int):
            watermark.set_watermark(Timestamp(step))
        if is_waiting or place + 1 < len(_scripts[script]):
            tracker.defer_remainder(_POLL)
