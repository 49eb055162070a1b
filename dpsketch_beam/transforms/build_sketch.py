"""Turns ids into raw sketches. This spends nothing."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.privacy.parameters import check_integer
from dpsketch_beam.release.groups import NO_KEY, Group, Listing
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.release.labels import label_of
from dpsketch_beam.release.layout import Layout, timezone_of
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.clocks import clock_of
from dpsketch_beam.storage.enforced import Enforced, SketchSource
from dpsketch_beam.storage.provenance import Provenance
from dpsketch_beam.tables.feed import Hasher
from dpsketch_beam.tables.grouping import Rows, column_names
from dpsketch_beam.tables.part_bytes import decode_part
from dpsketch_beam.tables.sampling import IdHash
from dpsketch_beam.tables.sketcher import ids_must_meet, kept_of_shard, sketch_gatherer, sketches_of
from dpsketch_beam.transforms.combiners import WeightFn, checked_template, combine_fn_for
from dpsketch_beam.transforms.merge_sketches import merged
from dpsketch_beam.transforms.runners.redoing import check_repeats_are_harmless
from dpsketch_beam.transforms.runners.watermark import still_open
from dpsketch_beam.transforms.steps import bounds
from dpsketch_beam.transforms.steps.counters import counted
from dpsketch_beam.transforms.steps.gather import HELD_BYTES
from dpsketch_beam.transforms.steps.inputs import Batches, Elements, NamedRows, grouping_of
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import tagged
from dpsketch_beam.transforms.steps.pooling import key_and_value
from dpsketch_beam.transforms.steps.release import checked_shards
from dpsketch_beam.transforms.steps.schedule import (
    ClosingSchedule,
    Keyed,
    is_default_trigger,
    key_in,
)
from dpsketch_beam.transforms.steps.windows import (
    Instant,
    Windows,
    check_uncut,
    declared,
    in_window,
    span_between,
    untyped,
    with_windowing,
)


class _BuildFromElements(NamespacedTransform):
    _keyed: bool

    def __init__(self, sketch: IdSketch | None = None, *, weight: WeightFn | None = None) -> None:
        super().__init__()
        self._template = _id_template(sketch)
        self._combine_fn = combine_fn_for(self._template, weight)

    def display_data(self) -> dict[str, Any]:
        return self._combine_fn.display_data()

    def expand(self, pcoll: Any) -> Any:
        layout = Elements(self._keyed).layout(pcoll, None)
        check_repeats_are_harmless(pcoll.pipeline, not pcoll.is_bounded, self._template)
        if self._template._repeats_cancel:
            pcoll = _without_repeats(pcoll, self._keyed, layout)
        if self._keyed:
            combine = beam.CombinePerKey(self._combine_fn)
        else:
            combine = beam.CombineGlobally(self._combine_fn)
            if not pcoll.is_bounded or not pcoll.windowing.is_default():
                combine = combine.without_defaults()
        return tagged(pcoll | "Sketch" >> combine, self._template, self._keyed)


class BuildSketch:
    """Gives one raw sketch of the ids in each key and window, under any trigger.

    `sketch` is an empty template, by default `KorSketch()`. `weight` is a public function of the
    id, for a sketch made with `weighted=True`.
    """

    class Globally(_BuildFromElements):
        """Takes ids, and gives sketches."""

        _keyed = False

    class PerKey(_BuildFromElements):
        """Takes (key, id) pairs, and gives (key, sketch) pairs."""

        _keyed = True

    class FromBatches(NamespacedTransform):
        """Takes Arrow batches or tables. Gives sketches, or (key, sketch) pairs with `key`.

        `id`, `key`, `time` and `weight` name columns. With several key columns, a key is a tuple.
        `where` keeps rows, as in "event=purchase". Each row's time puts it in `window`: a WindowFn
        or text such as "1d", by default the input's own windows. Rows that lack an id or a time
        are skipped, and counted in the metric `skipped_incomplete`.

        Rows outside `start` and `end` are dropped. In batch, `max_keys_per_id` samples each id's
        keys in each window.
        """

        _input = Batches

        def __init__(
            self,
            sketch: IdSketch | None = None,
            *,
            id: str | Iterable[str],
            key: str | Iterable[str] | None = None,
            time: str | None = None,
            window: Windows | None = None,
            weight: str | None = None,
            where: str | Iterable[str] | None = None,
            start: Instant | None = None,
            end: Instant | None = None,
            max_keys_per_id: int | None = None,
            shards: int | None = None,
        ) -> None:
            super().__init__()
            self._template = _id_template(sketch)
            self._source = self._input.named(id, key, time, window, None, weight, where)
            self._span, self._shards = span_between(start, end), checked_shards(shards, False)
            self._bounds = Bounds()
            if max_keys_per_id is not None:
                if not self._source.keyed:
                    raise DpSketchError("max_keys_per_id needs key, the column that holds them.")
                self._bounds = Bounds(check_integer(max_keys_per_id, "max_keys_per_id"))

        def display_data(self) -> dict[str, Any]:
            return {"sketch": repr(self._template)}

        def expand(self, pcoll: Any) -> Any:
            source, span, own = self._source, self._span, pcoll.windowing
            layout = source.layout(pcoll, span)
            check_repeats_are_harmless(pcoll.pipeline, not pcoll.is_bounded, self._template)
            if source.columns.time is not None and layout is None and span is None:
                raise DpSketchError(
                    'time has no effect without windows. Give window, such as "1d".'
                )
            if layout and span:
                check_uncut(layout, span)
            parts = self._partial_sketches(pcoll, grouping_of(source, layout, Listing(None, span)))
            windowing = Windowing(
                declared(layout, own.windowfn),
                own.triggerfn,
                own.accumulation_mode,
                allowed_lateness=own.allowed_lateness,
            )
            sketches = merged(with_windowing(parts, windowing), source.keyed, disjoint=True)
            # Each of a stream's files holds only part of the range.
            spans = (span,) if span and pcoll.is_bounded else None
            enforced = Enforced(spans, self._bounds.keys, bool(self._bounds), where=source.where)
            clock = clock_of(column_names(source.columns.time), timezone_of(layout))
            return tagged(
                sketches,
                self._template,
                source.keyed,
                key_columns=source.key_columns,
                made_from=(SketchSource(layout, enforced, Provenance.of(clock)),),
            )

        def _partial_sketches(self, pcoll: Any, grouping: Any) -> Any:
            source, template, batch = self._source, self._template, ClosingSchedule()
            if not ids_must_meet(template, self._bounds):
                hasher = Hasher(template, source.columns.id, source.weight)
                pooler = source.pooler(grouping, batch, functools.partial(_ToSketches, hasher))
                return pcoll | "SketchBatches" >> untyped(pooler)
            if not pcoll.is_bounded:
                raise DpSketchError(
                    "on a stream, sketches of batches can be neither bounded nor freed of "
                    "repeats. Use CountDistinct for bounds, and PerKey or Globally for a "
                    "LinearKorSketch."
                )
            id_hash = IdHash.for_run(is_stream=False)
            hasher = Hasher(template, source.columns.id, source.weight, id_hash, self._shards)
            pooler = source.pooler(grouping, batch, lambda: bounds.ToShards(hasher, b"", batch))
            shards = bounds.by_shard(pcoll | "Hash" >> pooler.with_output_types(Keyed), batch)
            sample = beam.FlatMap(_sketch_shard, template, self._bounds)
            return shards | "SketchShards" >> untyped(sample)

    class FromRows(FromBatches):
        """Takes `beam.Row`, named tuples or dicts, with the options of `FromBatches`.

        Without `time`, rows have Beam's own timestamps and windows. Keys become text.
        """

        _input = NamedRows


class _ToSketches:
    """This `Consumer` gives each group's sketch, in the group's own window."""

    def __init__(self, hasher: Hasher) -> None:
        self._hasher, self._gatherer = hasher, sketch_gatherer(hasher.template)

    def add(self, rows: Rows, first_release: int) -> Iterable[Any]:
        for part in self._hasher.parts(rows):
            self._gatherer.add(part)
        return self.flush() if self._gatherer.memory_bytes() > HELD_BYTES else ()

    def flush(self) -> Iterator[Any]:
        full, self._gatherer = self._gatherer, sketch_gatherer(self._hasher.template)
        return _in_windows(full.sketches())


def _sketch_shard(
    shard: tuple[bytes, Iterable[bytes]], template: IdSketch, limits: Bounds
) -> Iterator[Any]:
    with counted() as tally:
        part = kept_of_shard((decode_part(data, b"") for data in shard[1]), limits, tally)
    return _in_windows(sketches_of(template, [part]))


def _in_windows(sketches: Iterable[tuple[Group, Any]]) -> Iterator[Any]:
    for (key, window), sketch in sketches:
        yield in_window(sketch if key is NO_KEY else (key, sketch), window)


def _id_template(sketch: IdSketch | None) -> Any:
    return KorSketch() if sketch is None else checked_template(sketch, IdSketch)


def _without_repeats(pcoll: Any, keyed: bool, layout: Layout | None) -> Any:
    windowing = pcoll.windowing
    fires_late = not pcoll.is_bounded and windowing.allowed_lateness != 0
    if fires_late or not is_default_trigger(windowing.triggerfn):
        raise DpSketchError(
            "a LinearKorSketch must see each id once, and an id could be in two panes. "
            "Use the default trigger with no allowed lateness."
        )

    def by_id(element: Any) -> tuple[bytes, Any]:
        key, value = key_and_value(element) if keyed else (None, element)
        label = label_of(canonical_key(key))
        return key_in(None, b"%d,%b%b" % (len(label), label, id_text(value))), element

    # With no lateness, an element's own window is its closing window.
    schedule, pairs = ClosingSchedule.of(pcoll, layout), pcoll | "ById" >> beam.Map(by_id)
    return (
        still_open(pairs, schedule, layout, lambda _: 1, bounds.STREAM_SHARDS, {})
        | "OneOfEach" >> beam.GroupByKey()
        | "First" >> beam.MapTuple(lambda _, elements: next(iter(elements)))
    )
