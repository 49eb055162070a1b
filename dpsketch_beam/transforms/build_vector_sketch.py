"""(id, feature, value) records to SJLT sketches, with each id's whole contribution clipped."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.core import Windowing

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.hashes import Hashes, joined, keyed_hash_runs
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.periods import Window
from dpsketch_beam.sketches.projection import SjltSketch
from dpsketch_beam.sketches.projection.clipping import Clipping, clip
from dpsketch_beam.sketches.projection.features import feature_hashes
from dpsketch_beam.sketches.projection.fixed_point import Steps, finite_reals, value_array
from dpsketch_beam.transforms import groups
from dpsketch_beam.transforms.batch_bounds import new_salt
from dpsketch_beam.transforms.batches import PoolingDoFn
from dpsketch_beam.transforms.combiners import SketchCombineFn, with_one_origin
from dpsketch_beam.transforms.gather import keys_of, label_of
from dpsketch_beam.transforms.groups import Group, Schedule, untyped, with_windowing
from dpsketch_beam.transforms.ordering import checkpointed
from dpsketch_beam.transforms.rows import Grouping, Rows, split_by_code
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.sources import Batches
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import check_pipeline, tagged
from dpsketch_beam.transforms.steps.windows import declared, is_global

_Clipped = tuple[Hashes, Steps]

# All of an id's rows meet in one shard, which a worker holds in memory.
_SHARDS = 128
_ROW = np.dtype([("id", np.uint64, 2), ("feature", np.uint64), ("value", "f8"), ("group", "i8")])


class SjltCombineFn(SketchCombineFn):
    """(feature, value) pairs to a raw `SjltSketch`. It sees no ids, so `l1_bound` is a promise."""

    _kind = SjltSketch

    def __init__(self, sketch: SjltSketch | None = None) -> None:
        super().__init__(SjltSketch() if sketch is None else sketch)
        self._template._clipping = Clipping.PROMISED

    def add_input(self, accumulator: Any, element: Any) -> Any:
        accumulator.add(*_fields(element, "(feature, value)", 2))
        return accumulator

    def extract_output(self, accumulator: Any) -> Any:
        return with_one_origin(accumulator.copy())


class _SumOfIdsFn(SjltCombineFn):
    """No two inputs hold the same id, so their sum keeps the bound."""

    def add_input(self, accumulator: Any, element: _Clipped) -> Any:
        accumulator._add_steps(*element)
        return accumulator

    def extract_output(self, accumulator: Any) -> Any:
        sketch = super().extract_output(accumulator)
        sketch._clipping = Clipping.CLIPPED
        return sketch


class _Build(NamespacedTransform):
    def __init__(self, sketch: SjltSketch | None = None) -> None:
        super().__init__()
        self._sum = _SumOfIdsFn(sketch)
        self._template = self._sum.extract_output(self._sum.create_accumulator())

    def display_data(self) -> dict[str, Any]:
        return self._sum.display_data()

    def _summed(self, clipped: Any, schedule: Schedule, windowing: Any, keyed: bool) -> Any:
        """From (group, clipped values) to one sketch a group, in the caller's shape."""
        if not keyed and is_global(windowing.windowfn):
            nothing = ((), None, None), (np.empty(0, np.uint64), np.empty(0, np.int64))
            spare = clipped.pipeline | "EvenIfEmpty" >> untyped(beam.Create([nothing]))
            clipped = (clipped, spare) | "WithSpare" >> beam.Flatten()
        sums = clipped | "Sum" >> beam.CombinePerKey(self._sum)
        if schedule.streaming:
            sums = groups.on_time(sums, lambda total: len(total._origins), "SumOnTime")
            # After a restart a sketch then has the same tag, so a merge can tell it is a repeat.
            sums = checkpointed(sums, schedule.streaming)
        return tagged(groups.from_groups(sums, windowing), self._template, keyed, as_built=True)


class _BuildFromElements(_Build):
    _keyed: bool

    def expand(self, pcoll: Any) -> Any:
        check_pipeline(pcoll)
        window_fn, lateness = pcoll.windowing.windowfn, pcoll.windowing.allowed_lateness
        schedule = groups.schedule_of(pcoll, window_fn)
        records = groups.to_groups(pcoll, schedule, self._keyed)
        by_id = with_windowing(records | "ById" >> beam.MapTuple(_by_id), schedule.windowing_by_id)
        of_id = by_id | "RecordsOfId" >> beam.GroupByKey()
        if schedule.streaming:
            of_id = groups.on_time(of_id, lambda found: sum(1 for _ in found), "IdOnTime")
        clipped = of_id | "Clip" >> untyped(beam.Map(_clip_id, self._template))
        windowing = Windowing(declared(window_fn), allowed_lateness=lateness)
        return self._summed(clipped, schedule, windowing, self._keyed)


class BuildVectorSketch:
    """Records to one raw `SjltSketch` for each key and window. `sketch` is an empty template.

    Within a key and window, an id's values are totalled by feature and scaled down, if need be,
    to `l1_bound`. That takes all of them: on a stream a sketch comes out once, when its window's
    allowed lateness ends, whatever the trigger.
    """

    class Globally(_BuildFromElements):
        """(id, feature, value) records to sketches."""

        _keyed = False

    class PerKey(_BuildFromElements):
        """(key, (id, feature, value)) pairs to (key, sketch) pairs."""

        _keyed = True

    class FromBatches(_Build):
        """Bounded Arrow batches or tables to sketches, or to (key, sketch) pairs with `key`.

        `id`, `feature`, `value`, `key` and `time` name columns; without `value`, each row counts 1.
        `window` and rows with a missing field are as in `BuildSketch.FromBatches`.
        """

        def __init__(
            self,
            sketch: SjltSketch | None = None,
            *,
            id: str,
            feature: str,
            value: str | None = None,
            key: str | None = None,
            time: str | None = None,
            window: Any = None,
        ) -> None:
            super().__init__(sketch)
            self._source, self._feature, self._value = (
                Batches(id, key, time, window),
                feature,
                value,
            )

        def expand(self, pcoll: Any) -> Any:
            check_pipeline(pcoll)
            source, window_fn = self._source, self._source.window_fn(pcoll)
            if not pcoll.is_bounded:
                raise DpSketchError("on a stream, use PerKey or Globally in place of FromBatches.")
            if source.time is not None and is_global(window_fn):
                raise DpSketchError(
                    'time has no effect without windows. Give window, such as "1d".'
                )
            sharder = _ShardRows(source, self._feature, self._value, window_fn, self._template)
            parts = pcoll | "ByIdShard" >> untyped(beam.ParDo(sharder))
            shards = with_windowing(parts, Schedule().windowing) | "Shards" >> beam.GroupByKey()
            clipped = shards | "Clip" >> untyped(beam.FlatMap(_clip_shard, self._template))
            return self._summed(clipped, Schedule(), Windowing(declared(window_fn)), source.keyed)


class _ShardRows(PoolingDoFn):
    """Gives (shard, (groups, rows)). A secret 128-bit hash of its encoding stands for each id."""

    def __init__(
        self, source: Batches, feature: str, value: str | None, window_fn: Any, template: SjltSketch
    ) -> None:
        grouping = Grouping(source.key, source.time, window_fn, Scope())
        columns = [source.id, feature, value, source.key, source.time]
        super().__init__(columns, functools.partial(_checked_rows, grouping, value))
        self._id, self._feature, self._value = source.id, feature, value
        self._seed, self._salt = template._shape.seed, new_salt()

    def consume(self, rows: Rows) -> Iterator[Any]:
        table, packed = rows.table, np.empty(len(rows.codes), _ROW)
        packed["id"] = joined(keyed_hash_runs(table[self._id], self._salt), np.uint64)
        packed["feature"] = feature_hashes(table[self._feature], self._seed)
        packed["value"] = 1 if self._value is None else np.asarray(table[self._value])
        packed["group"] = rows.codes
        packed = packed[np.array([group is not None for group in rows.groups])[rows.codes]]
        labels = [group and (label_of(group[0]), *group[1:]) for group in rows.groups]
        for shard, part in split_by_code(packed["id"][:, 0] % _SHARDS, _SHARDS, packed):
            used, part["group"] = np.unique(part["group"], return_inverse=True)
            element = shard, ([labels[code] for code in used], part.tobytes())
            yield beam.window.GlobalWindows.windowed_value(element)


def _checked_rows(
    grouping: Grouping, value: str | None, table: Any, window: Window | None
) -> Iterator[Rows]:
    """Grouping would skip a NaN as if it were missing."""
    if value is not None:
        finite_reals(np.asarray(table[value].drop_null()))
    return grouping.rows(table, window)


def _clip_shard(
    shard: tuple[int, Iterable[tuple[list[Any], bytes]]], template: SjltSketch
) -> Iterator[tuple[Group, _Clipped]]:
    codes: dict[Any, int] = {}
    arrays = []
    for labels, data in shard[1]:
        part = np.frombuffer(data, _ROW).copy()
        part["group"] = np.take([codes.setdefault(x, len(codes)) for x in labels], part["group"])
        arrays.append(part)
    rows = np.concatenate(arrays)
    rows = rows[np.lexsort((*rows["id"].T, rows["group"]))]
    is_new = (np.diff(rows["group"]) != 0) | (rows["id"][1:] != rows["id"][:-1]).any(axis=1)
    owners = np.concatenate([[0], np.cumsum(is_new)])
    kept, steps = clip(owners, rows["feature"], rows["value"], template._fixed)
    features, labels = rows["feature"][kept], list(codes)
    for code, places in split_by_code(rows["group"][kept], len(labels), np.arange(len(kept))):
        label, start, end = labels[code]
        yield (keys_of(label), start, end), (features[places], steps[places])


def _by_id(group: Group, record: Any) -> tuple[Any, Any]:
    person, feature, value = _fields(record, "(id, feature, value)", 3)
    return (*group, id_text(person)), (feature, value)


def _clip_id(of_id: tuple[Any, Iterable[Any]], template: SjltSketch) -> tuple[Group, _Clipped]:
    who, records = of_id
    features, values = zip(*records, strict=True)
    hashes = feature_hashes(features, template._shape.seed)
    reals = finite_reals(value_array(values))
    kept, steps = clip(np.zeros(len(hashes), np.int64), hashes, reals, template._fixed)
    return who[:3], (hashes[kept], steps)


def _fields(record: Any, form: str, count: int) -> Any:
    if not isinstance(record, tuple | list) or len(record) != count:
        raise DpSketchError(f"each record must be a tuple {form}. Map the input to that first.")
    return record
