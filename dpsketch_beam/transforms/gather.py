"""Brings everything of a group together into one raw sketch, once."""

import functools
import operator
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import WindowedValue

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.downsampling import claim_release
from dpsketch_beam.sketches.base import RawSketch
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.transforms.groups import Group, Schedule, on_time, untyped, with_windowing
from dpsketch_beam.transforms.steps.windows import TICK

_LABELS = beam.coders.FastPrimitivesCoder().as_deterministic_coder("group keys")
_HELD_GROUPS = 10_000


def label_of(keys: tuple[Any, ...]) -> bytes:
    """Bytes that are equal, on every worker, exactly when Beam would group the keys together."""
    # A cache would take 1, 1.0 and True for one key, so only text goes through it.
    return _text_label(keys[0]) if keys and type(keys[0]) is str else bytes(_LABELS.encode(keys))


@functools.lru_cache(maxsize=2**16)
def _text_label(key: str) -> bytes:
    return bytes(_LABELS.encode((key,)))


@functools.lru_cache(maxsize=2**16)
def keys_of(label: bytes) -> tuple[Any, ...]:
    return tuple(_LABELS.decode(label))


class GroupSketches:
    """Makes each group's empty sketch.

    Given the epsilon that a group will spend, a secret-hash sketch gets a key of its own, for
    this group in this run alone.
    """

    def __init__(
        self, template: RawSketch, epsilon: float | None = None, as_built: bool = False
    ) -> None:
        self.template, self.as_built = template, as_built
        self._epsilon = epsilon
        self.run_name = secrets.token_hex(16)

    def empty(self, group: Group) -> Any:
        template = self.template
        if self._epsilon and isinstance(template, IdSketch) and template._has_secret_hash:
            keys, start, end = group
            label = f"{self.run_name},{start},{end},".encode() + label_of(keys)
            return template._for_group(label, self._epsilon)
        return template._empty()


class _GatherFn(beam.CombineFn):
    """An accumulator is [sketch or None, inputs seen].

    An input is a (group, id) pair, a raw sketch, an accumulator, or None to hold a group's place.
    """

    def __init__(self, sketches: GroupSketches) -> None:
        super().__init__()
        self._sketches = sketches

    def create_accumulator(self) -> list[Any]:
        return [None, 0]

    def add_input(self, accumulator: list[Any], element: Any) -> list[Any]:
        if type(element) is tuple:
            if accumulator[0] is None:
                accumulator[0] = self._sketches.empty(element[0])
            accumulator[0].add(element[1])
            accumulator[1] += 1
            return accumulator
        part = element if type(element) is list else [element, 1]
        return self.merge_accumulators([accumulator, part])

    def merge_accumulators(self, accumulators: Iterable[list[Any]]) -> list[Any]:
        remaining = iter(accumulators)
        merged = next(remaining, None) or self.create_accumulator()
        for sketch, inputs in remaining:
            merged[1] += inputs
            if merged[0] is None:
                merged[0] = None if sketch is None else sketch.copy()
            elif sketch is not None:
                merged[0].merge(sketch)
        return merged

    def extract_output(self, accumulator: list[Any]) -> Any:
        return self.merge_accumulators([self.create_accumulator(), accumulator])


class _GatherBundle(beam.DoFn):
    """Beam lifts no combiner on a Flink stream, so every id would be shuffled and checkpointed."""

    def __init__(self, combine_fn: _GatherFn) -> None:
        super().__init__()
        self._combine_fn = combine_fn

    def start_bundle(self) -> None:
        self._held: dict[Any, tuple[Group, Any]] = {}

    def process(self, element: tuple[Group, Any], closing: Any = beam.DoFn.WindowParam) -> Any:
        group, value = element
        place = label_of(group[0]), group[2], closing
        if place not in self._held:
            self._held[place] = group, self._combine_fn.create_accumulator()
        self._combine_fn.add_input(self._held[place][1], value)
        return self.finish_bundle() if len(self._held) >= _HELD_GROUPS else None

    def finish_bundle(self) -> Iterator[Any]:
        while self._held:
            (*_, closing), gathered = self._held.popitem()
            yield WindowedValue(gathered, closing.end - Duration(micros=TICK), [closing])


def gather(groups: Any, sketches: GroupSketches, schedule: Schedule, always: list[Group]) -> Any:
    """From (group, sketch or (group, id)) to one (group, sketch) for each closing window.

    The groups in `always` come out even if they hold nothing.
    """

    def hold_place(group: Group) -> Iterator[Any]:
        yield schedule.placed(group, None, group[1])

    def finish(group: Group, gathered: list[Any]) -> tuple[Any, Any]:
        sketch, empty = gathered[0], sketches.empty(group)
        if sketch is not None and sketches.as_built:
            return group, sketch
        if sketch is not None:
            empty.merge(sketch)
        return group, empty

    if schedule.streaming:
        groups = groups | "GatherBundle" >> untyped(beam.ParDo(_GatherBundle(_GatherFn(sketches))))
    elif getattr(sketches.template, "_has_secret_hash", False):
        once = groups.pipeline | "ThisRun" >> beam.Create([sketches.run_name], reshuffle=False)
        claimed = once | "RunOnlyOnce" >> untyped(beam.FlatMap(_claim_run))
        groups = (groups, claimed) | "AfterClaim" >> beam.Flatten()
    if always:
        listed = groups.pipeline | "PublicGroups" >> beam.Create(always, reshuffle=False)
        places = listed | "HoldPlaces" >> untyped(beam.FlatMap(hold_place))
        both = (groups, with_windowing(places, groups.windowing)) | "WithPlaces" >> beam.Flatten()
        groups = with_windowing(both, groups.windowing)
    gathered = groups | "Gather" >> beam.CombinePerKey(_GatherFn(sketches))
    if schedule.streaming:
        gathered = on_time(gathered, operator.itemgetter(1), "OnTime")
    return gathered | "Finish" >> beam.MapTuple(finish)


def _claim_run(name: str) -> list[Any]:
    """A pipeline object that is run twice would use its secret keys twice."""
    claim_release(name)
    return []


def checked_raw(group: Group, sketch: object) -> tuple[Any, Any]:
    if not isinstance(sketch, RawSketch):
        raise DpSketchError(
            f"expected a raw sketch, not {type(sketch).__name__}. Use BuildSketch first; "
            "a published sketch needs no release, only its estimate()."
        )
    return group, sketch
