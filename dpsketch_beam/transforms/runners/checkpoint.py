"""Makes drawn noise durable before anything can show it."""

import secrets
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.portability import common_urns
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import PrivacyError
from dpsketch_beam.transforms.groups import untyped, with_windowing
from dpsketch_beam.transforms.ordering import in_public_order
from dpsketch_beam.transforms.steps.windows import bounds_of, interval

_Ticketed = tuple[bytes, Any]
_LONGEST_HOLD_SECONDS = 365 * 86_400


def checkpointed(drawn: Any, in_closing_windows: bool) -> Any:
    """Of (group, value) pairs, which in batch also come out sorted.

    Most runners retry from the last shuffle. Flink replays a stream from its last checkpoint,
    through shuffles, so there the values also wait for a checkpoint. Prism refuses that request.
    """
    options = drawn.pipeline.options
    # Parsing every option takes a tenth of a second, and the in-process runner has no use for it.
    is_local = type(drawn.pipeline.runner).__name__ == "FnApiRunner"
    settings = {} if is_local else options.get_all_options(retain_unknown_options=True)
    streaming = options.view_as(StandardOptions).streaming or not drawn.is_bounded
    has_checkpoints = int(settings.get("checkpointing_interval") or 0) > 0
    if streaming and has_checkpoints:
        durable = _after_next_checkpoint(drawn)
        return durable if in_closing_windows else in_public_order(durable)
    # Unless it is told how often, Flink restarts just the jobs that take checkpoints.
    retries = -1 if (stated := settings.get("number_of_execution_retries")) is None else int(stated)
    if retries > 0 or (retries < 0 and has_checkpoints):
        raise PrivacyError(
            "Flink would restart this job from its sources, and show a second draw of the noise. "
            "Give --number_of_execution_retries=0, or for a stream --checkpointing_interval."
        )
    # The sort is a shuffle too.
    return (
        drawn | "Checkpoint" >> beam.Reshuffle() if in_closing_windows else in_public_order(drawn)
    )


def _after_next_checkpoint(drawn: Any) -> Any:
    """Flink lets the watermark pass values that wait for a checkpoint, if they came while the
    last was being taken, and they would then be dropped as late. So each value sends a ticket
    ahead, which holds the watermark until the value follows."""

    def with_ticket(
        value: Any, window: Any = beam.DoFn.WindowParam, time: Any = beam.DoFn.TimestampParam
    ) -> Iterator[Any]:
        bounds = bounds_of(window)
        parcel = value, bounds and tuple(bounds)
        yield GlobalWindows.windowed_value((secrets.token_bytes(16), parcel), time)

    ticketed = drawn | "Ticket" >> beam.FlatMap(with_ticket).with_output_types(_Ticketed)
    with_windowing(ticketed, Windowing(GlobalWindows()))
    ahead = beam.MapTuple(lambda ticket, _: (ticket, None)).with_output_types(_Ticketed)
    stable = _AfterStableInput(_Pass()).with_output_types(_Ticketed)
    tickets = ticketed | "SendAhead" >> ahead
    values = ticketed | "Checkpoint" >> beam.Reshuffle() | "AwaitCheckpoint" >> stable
    both = (tickets, values) | "WithTickets" >> beam.Flatten()
    return with_windowing(both | "Redeem" >> untyped(beam.ParDo(_Redeem())), drawn.windowing)


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Any:
        yield element


class _AfterStableInput(beam.ParDo):
    """Java's RequiresStableInput, for which the Python SDK has no decorator."""

    def to_runner_api_parameter(self, context: Any, **extra: Any) -> Any:
        urn, payload = super().to_runner_api_parameter(context, **extra)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload


class _Redeem(beam.DoFn):
    """A pending processing-time timer holds the watermark at the element that set it."""

    _IS_HELD = userstate.ReadModifyWriteStateSpec("is_held", beam.coders.BooleanCoder())
    _HOLD = userstate.TimerSpec("hold", beam.TimeDomain.REAL_TIME)

    def process(
        self,
        ticketed: _Ticketed,
        time: Any = beam.DoFn.TimestampParam,
        is_held: Any = beam.DoFn.StateParam(_IS_HELD),
        hold: Any = beam.DoFn.TimerParam(_HOLD),
    ) -> Iterator[Any]:
        if is_held.read():
            is_held.clear()
            hold.clear()
        else:
            is_held.write(True)
            hold.set(Timestamp.now() + _LONGEST_HOLD_SECONDS)
        if ticketed[1] is not None:
            value, bounds = ticketed[1]
            yield WindowedValue(value, time, [interval(bounds) if bounds else GlobalWindow()])

    @userstate.on_timer(_HOLD)
    def give_up(self, is_held: Any = beam.DoFn.StateParam(_IS_HELD)) -> None:
        is_held.clear()
