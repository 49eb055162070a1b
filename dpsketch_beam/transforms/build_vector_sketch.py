"""Turns (id, feature, value) records into SJLT sketches, and clips each id's whole contribution."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.core import Windowing

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.release.labels import key_of, label_of
from dpsketch_beam.release.layout import Layout, timezone_of
from dpsketch_beam.sketches.projection import SjltSketch
from dpsketch_beam.sketches.projection.clipping import Clipping, clip
from dpsketch_beam.sketches.projection.features import feature_hashes
from dpsketch_beam.sketches.projection.fixed_point import Steps, finite_reals, value_array
from dpsketch_beam.storage.clocks import clock_of
from dpsketch_beam.storage.enforced import Enforced, SketchSource
from dpsketch_beam.storage.provenance import Provenance
from dpsketch_beam.tables.codes import split_by_code
from dpsketch_beam.tables.grouping import Grouping, Rows, column_names
from dpsketch_beam.tables.part import Part, as_records, joined_rows
from dpsketch_beam.tables.part_bytes import decode_part, encode_part
from dpsketch_beam.tables.sampling import IdHash
from dpsketch_beam.tables.tally import Tally
from dpsketch_beam.transforms.combiners import SketchCombineFn, with_one_origin
from dpsketch_beam.transforms.runners.checkpoint import checkpointed
from dpsketch_beam.transforms.runners.redoing import check_repeats_are_harmless
from dpsketch_beam.transforms.runners.watermark import still_open
from dpsketch_beam.transforms.steps.blocks import Block
from dpsketch_beam.transforms.steps.bounds import BATCH_SHARDS, STREAM_SHARDS
from dpsketch_beam.transforms.steps.inputs import Batches, Elements
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import tagged
from dpsketch_beam.transforms.steps.pooling import key_and_value
from dpsketch_beam.transforms.steps.release import unblocked
from dpsketch_beam.transforms.steps.schedule import (
    ClosingSchedule,
    Keyed,
    key_in,
    name_in,
    window_in,
)
from dpsketch_beam.transforms.steps.windows import (
    Windows,
    declared,
    layout_in,
    stamped_bounds,
    with_windowing,
)

_CLIPPED = np.dtype([("feature", "<u8"), ("steps", "<i8")])
"""Clipped values travel in this form, and wait so in a stream's state."""
_OfGroup = tuple[bytes, Any]

_ROW = np.dtype([("id", np.uint64, 2), ("feature", np.uint64), ("value", "f8")])


class SjltCombineFn(SketchCombineFn):
    """Sums (feature, value) pairs in a sketch. It sees no ids, so `l1_bound` is a promise."""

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

    def add_input(self, accumulator: Any, element: bytes) -> Any:
        values = np.frombuffer(element, _CLIPPED)
        accumulator._add_steps(values["feature"].copy(), values["steps"].copy())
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

    def _summed(
        self, clipped: Any, schedule: ClosingSchedule, windowing: Any, keyed: bool, **facts: Any
    ) -> Any:
        """Sums (a group's key, clipped values) to one sketch a group, in the caller's shape."""
        check_repeats_are_harmless(clipped.pipeline, schedule.is_stream, self._template)
        if not keyed and layout_in(windowing.windowfn) is None:
            nothing = key_in(None, b""), b""
            spare = clipped.pipeline | "EvenIfEmpty" >> beam.Create([nothing]).with_output_types(
                _OfGroup
            )
            clipped = (clipped, spare) | "WithSpare" >> beam.Flatten()
        sums = clipped | "Sum" >> beam.CombinePerKey(self._sum)
        sums |= "AsList" >> beam.Map(_as_list, schedule).with_output_types(_OfGroup)
        if schedule.is_stream:
            sums = schedule.on_time(sums, lambda total: len(total._origins), "SumOnTime")
        blocks = sums | "ToBlocks" >> beam.FlatMapTuple(_encoded).with_output_types(bytes)
        if schedule.is_stream:
            # After a restart a sketch then has the same tag, so a merge can tell it is a repeat.
            blocks = checkpointed(blocks)
        sketches = with_windowing(unblocked(blocks), windowing)
        return tagged(sketches, self._template, keyed, as_built=True, **facts)


class _VectorsFromElements(_Build):
    _keyed: bool

    def expand(self, pcoll: Any) -> Any:
        layout = Elements(self._keyed).layout(pcoll, None)
        schedule = ClosingSchedule.of(pcoll, layout)
        by_id = beam.FlatMap(_by_id, self._keyed, layout, schedule).with_output_types(_OfGroup)
        records = with_windowing(pcoll | "ById" >> by_id, schedule.windowing_by_id)
        settings = self._template.parameters
        records = still_open(records, schedule, layout, lambda _: 1, STREAM_SHARDS, settings)
        of_id = records | "RecordsOfId" >> beam.GroupByKey()
        if schedule.is_stream:
            of_id = schedule.on_time(of_id, lambda _: 1, "IdOnTime")
        clipping = beam.Map(_clip_id, self._template).with_output_types(_OfGroup)
        windowing = Windowing(
            declared(layout, pcoll.windowing.windowfn),
            allowed_lateness=pcoll.windowing.allowed_lateness,
        )
        return self._summed(of_id | "Clip" >> clipping, schedule, windowing, self._keyed)


class BuildVectorSketch:
    """Gives one raw `SjltSketch` for each key and window. `sketch` is an empty template.

    Within a key and window, an id's values are totalled by feature and scaled down, if need be,
    to `l1_bound`. That takes all of them: on a stream a sketch comes out once, when its window's
    allowed lateness ends, whatever the trigger.
    """

    class Globally(_VectorsFromElements):
        """Takes (id, feature, value) records, and gives sketches."""

        _keyed = False

    class PerKey(_VectorsFromElements):
        """Takes (key, (id, feature, value)) pairs, and gives (key, sketch) pairs."""

        _keyed = True

    class FromBatches(_Build):
        """Takes bounded Arrow batches or tables. Gives sketches, or (key, sketch) pairs with `key`.

        `id`, `feature`, `value`, `key` and `time` name columns; without `value`, each row counts 1.
        `window` and rows with a missing field are as in `BuildSketch.FromBatches`.
        """

        def __init__(
            self,
            sketch: SjltSketch | None = None,
            *,
            id: str | Iterable[str],
            feature: str,
            value: str | None = None,
            key: str | Iterable[str] | None = None,
            time: str | None = None,
            window: Windows | None = None,
            where: str | Iterable[str] | None = None,
        ) -> None:
            super().__init__(sketch)
            self._source = Batches.named(
                id, key, time, window, where=where, others=(feature, value)
            )
            self._feature, self._value = feature, value

        def expand(self, pcoll: Any) -> Any:
            source, layout = self._source, self._source.layout(pcoll, None)
            if not pcoll.is_bounded:
                raise DpSketchError("on a stream, use PerKey or Globally in place of FromBatches.")
            windowing = Windowing(declared(layout, pcoll.windowing.windowfn))
            if source.columns.time is not None:
                if layout is None:
                    raise DpSketchError(
                        'time has no effect without windows. Give window, such as "1d".'
                    )
                pcoll = _each_batch_once(pcoll)
            batch, grouping = (
                ClosingSchedule(),
                _FiniteGrouping(source.columns, layout, value=self._value),
            )
            names = source.columns.id, self._feature, self._value
            consumer = _ToIdShards(*names, self._template, IdHash.for_run(is_stream=False))
            pooler = source.pooler(grouping, batch, lambda: consumer).with_output_types(Keyed)
            parts = with_windowing(pcoll | "ByIdShard" >> pooler, batch.windowing)
            clipping = beam.FlatMap(_clip_shard, self._template).with_output_types(_OfGroup)
            clipped = parts | "Shards" >> beam.GroupByKey() | "Clip" >> clipping
            clock = clock_of(column_names(source.columns.time), timezone_of(layout))
            lots = (SketchSource(layout, Enforced(where=source.where), Provenance.of(clock)),)
            return self._summed(
                clipped,
                batch,
                windowing,
                source.keyed,
                key_columns=source.key_columns,
                made_from=lots,
            )


def _each_batch_once(pcoll: Any) -> Any:
    """A DoFn sees a batch once for each of its windows, and a sum would take its rows each time."""
    while (layout := layout_in(pcoll.windowing.windowfn)) and layout.overlap > 1:
        if not isinstance(pcoll.producer.transform, beam.WindowInto):
            raise DpSketchError(
                "these batches are each in several sliding windows, so their rows would be added "
                "several times. Leave out WindowInto, and give the windows as window=."
            )
        (pcoll,) = pcoll.producer.inputs
    return pcoll


@dataclasses.dataclass(frozen=True)
class _FiniteGrouping(Grouping):
    """Grouping would skip a NaN as if it were missing."""

    value: str | None = None

    def rows(self, table: Any, tally: Tally, window: Window | None = None) -> Rows | None:
        if self.value is not None:
            finite_reals(np.asarray(table[self.value].drop_null()))
        return super().rows(table, tally, window)


@dataclasses.dataclass(frozen=True)
class _ToIdShards:
    """This `Consumer` sends all of an id's rows to one shard, repeats too."""

    id: str
    feature: str
    value: str | None
    template: SjltSketch
    id_hash: IdHash

    def add(self, rows: Rows, first_release: int) -> Iterator[Any]:
        table, who = rows.table, self.id_hash.of(rows.table[self.id])
        packed = np.empty(len(who), _ROW)
        packed["id"] = who.view(np.uint64).reshape(-1, 2)
        packed["feature"] = feature_hashes(table[self.feature], self.template._shape.seed)
        packed["value"] = 1 if self.value is None else np.asarray(table[self.value])
        shards = packed["id"][:, 0] % np.uint64(BATCH_SHARDS)
        for shard, places in split_by_code(shards, BATCH_SHARDS, np.arange(len(who))):
            for groups, codes in rows.placings:
                part = Part.of_rows(groups, codes[places], as_records(packed[places]))
                if part.groups.size:
                    yield ClosingSchedule().placed(b"%d" % shard, encode_part(part, b""), None)

    def flush(self) -> Iterable[Any]:
        return ()


def _clip_shard(shard: tuple[bytes, Iterable[bytes]], template: SjltSketch) -> Iterator[_OfGroup]:
    table, codes, records = joined_rows([decode_part(data, b"") for data in shard[1]])
    order = np.lexsort((*records.view(_ROW)["id"].T, codes))
    rows, codes = records.view(_ROW)[order], codes[order]
    is_new = (np.diff(codes) != 0) | (rows["id"][1:] != rows["id"][:-1]).any(axis=1)
    owners = np.concatenate([[0], np.cumsum(is_new)])
    kept, steps = clip(owners, rows["feature"], rows["value"], template._fixed)
    features, groups = rows["feature"][kept], table.groups()
    for code, places in split_by_code(codes[kept], len(groups), np.arange(len(kept))):
        key, window = groups[code]
        yield key_in(window, label_of(key)), _packed(features[places], steps[places])


def _by_id(
    element: Any,
    keyed: bool,
    layout: Layout | None,
    schedule: ClosingSchedule,
    window: Any = beam.DoFn.WindowParam,
) -> Iterator[Any]:
    key, record = key_and_value(element) if keyed else (NO_KEY, element)
    person, feature, value = _fields(record, "(id, feature, value)", 3)
    label, own = label_of(canonical_key(key) if keyed else key), stamped_bounds(window)
    planned = layout.planned(own) if layout and own else None
    name = b"%d,%b%b" % (len(label), label, id_text(person))
    yield schedule.placed(name, (feature, value), planned or own)


def _clip_id(element: _OfGroup, template: SjltSketch) -> _OfGroup:
    of_id, records = element
    features, values = zip(*records, strict=True)
    hashes = feature_hashes(features, template._shape.seed)
    reals = finite_reals(value_array(values))
    kept, steps = clip(np.zeros(len(hashes), np.int64), hashes, reals, template._fixed)
    length, _, rest = name_in(of_id).partition(b",")
    return key_in(window_in(of_id), rest[: int(length)]), _packed(hashes[kept], steps)


def _packed(features: Hashes, steps: Steps) -> bytes:
    values = np.empty(len(features), _CLIPPED)
    values["feature"], values["steps"] = features, steps
    return values.tobytes()


def _as_list(element: _OfGroup, schedule: ClosingSchedule) -> _OfGroup:
    """On a stream, a sum of nothing is an empty pane."""
    key, total = element
    return key, [total] if total._origins or not schedule.is_stream else []


def _encoded(key: bytes, totals: list[SjltSketch]) -> Iterator[bytes]:
    window = window_in(key)
    group = Group(key_of(name_in(key)), window if window.start != window.end else None)
    return Block([(group, totals[0])]).encoded()


def _fields(record: Any, form: str, count: int) -> Any:
    if not isinstance(record, tuple | list) or len(record) != count:
        raise DpSketchError(f"each record must be a tuple {form}. Map the input to that first.")
    return record
