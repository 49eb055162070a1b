"""Keeps what is known about a PCollection while the pipeline is being built.

A release needs the sketches' parameters without looking at the data: an empty public group must
be released from the same kind of sketch as a full one.
"""

from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import TimestampCombiner
from apache_beam.typehints import typehints

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.release.layout import Layout, Unpatterned
from dpsketch_beam.sketches.base import RawSketch, merged_template
from dpsketch_beam.storage.enforced import UNKNOWN_SOURCE, SketchSource
from dpsketch_beam.storage.results import RowLabels
from dpsketch_beam.transforms.combiners import SketchCombineFn
from dpsketch_beam.transforms.runners.kinds import check_runner
from dpsketch_beam.transforms.steps.windows import DeclaredWindows, check_nested, layout_in

_TAG, _RELEASE = "_dpsketch_lineage", "_dpsketch_release"


class Lineage(NamedTuple):
    """This is what is known of some sketches. None means unknown."""

    template: RawSketch | None = None
    keyed: bool | None = None
    built_in: Any = None
    """The sketches were last built or merged under this Windowing."""
    published: bool = False
    as_built: bool = False
    """If this is set, each group is one sketch whose ids were clipped as a whole."""
    is_joined: bool = False
    """If this is set, the pipeline's shape shows that a group can have several sketches."""
    key_columns: tuple[str, ...] | None = None
    made_from: tuple[SketchSource, ...] = (UNKNOWN_SOURCE,)
    """Each source states what was enforced on it, unless a later step could have voided that."""


class ReleaseFacts(NamedTuple):
    """A sink needs to know this much of released values."""

    labels: RowLabels = RowLabels()
    releases: int = 1
    """Each group is released this many times."""
    delay: int = 0
    """An early release may be this many microseconds behind the watermark."""
    blocks: Any = None
    """These hold the same values, many to an element. Only a release's own output has them."""
    is_recorded: bool = False


def tagged(pcoll: Any, template: RawSketch | None, keyed: bool | None, **facts: Any) -> Any:
    setattr(pcoll, _TAG, Lineage(template, keyed, pcoll.windowing, **facts))
    return pcoll


def is_tagged(pcoll: Any) -> bool:
    """Tells whether a PCollection comes straight from one of this library's transforms."""
    return hasattr(pcoll, _TAG)


def lineage_of(pcoll: Any) -> Lineage:
    """Also refuses sources that do not match, and windows that are unsafe or cut a sketch."""
    check_runner(pcoll.pipeline, not pcoll.is_bounded)
    layout = own_layout(pcoll)
    if is_tagged(pcoll):
        own: Lineage = getattr(pcoll, _TAG)
        return own
    sources = _sources(pcoll, {})
    for source in sources:
        _check_rewindowing(source.built_in, layout)
    first = sources[0] if sources else Lineage()
    is_moved = any(layout_in(source.built_in.windowfn) != layout for source in sources)
    return Lineage(
        merged_template(source.template for source in sources),
        True if isinstance(pcoll.element_type, typehints.TupleConstraint) else first.keyed,
        first.built_in,
        first.published,
        is_joined=first.is_joined or is_moved or len(sources) > 1,
        key_columns=first.key_columns if len({each.key_columns for each in sources}) == 1 else None,
        made_from=tuple(lot for each in sources for lot in each.made_from) or first.made_from,
    )


def own_layout(pcoll: Any) -> Layout | None:
    """Returns the layout that the elements are in. Refuses windows that are unsafe or mixed."""
    layout, pending, seen = layout_in(pcoll.windowing.windowfn), [pcoll], {id(pcoll)}
    while pending:
        each = pending.pop()
        producer = getattr(each, "producer", None)
        is_placed = is_tagged(each) or hasattr(each, _RELEASE)
        if producer is None or is_placed or isinstance(producer.transform, beam.WindowInto):
            continue
        inputs = [one for one in producer.inputs if isinstance(one, beam.PCollection)]
        if isinstance(producer.transform, beam.Flatten):
            _check_same_windows(inputs)
        pending += [one for one in inputs if id(one) not in seen]
        seen.update(map(id, inputs))
    return layout


def marked(pcoll: Any, release: ReleaseFacts) -> Any:
    setattr(pcoll, _RELEASE, release)
    return pcoll


def release_of(pcoll: Any) -> ReleaseFacts:
    """Finds the nearest release upstream. Past a join, its labels may not hold for every value."""
    inputs = pcoll.producer.inputs if getattr(pcoll, "producer", None) else ()
    if hasattr(pcoll, _RELEASE) or not inputs:
        return getattr(pcoll, _RELEASE, ReleaseFacts())
    found = [release_of(each) for each in inputs]
    labels = RowLabels.common_to([each.labels for each in found])
    delay, is_recorded = max(each.delay for each in found), any(each.is_recorded for each in found)
    return ReleaseFacts(labels, found[0].releases, delay, None, is_recorded)


def _check_same_windows(inputs: list[Any]) -> None:
    window_fns = [each.windowing.windowfn for each in inputs]
    if not any(fn.is_merging() for fn in window_fns) and len(set(map(layout_in, window_fns))) > 1:
        raise DpSketchError(
            "Flatten joined inputs with different windows, and each element keeps its own. "
            "Apply WindowInto after the Flatten, or give every input the same windows."
        )


def _check_rewindowing(built_in: Any, layout: Layout | None) -> None:
    check_nested(layout_in(built_in.windowfn), layout)
    by_data = built_in.timestamp_combiner not in (None, TimestampCombiner.OUTPUT_AT_EOW)
    if by_data and layout_in(built_in.windowfn) != layout:
        raise PrivacyError(
            "these sketches carry the time of one of their events, so one person could move a "
            "whole sketch to another window. Build them with the default timestamp_combiner."
        )


def _check_movable(built_in: Any, window_fn: Any) -> None:
    """WindowInto places a sketch by its timestamp alone, whatever time it covers."""
    layout = layout_in(built_in)
    is_irregular = isinstance(built_in, DeclaredWindows) and isinstance(layout, Unpatterned)
    if layout and (is_irregular or layout.overlap > 1) and layout_in(window_fn) is not None:
        raise DpSketchError(
            "WindowInto cannot move sketches out of sliding or irregular windows: they would land "
            "in windows that do not hold their events. Build them in fixed windows, or move stored "
            "ones with ReadSketches(window=...)."
        )


def _sources(pcoll: Any, seen: dict[int, list[Lineage]]) -> list[Lineage]:
    producer = getattr(pcoll, "producer", None)
    if is_tagged(pcoll):
        return [getattr(pcoll, _TAG)]
    if producer is None:
        return []
    if id(pcoll) not in seen:
        seen[id(pcoll)] = _sources_of_output(pcoll, producer, seen)
    return seen[id(pcoll)]


def _sources_of_output(pcoll: Any, producer: Any, seen: dict[int, list[Lineage]]) -> list[Lineage]:
    step = producer
    while step is not None:
        combine_fn = getattr(step.transform, "fn", None)
        if isinstance(combine_fn, SketchCombineFn):
            return [Lineage(combine_fn._template, None, pcoll.windowing)]
        step = step.parent
    of_inputs = [_sources(each, seen) for each in producer.inputs]
    sources = [source for found in of_inputs for source in found]
    if not all(of_inputs):  # Sketches of unknown origin join the known ones here.
        sources = [
            _voided(each)._replace(template=each.template and each.template._unvouched())
            for each in sources
        ]
    if isinstance(producer.transform, beam.WindowInto):
        for source in sources:
            _check_movable(source.built_in.windowfn, pcoll.windowing.windowfn)
        if _may_place_anywhere(pcoll.windowing.windowfn):
            sources = [_voided(each)._replace(key_columns=each.key_columns) for each in sources]
    if isinstance(producer.transform, beam.WindowInto | beam.Flatten):
        return sources
    # Any other step may add, drop or change keys and times.
    return [_voided(source)._replace(keyed=None) for source in sources]


def _may_place_anywhere(window_fn: Any) -> bool:
    return window_fn.is_merging() or isinstance(layout_in(window_fn), Unpatterned)


def _voided(source: Lineage) -> Lineage:
    return source._replace(
        key_columns=None, made_from=tuple(lot.voided() for lot in source.made_from)
    )
