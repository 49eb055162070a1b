"""Keeps a window that has had its draw from getting another after Flink has restarted.

Flink saves no watermark. Until the first one after a restart, no event is late, so old events can
reopen a window that the runner has forgotten. A listed window is safe: it lacks its placeholder.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.transforms.steps.counters import count
from dpsketch_beam.transforms.steps.gather import Job
from dpsketch_beam.transforms.steps.windows import interval, with_windowing

_SHARDS = 8
_CLOSING = struct.Struct(">qq")
_Named = tuple[bytes, list[bytes]]
"""A closing window's edges and its key, and then its parts."""


def first_closings(closed: Any, job: Job) -> Any:
    """Of `closed_windows`, each release of each window just once."""
    sharded = closed | "ByWindow" >> beam.FlatMap(_by_shard).with_output_types(tuple[int, _Named])
    sharded = with_windowing(sharded, Windowing(GlobalWindows()))
    first = sharded | "DropReopened" >> beam.ParDo(_DropReopened(job)).with_output_types(_Named)
    return with_windowing(first, closed.windowing)


def _by_shard(
    element: tuple[bytes, list[bytes]],
    closing: Any = beam.DoFn.WindowParam,
    time: Any = beam.DoFn.TimestampParam,
) -> Iterator[Any]:
    name = _CLOSING.pack(closing.start.micros, closing.end.micros) + element[0]
    yield GlobalWindows.windowed_value((zlib.crc32(name) % _SHARDS, (name, element[1])), time)


class _DropReopened(beam.DoFn):
    """Remembers how far the watermark has been, and the windows that came since."""

    _PASSED = userstate.ReadModifyWriteStateSpec("passed", beam.coders.VarIntCoder())
    _RECENT = userstate.BagStateSpec("recent", beam.coders.BytesCoder())
    _PASS = userstate.TimerSpec("pass", beam.TimeDomain.WATERMARK)

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def process(
        self,
        element: tuple[int, _Named],
        time: Any = beam.DoFn.TimestampParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        recent: Any = beam.DoFn.StateParam(_RECENT),
        timer: Any = beam.DoFn.TimerParam(_PASS),
    ) -> Iterator[Any]:
        name, parts = element[1]
        (start, end), watermark = _CLOSING.unpack_from(name), passed.read()
        if (watermark is not None and end <= watermark) or name in recent.read():
            count("dropped_late", sum(map(self._job.inputs_in, parts)))
            return
        recent.add(name)
        timer.set(Timestamp(micros=end))
        yield WindowedValue((name[_CLOSING.size :], parts), time, [interval((start, end))])

    @userstate.on_timer(_PASS)
    def forget(
        self,
        now: Any = beam.DoFn.TimestampParam,
        passed: Any = beam.DoFn.StateParam(_PASSED),
        recent: Any = beam.DoFn.StateParam(_RECENT),
    ) -> None:
        kept = [name for name in recent.read() if _CLOSING.unpack_from(name)[1] > now.micros]
        passed.write(now.micros)
        recent.clear()
        for name in kept:
            recent.add(name)
