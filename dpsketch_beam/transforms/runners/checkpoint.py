"""Keeps a retry of a later step from drawing the noise again, in a job that has no record.

Step names, state names and the parcel's layout are stored in Flink's savepoints. Keep them.
"""

import secrets
import struct
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.transforms.runners import kinds
from dpsketch_beam.transforms.runners.submission import before_each_run
from dpsketch_beam.transforms.steps.windows import bounds_of, interval, with_windowing

_Ticketed = tuple[bytes, bytes]
"""A ticket has a parcel: the window's header and the value. The parcel is empty when sent ahead."""
_HEADER = struct.Struct(">?qq")
"""A header says whether the window is an interval, and gives its start and end in microseconds."""
_LONGEST_HOLD_SECONDS = 365 * 86_400


def checkpointed(drawn: Any) -> Any:
    """Gives the same `bytes`, in the same windows and at the same times, after a shuffle.

    A shuffle is enough only on a runner that stores it for good. Spark keeps it on an executor's
    disk, so `redoing` asks for a record there. Flink replays a stream from its last checkpoint,
    through shuffles, so there the values also wait for a checkpoint. Prism refuses that request.
    """
    pipeline, is_stream = drawn.pipeline, not drawn.is_bounded
    if savepoint := kinds.savepoint_of(pipeline):
        before_each_run(pipeline, "savepoint", savepoint.claim)
    if kinds.replays_from_checkpoints(pipeline, is_stream):
        return _after_next_checkpoint(drawn)
    # This runner commits each step's output. Its timers hold no watermark, so a shuffle would add
    # nothing, and would drop what they emit as the stream ends.
    if kinds.is_bundle_based(pipeline):
        return drawn
    if not is_stream and drawn.windowing.is_default():  # Reshuffle takes far longer to set up.
        keyed = drawn | "OneKey" >> beam.Map(lambda data: (b"", data)).with_output_types(_Ticketed)
        values = beam.FlatMapTuple(lambda _, each: each).with_output_types(bytes)
        return keyed | "Checkpoint" >> beam.GroupByKey() | "Durable" >> values
    typed = drawn | "AsBytes" >> beam.ParDo(_Pass()).with_output_types(bytes)
    return typed | "Checkpoint" >> beam.Reshuffle().with_output_types(bytes)


def _after_next_checkpoint(drawn: Any) -> Any:
    """Flink lets the watermark pass values that wait for a checkpoint, if they came while the
    last was being taken, and they would then be dropped as late. So each value sends a ticket
    ahead, which holds the watermark until the value follows."""
    ticketed = drawn | "Ticket" >> beam.FlatMap(_with_ticket).with_output_types(_Ticketed)
    with_windowing(ticketed, Windowing(GlobalWindows()))
    ahead = beam.MapTuple(lambda ticket, _: (ticket, b"")).with_output_types(_Ticketed)
    stable = _AfterStableInput(_Pass()).with_output_types(_Ticketed)
    tickets = ticketed | "SendAhead" >> ahead
    values = ticketed | "Checkpoint" >> beam.Reshuffle() | "AwaitCheckpoint" >> stable
    both = (tickets, values) | "WithTickets" >> beam.Flatten()
    redeemed = both | "Redeem" >> beam.ParDo(_Redeem()).with_output_types(bytes)
    return with_windowing(redeemed, drawn.windowing)


def _with_ticket(
    value: bytes, window: Any = beam.DoFn.WindowParam, time: Any = beam.DoFn.TimestampParam
) -> Iterator[Any]:
    bounds = bounds_of(window)
    parcel = _HEADER.pack(bounds is not None, *(bounds or (0, 0))) + value
    yield GlobalWindows.windowed_value((secrets.token_bytes(16), parcel), time)


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Any:
        yield element


class _AfterStableInput(beam.ParDo):
    """This is Java's RequiresStableInput, for which the Python SDK has no decorator."""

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
        if parcel := ticketed[1]:
            is_interval, start, end = _HEADER.unpack_from(parcel)
            window = interval((start, end)) if is_interval else GlobalWindow()
            yield WindowedValue(parcel[_HEADER.size :], time, [window])

    @userstate.on_timer(_HOLD)
    def give_up(self, is_held: Any = beam.DoFn.StateParam(_IS_HELD)) -> None:
        is_held.clear()
