"""Brings all of a group's parts together, once, and hands the result to the gate."""

import dataclasses
import functools
import itertools
import secrets
import struct
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from dpsketch_beam.accounts.record import Record
from dpsketch_beam.hashing.hashes import public_hashes
from dpsketch_beam.periods import Window
from dpsketch_beam.release.gate import Gate, reads_counts
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.tables.feed import Feed, Hasher
from dpsketch_beam.tables.gatherer import Gatherer
from dpsketch_beam.tables.grouping import Rows
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.part_bytes import decode_part, encode_part
from dpsketch_beam.transforms.steps.counters import counted
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, Keyed, window_in
from dpsketch_beam.transforms.steps.windows import with_windowing

CHOICE = struct.Struct(">qq")
"""A choice holds the bounds on keys and windows that were drawn for "auto"."""
_GATHERING_SHARDS = 16
HELD_BYTES = 256 * 2**20
_PARTS_BEFORE_MERGING = 64
_COUNTS_AN_ELEMENT, _SKETCHES_AN_ELEMENT = 100_000, 16


@dataclasses.dataclass(frozen=True)
class Job:
    """Every step of one release knows this much."""

    feed: Feed
    schedule: ClosingSchedule
    id_shards: int = 1
    record: Record | None = None
    side_inputs: tuple[Any, ...] = ()
    """`settled` takes these. They are left behind when the job is sent to the workers."""

    @property
    def plan(self) -> Plan:
        return self.feed.plan

    @functools.cached_property
    def settings(self) -> bytes:
        """Only a stream's state outlives the program that wrote it."""
        schedule = self.schedule
        if not schedule.is_stream:
            return b""
        # A job with a record shows values that no checkpoint holds, so it must resume with one.
        return self.plan.digest(schedule.lateness, self.id_shards, *([1] if self.record else []))

    @property
    def gate(self) -> Gate:
        """A runner may repeat a step, and keeps one attempt, so each use starts with no draws."""
        return self._gate.for_attempt()

    @functools.cached_property
    def _gate(self) -> Gate:
        return Gate(self.plan, _count_unplanned)

    @functools.cached_property
    def placeholder(self) -> bytes:
        """This part has no groups. On a stream it marks a window as one that the plan lists."""
        return encode_part(Part.of_sketches([]), self.settings)

    def settled(self, choice: bytes | None = None) -> "Job":
        """Returns the job with the bounds that the side input chose, if there is one."""
        return self._with_plan(self.plan.with_bounds(*CHOICE.unpack(choice))) if choice else self

    def with_fresh_keys(self) -> "Job":
        """On a stream, each draw gets secret keys that no other draw or run has had."""
        return self._with_plan(dataclasses.replace(self.plan, run_name=secrets.token_hex(16)))

    def decoded(self, parts: Iterable[bytes]) -> Iterator[Part]:
        return (decode_part(data, self.settings) for data in parts)

    def inputs_in(self, data: bytes) -> int:
        return decode_part(data, self.settings).inputs

    def _with_plan(self, plan: Plan) -> "Job":
        return dataclasses.replace(self, feed=dataclasses.replace(self.feed, plan=plan))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("feed", "schedule", "id_shards", "record")}


class Outbox:
    """Gathers what one bundle has for each group, and sends it on as few parts."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._held: dict[tuple[Window | None, int], Gatherer] = {}

    @classmethod
    def at_once(cls, job: Job, part: Part, window: Window, closes: int) -> Iterator[Any]:
        """Sends on a stream's part of one release of one window."""
        for each in job.feed.gathered(job.feed.spread(part)).parts():
            yield job.schedule.placed_at(b"", encode_part(each, job.settings), window, [closes])

    def add(self, part: Part, first_release: int = 0) -> Iterator[Any]:
        job = self._job
        for spread in job.feed.spread(part):
            for window, own in spread.by_window() if job.schedule.is_stream else [(None, spread)]:
                if (window, first_release) not in self._held:
                    self._held[window, first_release] = job.feed.gatherer()
                self._held[window, first_release].add(own)
        if sum(each.memory_bytes() for each in self._held.values()) > HELD_BYTES:
            yield from self.flush()

    def flush(self) -> Iterator[Any]:
        job = self._job
        while self._held:
            (window, first_release), gatherer = self._held.popitem()
            for part in gatherer.parts():
                for shard, own in [(0, part)] if window else _by_key_shard(part):
                    data, name = encode_part(own, job.settings), bytes([shard] if shard else [])
                    yield job.schedule.placed(name, data, window, first_release)


class ToOutbox:
    """This `Consumer` takes rows whose ids need not meet."""

    def __init__(self, job: Job, hasher: Hasher) -> None:
        self._hasher, self._outbox = hasher, Outbox(job)

    def add(self, rows: Rows, first_release: int) -> Iterator[Any]:
        for part in self._hasher.parts(rows):
            yield from self._outbox.add(part, first_release)

    def flush(self) -> Iterator[Any]:
        return self._outbox.flush()


def all_readings(parts: Any, job: Job) -> Any:
    """Gives a batch's one element, which lists all the readings. Listed groups always get it."""

    def read(_: bytes, shard: Iterable[bytes], choice: Any = None) -> Iterator[Any]:
        readings = job.settled(choice).feed.all_readings(job.decoded(shard))
        # Plain tuples and lists are far quicker to encode than named ones.
        plain = ((key, window and tuple(window), value) for (key, window), value in readings)
        most = _COUNTS_AN_ELEMENT if reads_counts(job.plan) else _SKETCHES_AN_ELEMENT
        while some := list(itertools.islice(plain, most)):
            yield 0, some

    def begin(_: bytes) -> tuple[int, Any]:
        # This has a step of its own, which a retry of the others does not repeat.
        if job.record is None:
            job.plan.claim_run()
        return 0, []

    pair = tuple[int, Any]
    shards = parts | "ByKey" >> beam.GroupByKey()
    readings = shards | "Read" >> beam.FlatMapTuple(read, *job.side_inputs).with_output_types(pair)
    # Without its entry, a second run would tell that the first had no input.
    if job.plan.is_public or job.plan.is_good_for_one_run or job.record:
        spare = parts.pipeline | "EvenIfEmpty" >> beam.Impulse()
        spare |= "NoReadings" >> beam.Map(begin).with_output_types(pair)
        readings = (readings, spare) | "AllReadings" >> beam.Flatten()
    return readings | "ToGate" >> beam.GroupByKey()


def readings_in(lists: Iterable[Iterable[Any]]) -> Iterator[tuple[Group, Any]]:
    """Unpacks the element of `all_readings`."""
    return ((Group(key, at and Window(*at)), value) for each in lists for key, at, value in each)


def closed_windows(parts: Any, job: Job, first_only: bool = False) -> Any:
    """Gives a stream's (key, parts) once for each release of each window, when it closes.

    A listed window closes even if nothing is in it. `first_only` lists only the first.
    """
    schedule = job.schedule

    def roll(key: bytes, panes: Iterable[bytes]) -> Iterator[Any]:
        for moved in job.feed.rolled(job.feed.gathered(job.decoded(panes))):
            for window, part in moved.by_window():
                yield schedule.placed(b"", encode_part(part.with_inputs(0), job.settings), window)

    def hold_places(_: bytes) -> Iterator[Any]:
        windows = job.plan.listed_windows()[: 1 if first_only else None]
        return (schedule.placed(b"", job.placeholder, window) for window in windows)

    if job.feed.gathers_panes:
        panes = _on_time(parts, job, "Panes")
        parts = panes | "Roll" >> beam.FlatMapTuple(roll).with_output_types(Keyed)
    if job.plan.is_public:
        listed = parts.pipeline | "ListedWindows" >> beam.Impulse()
        places = listed | "HoldPlaces" >> beam.FlatMap(hold_places).with_output_types(Keyed)
        both = (parts, with_windowing(places, schedule.windowing)) | "WithPlaces" >> beam.Flatten()
        parts = with_windowing(both, schedule.windowing)
    return _on_time(parts, job, "Gather")


def listed_window(key: bytes, parts: list[bytes], job: Job) -> Window | None:
    """Returns the window of a closed element, or None if it would show only because of its data."""
    window = window_in(key)
    if job.plan.is_public and job.placeholder not in parts:
        _count_unplanned(Group(window=window))
        return None
    return window


def _on_time(parts: Any, job: Job, label: str) -> Any:
    gathered = parts | label >> beam.CombinePerKey(_CollectFn(job))
    return job.schedule.on_time(gathered, job.inputs_in, f"{label}OnTime")


@beam.typehints.with_input_types(bytes)
@beam.typehints.with_output_types(list[bytes])
class _CollectFn(beam.CombineFn):
    """Collects encoded parts in a list, which a runner that lifts combiners keeps short."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def create_accumulator(self) -> list[bytes]:
        return []

    def add_input(self, parts: list[bytes], part: bytes) -> list[bytes]:
        parts.append(part)
        # Waiting until the new parts outweigh the merged ones keeps the work linear.
        is_due = not len(parts) % _PARTS_BEFORE_MERGING
        if not is_due or sum(map(len, parts[2:])) < sum(map(len, parts[:2])):
            return parts
        job = self._job
        merged = job.feed.gathered(job.decoded(parts)).parts()
        kept = [job.placeholder] * (job.placeholder in parts)
        return [encode_part(each, job.settings) for each in merged] + kept

    def merge_accumulators(self, accumulators: Iterable[list[bytes]]) -> list[bytes]:
        each_part = (part for parts in accumulators for part in parts)
        return functools.reduce(self.add_input, each_part, [])

    def extract_output(self, parts: list[bytes]) -> list[bytes]:
        return list(parts)

    def get_accumulator_coder(self) -> Any:
        return beam.coders.ListCoder(beam.coders.BytesCoder())


def _by_key_shard(part: Part) -> list[tuple[int, Part]]:
    """All of a key's windows go to one shard, where running and rolling counts join them."""
    shards = public_hashes(part.groups.labels, 0) % np.uint64(_GATHERING_SHARDS)
    return part.split(shards.astype(np.int32), _GATHERING_SHARDS)


def _count_unplanned(_: Group) -> None:
    with counted() as tally:
        tally.count_unplanned(1)
