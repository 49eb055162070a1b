"""Raw sketches to fewer. This spends nothing."""

from typing import Any

import apache_beam as beam

from dpsketch_beam.storage.enforced import Source, together
from dpsketch_beam.tables.gatherer import repeats_would_cancel_error
from dpsketch_beam.transforms.combiners import MergeFn
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import is_tagged, lineage_of, tagged
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.windows import layout_in


class _Merge(NamespacedTransform):
    _keyed: bool

    def __init__(self, label: str | None = None, *, disjoint: bool = False) -> None:
        super().__init__(label)
        self._disjoint = disjoint

    def expand(self, pcoll: Any) -> Any:
        lineage = lineage_of(pcoll)
        is_one_each = is_tagged(pcoll) and not lineage.is_joined
        cancels = getattr(lineage.template, "_repeats_cancel", False)
        if cancels and not self._disjoint and not is_one_each:
            raise repeats_would_cancel_error()
        sketches = merged(pcoll, self._keyed, self._disjoint or is_one_each)
        columns = lineage.key_columns if self._keyed else None
        layout = layout_in(pcoll.windowing.windowfn)
        enforced = together(lineage.made_from, layout)
        lot = Source(layout, enforced if self._keyed else enforced.without_bound())
        return tagged(
            sketches, lineage.template, self._keyed, key_columns=columns, made_from=(lot,)
        )


class MergeSketches:
    """Merges the raw sketches of each window. To merge across windows, use WindowInto first.

    Linear sketches need `disjoint=True`: the promise that no id is in two of those merged.
    """

    class Globally(_Merge):
        """Sketches to one sketch."""

        _keyed = False

    class PerKey(_Merge):
        """(key, sketch) pairs to one pair for each key."""

        _keyed = True


def merged(pcoll: Any, keyed: bool, disjoint: bool) -> Any:
    if keyed:
        sketches = pcoll | "Merge" >> beam.CombinePerKey(MergeFn(disjoint))
    else:
        sketches = pcoll | "Merge" >> beam.CombineGlobally(MergeFn(disjoint)).without_defaults()
    if pcoll.is_bounded:
        return sketches
    # Flink adds an empty pane when a window expires.
    return sketches | "DropEmptyPanes" >> beam.Filter(lambda each: split_key(each)[1] is not None)
