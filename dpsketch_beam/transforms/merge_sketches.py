"""Merges raw sketches. This spends nothing."""

from typing import Any

import apache_beam as beam

from dpsketch_beam.sketches.codec import from_bytes
from dpsketch_beam.storage.enforced import SketchSource, together
from dpsketch_beam.storage.provenance import joined_provenance
from dpsketch_beam.tables.gatherer import repeats_would_cancel_error
from dpsketch_beam.transforms.coders import SketchCoder
from dpsketch_beam.transforms.combiners import MergeFn, checked_raw
from dpsketch_beam.transforms.runners.redoing import check_repeats_are_harmless
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import is_tagged, lineage_of, tagged
from dpsketch_beam.transforms.steps.pooling import key_and_value, split_key
from dpsketch_beam.transforms.steps.windows import layout_in


class _Merge(NamespacedTransform):
    _keyed: bool

    def __init__(self, label: str | None = None, *, disjoint: bool = False) -> None:
        super().__init__(label)
        self._disjoint = disjoint

    def expand(self, pcoll: Any) -> Any:
        lineage = lineage_of(pcoll)
        check_repeats_are_harmless(pcoll.pipeline, not pcoll.is_bounded, lineage.template)
        is_one_each = is_tagged(pcoll) and not lineage.is_joined
        cancels = getattr(lineage.template, "_repeats_cancel", False)
        if cancels and not self._disjoint and not is_one_each:
            raise repeats_would_cancel_error()
        sketches = merged(pcoll, self._keyed, self._disjoint or is_one_each)
        columns = lineage.key_columns if self._keyed else None
        layout = layout_in(pcoll.windowing.windowfn)
        enforced = together(lineage.made_from, layout)
        provenance = joined_provenance(each.provenance for each in lineage.made_from)
        lot = SketchSource(layout, enforced if self._keyed else enforced.without_keys(), provenance)
        return tagged(
            sketches, lineage.template, self._keyed, key_columns=columns, made_from=(lot,)
        )


class MergeSketches:
    """Merges the raw sketches of each window. To merge across windows, use WindowInto first.

    Linear sketches need `disjoint=True`: the promise that no id is in two of those merged.
    """

    class Globally(_Merge):
        """Takes sketches, and gives one."""

        _keyed = False

    class PerKey(_Merge):
        """Takes (key, sketch) pairs, and gives one pair for each key."""

        _keyed = True


def merged(pcoll: Any, keyed: bool, disjoint: bool) -> Any:
    merge_fn = MergeFn(disjoint)
    if not pcoll.is_bounded:  # What waits in a stream's state is protobuf, and never a pickle.
        merge_fn = _MergeBytesFn(disjoint)
        to_bytes = beam.Map(_pair_as_bytes) if keyed else beam.Map(_as_bytes)
        pcoll = pcoll | "AsBytes" >> to_bytes
    if keyed:
        sketches = pcoll | "Merge" >> beam.CombinePerKey(merge_fn)
    else:
        sketches = pcoll | "Merge" >> beam.CombineGlobally(merge_fn).without_defaults()
    if pcoll.is_bounded:
        return sketches
    # Flink adds an empty pane when a window expires.
    return sketches | "DropEmptyPanes" >> beam.Filter(lambda each: split_key(each)[1] is not None)


class _MergeBytesFn(MergeFn):
    def add_input(self, accumulator: Any, element: Any) -> Any:
        sketch = from_bytes(element) if isinstance(element, bytes) else element
        return super().add_input(accumulator, sketch)

    def get_accumulator_coder(self) -> Any:
        return beam.coders.NullableCoder(SketchCoder())


def _as_bytes(sketch: Any) -> bytes:
    return checked_raw(sketch).to_bytes()


def _pair_as_bytes(pair: Any) -> tuple[Any, bytes]:
    key, sketch = key_and_value(pair)
    return key, _as_bytes(sketch)
