"""Delivers a stream's days to a report, by timers that no element sets.

Each lane holds its pieces in state, and stores a day's once the watermark has passed it. The day is
delivered when every lane has done so. Step and state names are in savepoints.
"""

import dataclasses
import hashlib
import logging
import time
from collections.abc import Iterator
from datetime import date
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.periods import parse_instant
from dpsketch_beam.release.layout import TICK
from dpsketch_beam.reports.deliveries import Courier
from dpsketch_beam.reports.pieces import LANES, decode_piece, encode
from dpsketch_beam.transforms.runners.timers import emitting_from_timers
from dpsketch_beam.transforms.steps.counters import count
from dpsketch_beam.transforms.steps.report_pieces import Numbered, deliver

_FromLane = tuple[int, tuple[int, bytes]]
"""This is a day's ordinal, and then a lane with its parcel."""
_START = b""
_CLOSE, _CONFIRM, _END = "close", "confirm", "end"
_END_OF_TIME = parse_instant("9000-01-01")
# A worker's clock may be this far behind the one that the watermark follows.
_CLOCK_SLACK_MICROS = 300 * 10**6
# This many bytes of pieces may wait in a lane, beside the merged ones.
_MOST_WAITING_BYTES = 2**16
_LOG = logging.getLogger(__name__)


def deliver_from_stream(
    pieces: Any, courier: Courier, span: Span, lateness_micros: int, may_finish: bool
) -> Any:
    """Gives the ordinals of the days. If it `may_finish`, the stream's end completes them all."""
    starting = beam.FlatMap(lambda _: ((lane, _START) for lane in range(LANES)))
    starts = pieces.pipeline | "FromTheStart" >> beam.Impulse()
    starts |= "EveryLane" >> starting.with_output_types(Numbered)
    both = (pieces, starts) | "Lanes" >> beam.Flatten()
    holding = _HoldDays(courier, span, lateness_micros, may_finish)
    parcels = emitting_from_timers(both, "HoldDays", holding, _FromLane)
    return parcels | "Deliver" >> beam.ParDo(_AwaitLanes(courier)).with_output_types(int)


@dataclasses.dataclass
class _Lane:
    """The names of the fields are the stored format."""

    settings: bytes
    next_day: date
    merged_bytes: int = 0
    waiting_bytes: int = 0
    has_ended: bool = False
    """The watermark has leapt to infinity, as it does when a job is drained."""


class _HoldDays(beam.DoFn):
    """A day's timer only sets another, so that a leap to infinity is known before the day goes."""

    _LANE = userstate.ReadModifyWriteStateSpec("lane", beam.coders.BytesCoder())
    _PIECES = userstate.BagStateSpec("pieces", beam.coders.BytesCoder())
    _TIMER = userstate.TimerSpec("days", beam.TimeDomain.WATERMARK)

    def __init__(self, courier: Courier, span: Span, lateness: int, may_finish: bool) -> None:
        super().__init__()
        self._workshop, self._span = courier.workshop, span
        self._lateness, self._may_finish = lateness, may_finish
        names = [each.name for each in self._workshop.recipe.breakdowns]
        facts = [self._workshop.report_name, courier.pipeline, courier.settings, names, span]
        self._settings = hashlib.sha256(msgspec.json.encode(facts, order="sorted")).digest()

    def process(
        self,
        element: Numbered,
        saved: Any = beam.DoFn.StateParam(_LANE),
        pieces: Any = beam.DoFn.StateParam(_PIECES),
        timer: Any = beam.DoFn.TimerParam(_TIMER),
    ) -> None:
        data, lane = element[1], self._read(saved)
        if data == _START:
            timer.set(Timestamp(micros=_END_OF_TIME), dynamic_timer_tag=_END)
            self._set(timer, lane, _CLOSE)
        elif decode_piece(data).day < lane.next_day:
            count("dropped_late_sketches", 1)
            return
        else:
            pieces.add(data)
            lane.waiting_bytes += len(data)
            if lane.waiting_bytes > max(_MOST_WAITING_BYTES, lane.merged_bytes):
                self._keep(lane, pieces, self._workshop.merged(map(decode_piece, pieces.read())))
        saved.write(msgspec.msgpack.encode(lane))

    @userstate.on_timer(_TIMER)
    def advance(
        self,
        number: Any = beam.DoFn.KeyParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        now: Any = beam.DoFn.TimestampParam,
        saved: Any = beam.DoFn.StateParam(_LANE),
        pieces: Any = beam.DoFn.StateParam(_PIECES),
        timer: Any = beam.DoFn.TimerParam(_TIMER),
    ) -> Iterator[_FromLane]:
        if not saved.read():
            raise DpSketchError("the runner has lost this stream's state, so no day is whole.")
        lane = self._read(saved)
        if tag == _END:
            lane.has_ended = True
        elif tag == _CLOSE:
            self._set(timer, lane, _CONFIRM, int(now.micros))
        elif self._is_whole(lane, warns=number == 0):
            day, held = lane.next_day, list(map(decode_piece, pieces.read()))
            parcel = self._workshop.stored(each for each in held if each.day == day)
            self._keep(lane, pieces, (each for each in held if each.day > day))
            lane.next_day += DAY
            self._set(timer, lane, _CLOSE, int(now.micros))
            yield day.toordinal(), (number, encode(parcel))
        saved.write(msgspec.msgpack.encode(lane))

    def _is_whole(self, lane: _Lane, warns: bool) -> bool:
        last = self._span.end - DAY if lane.has_ended and self._may_finish else lane.next_day
        is_over = self._end_of(last) <= time.time_ns() // 1000 + _CLOCK_SLACK_MICROS
        is_whole = is_over and (self._may_finish or not lane.has_ended)
        if warns and not is_whole:
            _LOG.warning(
                "The stream has ended, or its watermark has run ahead of the clock. It may have "
                "missed events of %s, so it delivers neither that day nor any later one.",
                lane.next_day,
            )
        return is_whole

    def _read(self, saved: Any) -> _Lane:
        if not (data := saved.read()):
            return _Lane(self._settings, self._span.start)
        if (lane := msgspec.msgpack.decode(data, type=_Lane)).settings != self._settings:
            raise DpSketchError(
                "this job was saved with another report file, name, start or end, so its open day "
                "would be only partly sketched. Resume with the same ones, or start a new job "
                f"that reads the events from {lane.next_day} on."
            )
        return lane

    def _keep(self, lane: _Lane, pieces: Any, kept: Iterator[Any]) -> None:
        encoded = list(map(encode, kept))
        pieces.clear()
        for data in encoded:
            pieces.add(data)
        lane.merged_bytes, lane.waiting_bytes = sum(map(len, encoded)), 0

    def _set(self, timer: Any, lane: _Lane, tag: str, earliest: int = 0) -> None:
        """A job that resumes with less lateness must set no timer before the one that has fired."""
        if lane.next_day < self._span.end:
            due = -(-(self._end_of(lane.next_day) + self._lateness) // TICK) * TICK - TICK
            timer.set(Timestamp(micros=max(due, earliest)), dynamic_timer_tag=tag)

    def _end_of(self, day: date) -> int:
        return parse_instant(day + DAY, self._workshop.recipe.reading.timezone)


class _AwaitLanes(beam.DoFn):
    """It counts lanes and needs no watermark. Of a lane's parcels, any one is whole."""

    _PARCELS = userstate.BagStateSpec(
        "parcels", beam.coders.TupleCoder([beam.coders.VarIntCoder(), beam.coders.BytesCoder()])
    )

    def __init__(self, courier: Courier) -> None:
        super().__init__()
        self._courier = courier

    def process(
        self, element: _FromLane, parcels: Any = beam.DoFn.StateParam(_PARCELS)
    ) -> Iterator[int]:
        ordinal, from_lane = element
        parcels.add(from_lane)
        if len(by_lane := dict(parcels.read())) == LANES:
            yield from deliver((ordinal, by_lane.values()), self._courier)
            parcels.clear()
