"""Makes a DoFn's event-time timers fire once, and what they emit arrive on time."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.release.layout import TICK
from dpsketch_beam.transforms.runners.kinds import is_bundle_based, may_be_prism
from dpsketch_beam.transforms.steps.windows import DeclaredWindows, interval, with_windowing

_TIMER_SET = "timer_set"
_NO_SPLITS = "prism_disable_sdf_split"
_OLDEST_PRISM = (2, 78)
"""No older Prism was tested to obey the experiment. Beam starts the Prism of its own version."""


def timer_set(micros: int) -> Any:
    """Returns what a DoFn must yield whenever it sets a timer."""
    return beam.TaggedOutput(_TIMER_SET, micros)


def emitting_from_timers(pcoll: Any, label: str, dofn: beam.DoFn, output_type: Any) -> Any:
    """Applies a DoFn that emits from its timers, and returns its output.

    On BundleBasedDirectRunner a timer holds no watermark, but a window that is yet to fire does.
    So there each timer gets such a window beside it, which gives nothing when it fires.
    """
    _keep_bundles_whole(pcoll.pipeline)
    step = beam.ParDo(dofn).with_output_types(output_type).with_outputs(_TIMER_SET, main="emitted")
    outputs = pcoll | label >> step
    if not is_bundle_based(pcoll.pipeline):
        return outputs.emitted
    stand_ins = beam.FlatMap(_stand_in).with_input_types(Any).with_output_types(tuple[int, int])
    waiting = outputs[_TIMER_SET] | f"{label}StandIn" >> stand_ins
    with_windowing(waiting, Windowing(DeclaredWindows(), allowed_lateness=Duration(micros=TICK)))
    held = waiting | f"{label}Hold" >> beam.GroupByKey()
    nothing = held | f"{label}Nothing" >> beam.FlatMap(lambda _: ()).with_output_types(output_type)
    with_windowing(nothing, Windowing(GlobalWindows()))
    return (outputs.emitted, nothing) | f"{label}Held" >> beam.Flatten()


def _keep_bundles_whole(pipeline: beam.Pipeline) -> None:
    """Prism splits a slow bundle at the wrong place if it holds both timers and elements.

    Part of it then runs twice, at the same time and from the same state, which no DoFn can notice.
    Other runners ignore the experiment that turns splits off.
    """
    version = tuple(map(int, beam.__version__.split(".")[:2]))
    if version < _OLDEST_PRISM and may_be_prism(pipeline):
        raise PrivacyError(
            f"the Prism of Beam {beam.__version__}, which DirectRunner also uses, may run a timer "
            "twice and so release a group twice. For running totals or bounds across windows, "
            f"upgrade Beam to {'.'.join(map(str, _OLDEST_PRISM))} or use Flink."
        )
    pipeline.options.view_as(DebugOptions).add_experiment(_NO_SPLITS)


def _stand_in(micros: int) -> Iterator[Any]:
    yield WindowedValue((0, 0), Timestamp(micros=micros), [interval((micros, micros + TICK))])
