"""Ids to raw sketches, and raw sketches to fewer. Nothing here spends epsilon."""

from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.transforms.batch_bounds import Bounds
from dpsketch_beam.transforms.combiners import MergeFn, WeightFn, checked_template, combine_fn_for
from dpsketch_beam.transforms.gather import GroupSketches
from dpsketch_beam.transforms.groups import (
    Group,
    Schedule,
    in_window,
    split_key,
    window_of,
    with_windowing,
)
from dpsketch_beam.transforms.release_plan import is_default_trigger
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.sources import Batches, Elements, Feed
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import check_pipeline, lineage_of, tagged
from dpsketch_beam.transforms.steps.windows import declared, is_global


def id_template(sketch: IdSketch | None) -> Any:
    return KorSketch() if sketch is None else checked_template(sketch, IdSketch)


class _BuildFromElements(NamespacedTransform):
    _keyed: bool

    def __init__(self, sketch: IdSketch | None = None, *, weight: WeightFn | None = None) -> None:
        super().__init__()
        self._template = id_template(sketch)
        self._combine_fn = combine_fn_for(self._template, weight)

    def display_data(self) -> dict[str, Any]:
        return self._combine_fn.display_data()

    def expand(self, pcoll: Any) -> Any:
        check_pipeline(pcoll)
        if self._template._repeats_cancel:
            pcoll = _without_repeats(pcoll, self._keyed)
        sketches = Elements(self._keyed).combine(pcoll, self._combine_fn)
        return tagged(sketches, self._template, self._keyed)


class BuildSketch:
    """Ids to one raw sketch for each key and window, under any trigger.

    `sketch` is an empty template, by default `KorSketch()`. `weight` is a public function of the
    id, for a sketch made with `weighted=True`.
    """

    class Globally(_BuildFromElements):
        """Ids to sketches."""

        _keyed = False

    class PerKey(_BuildFromElements):
        """(key, id) pairs to (key, sketch) pairs."""

        _keyed = True

    class FromBatches(NamespacedTransform):
        """Arrow record batches or tables to sketches, or to (key, sketch) pairs if `key` is given.

        `id`, `key`, `time` and `weight` name columns. Each row's time puts it in `window`: a
        WindowFn or text such as "1d", by default the input's own windows. Rows that lack an id or
        a time are skipped, and counted in the metric `skipped_incomplete`.
        """

        def __init__(
            self,
            sketch: IdSketch | None = None,
            *,
            id: str,
            key: str | None = None,
            time: str | None = None,
            window: Any = None,
            weight: str | None = None,
        ) -> None:
            super().__init__()
            self._template = id_template(sketch)
            self._source = Batches(id, key, time, window, weight)

        def display_data(self) -> dict[str, Any]:
            return {"sketch": repr(self._template)}

        def expand(self, pcoll: Any) -> Any:
            check_pipeline(pcoll)
            source, window_fn = self._source, self._source.window_fn(pcoll)
            if source.time is not None and is_global(window_fn):
                raise DpSketchError(
                    'time has no effect without windows. Give window, such as "1d".'
                )
            feed = Feed(window_fn, Schedule(), Scope(), Bounds(), GroupSketches(self._template))
            parts = source.sketches(pcoll, feed, _in_own_window)
            parts = with_windowing(parts, _with_windows(pcoll.windowing, window_fn))
            merged = _merged(parts, source.keyed)
            return tagged(merged, self._template, source.keyed)


class _Merge(NamespacedTransform):
    _keyed: bool

    def expand(self, pcoll: Any) -> Any:
        template = lineage_of(pcoll).template
        return tagged(_merged(pcoll, self._keyed), template, self._keyed)


class MergeSketches:
    """Merges the raw sketches of each window. To merge across windows, use WindowInto first."""

    class Globally(_Merge):
        """Sketches to one sketch."""

        _keyed = False

    class PerKey(_Merge):
        """(key, sketch) pairs to one pair for each key."""

        _keyed = True


def _merged(pcoll: Any, keyed: bool) -> Any:
    if keyed:
        merged = pcoll | "Merge" >> beam.CombinePerKey(MergeFn())
    else:
        merged = pcoll | "Merge" >> beam.CombineGlobally(MergeFn()).without_defaults()
    if pcoll.is_bounded:
        return merged
    # Flink adds an empty pane when a window expires.
    return merged | "DropEmptyPanes" >> beam.Filter(
        lambda each: split_key(each, keyed)[1] is not None
    )


def _in_own_window(group: Group, sketch: Any) -> Any:
    return in_window((*group[0], sketch) if group[0] else sketch, window_of(group))


def _with_windows(windowing: Any, window_fn: Any) -> Any:
    return Windowing(
        declared(window_fn),
        windowing.triggerfn,
        windowing.accumulation_mode,
        allowed_lateness=windowing.allowed_lateness,
    )


def _without_repeats(pcoll: Any, keyed: bool) -> Any:
    windowing = pcoll.windowing
    fires_late = not pcoll.is_bounded and windowing.allowed_lateness != 0
    if fires_late or not is_default_trigger(windowing.triggerfn):
        raise DpSketchError(
            "a LinearKorSketch must see each id once, and an id could be in two panes. "
            "Use the default trigger with no allowed lateness."
        )

    def by_id(element: Any) -> tuple[Any, Any]:
        keys, value = split_key(element, keyed)
        return (canonical_key(keys), id_text(value)), element

    return (
        pcoll
        | "ById" >> beam.Map(by_id)
        | "OneOfEach" >> beam.GroupByKey()
        | "First" >> beam.MapTuple(lambda _, elements: next(iter(elements)))
    )
