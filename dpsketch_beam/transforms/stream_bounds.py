"""Contribution bounds on a stream, for (group, id) pairs in closing windows."""

import collections
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.transforms.batch_bounds import Bounds, new_salt
from dpsketch_beam.transforms.gather import label_of
from dpsketch_beam.transforms.groups import Group, Schedule, on_time, untyped, with_windowing
from dpsketch_beam.transforms.steps.windows import TICK, interval

_LOG = logging.getLogger(__name__)


def bound_stream(groups: Any, bounds: Bounds, schedule: Schedule, last_end: int | None) -> Any:
    """Keys are sampled when a window closes. Across windows, an id keeps the first that it is in.

    `last_end` is the end of the last public window, after which nothing needs remembering.
    Only on-time panes reach the state, so no event can arrive after its id's state has expired.
    """
    salt = new_salt()

    def by_id(group: Group, value: Any) -> tuple[Any, Any]:
        return (id_text(value), group[1], group[2]), group[0]

    def sample_keys(who: tuple[bytes, int, int], events: dict[Any, int]) -> Iterator[Any]:
        person, start, end = who
        owner = b"%d,%b," % (start, person)
        drawn = sorted(events, key=lambda keys: kernel.keyed_hash(owner + label_of(keys), salt))
        for keys in drawn if bounds.keys_span_windows else drawn[: bounds.keys]:
            yield (keys, start, end), person

    visits = with_windowing(groups | "ById" >> beam.MapTuple(by_id), schedule.windowing_by_id)
    tallies = visits | "KeysOfId" >> beam.CombinePerKey(_TallyFn())
    closed = on_time(tallies, lambda events: sum(events.values()), "IdOnTime")
    sampled = closed | "SampleKeys" >> untyped(beam.FlatMapTuple(sample_keys))
    limit = bounds.keys if bounds.keys_span_windows else bounds.windows
    if limit is None:
        return sampled
    if last_end is None:
        _LOG.warning("max_windows_per_id with no start and end keeps each id's state for ever.")

    def by_owner(
        element: tuple[Group, bytes], closing: Any = beam.DoFn.WindowParam
    ) -> Iterator[Any]:
        (keys, start, end), person = element
        owner = (person, label_of(keys) if bounds.keys is None else b"")
        item = label_of(keys) if bounds.keys_span_windows else b"%d,%d" % (start, end)
        closes = closing.end.micros
        yield GlobalWindows.windowed_value(
            (owner, (item, element, closes)), Timestamp(micros=closes - TICK)
        )

    owned = sampled | "ByOwner" >> beam.FlatMap(by_owner).with_output_types(
        tuple[tuple[bytes, bytes], Any]
    )
    expiry = None if last_end is None else last_end + schedule.lateness
    admit = untyped(beam.ParDo(_AdmitFirst(limit, expiry)))
    admitted = with_windowing(owned, Windowing(GlobalWindows())) | "AdmitFirst" >> admit
    return with_windowing(admitted, schedule.windowing)


class _TallyFn(beam.CombineFn):
    def create_accumulator(self) -> dict[Any, int]:
        return {}

    def add_input(self, tally: dict[Any, int], keys: Any) -> dict[Any, int]:
        tally[keys] = tally.get(keys, 0) + 1
        return tally

    def merge_accumulators(self, tallies: Iterable[dict[Any, int]]) -> dict[Any, int]:
        merged: collections.Counter[Any] = collections.Counter()
        for tally in tallies:
            merged.update(tally)
        return dict(merged)

    def extract_output(self, tally: dict[Any, int]) -> dict[Any, int]:
        return dict(tally)


class _AdmitFirst(beam.DoFn):
    """Passes the elements of each owner's first `limit` items."""

    _ADMITTED = userstate.BagStateSpec("admitted", beam.coders.BytesCoder())
    _EXPIRY = userstate.TimerSpec("expiry", beam.TimeDomain.WATERMARK)

    def __init__(self, limit: int, expiry: int | None) -> None:
        super().__init__()
        self._limit, self._expiry = limit, expiry

    def process(
        self,
        owned: tuple[Any, tuple[bytes, tuple[Group, bytes], int]],
        admitted: Any = beam.DoFn.StateParam(_ADMITTED),
        expiry: Any = beam.DoFn.TimerParam(_EXPIRY),
    ) -> Iterator[Any]:
        item, element, closes = owned[1]
        known = set(admitted.read())
        if item not in known:
            if len(known) >= self._limit:
                return
            admitted.add(item)
            if not known and self._expiry is not None:
                expiry.set(Timestamp(micros=self._expiry + TICK))
        closing = interval((element[0][1], closes))
        yield WindowedValue(element, Timestamp(micros=closes - TICK), [closing])

    @userstate.on_timer(_EXPIRY)
    def forget(self, admitted: Any = beam.DoFn.StateParam(_ADMITTED)) -> None:
        admitted.clear()
