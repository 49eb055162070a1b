"""A stream that follows a script on any engine and at any parallelism.

Flink lets a TestStream's elements race its watermarks. This source takes its next step only when
the test has seen the effect of the last, so no outcome depends on speed.
"""

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.utils.timestamp import Duration, Timestamp

_POLL = Duration(0.2)
_CREEP = Duration(1)  # Flink rounds this kind of watermark down to seconds.
_scripts = []


class _Steps(beam.transforms.core.RestrictionProvider):
    def initial_restriction(self, script):
        return OffsetRange(0, len(_scripts[script]))

    def create_tracker(self, restriction):
        return _Unsplittable(restriction)

    def restriction_size(self, script, restriction):
        return restriction.size()


class _Unsplittable(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder):
        return None if fraction_of_remainder else super().try_split(0)


_RESTRICTION = beam.DoFn.RestrictionParam(_Steps())
_WATERMARK = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())


class _Follow(beam.DoFn):
    @beam.DoFn.unbounded_per_element()
    def process(self, script, tracker=_RESTRICTION, watermark=_WATERMARK):
        if watermark.current_watermark() is None:
            watermark.set_watermark(Timestamp(0))
        place = tracker.current_restriction().start
        step = _scripts[script][place]
        if not callable(step) or step():
            if not tracker.try_claim(place):
                return
            if isinstance(step, list):
                yield from (beam.window.TimestampedValue(x, at) for at, x in step)
            elif not callable(step):
                watermark.set_watermark(Timestamp(step))
            if place + 1 == len(_scripts[script]):
                return
        else:
            # Flink passes a watermark on, after a checkpoint, only when the next one comes.
            watermark.set_watermark(watermark.current_watermark() + _CREEP)
        tracker.defer_remainder(_POLL)


def scripted(pipeline, *steps):
    """A number moves the watermark, a list of (seconds, element) pairs arrives, and a function
    holds the stream until it returns true, while the watermark creeps on by minutes at most."""
    _scripts.append(steps)
    start = pipeline | "Script" >> beam.Create([len(_scripts) - 1])
    return start | "Follow" >> beam.ParDo(_Follow())
