"""What is known about a PCollection of sketches while the pipeline is being built.

A release needs the sketches' parameters without looking at the data: an empty public group must
be released from the same kind of sketch as a full one.
"""

from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.window import TimestampCombiner
from apache_beam.typehints import typehints

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.sketches.base import RawSketch, merged_template
from dpsketch_beam.transforms.combiners import SketchCombineFn
from dpsketch_beam.transforms.runners.kinds import check_runner
from dpsketch_beam.transforms.steps.windows import (
    StoredWindows,
    check_nested,
    check_windows,
    is_global,
    overlap,
)

_TAG, _RELEASE = "_dpsketch_lineage", "_dpsketch_release"


class Lineage(NamedTuple):
    """None means unknown."""

    template: RawSketch | None = None
    keyed: bool | None = None
    built_in: Any = None
    """The Windowing under which the sketches were last built or merged."""
    published: bool = False
    as_built: bool = False
    """Whether the pipeline's shape alone shows that each group is a single, unmerged sketch."""


class Release(NamedTuple):
    """What a sink needs to know to label released values."""

    releases: int = 1
    """How many times each group is released."""
    span: Window | None = None
    """The range outside which events were left out."""
    measure: str | None = None


def tagged(pcoll: Any, template: RawSketch | None, keyed: bool | None, **facts: bool) -> Any:
    setattr(pcoll, _TAG, Lineage(template, keyed, pcoll.windowing, **facts))
    return pcoll


def lineage_of(pcoll: Any) -> Lineage:
    """Also refuses sources that do not match, and windows that are unsafe or cut a sketch."""
    check_pipeline(pcoll)
    sources = _sources(pcoll, {})
    for source in sources:
        _check_rewindowing(source.built_in, pcoll.windowing.windowfn)
    first = sources[0] if sources else Lineage()
    keyed = True if isinstance(pcoll.element_type, typehints.TupleConstraint) else first.keyed
    if first.as_built and hasattr(pcoll, _TAG):
        return first
    template = merged_template(source.template for source in sources)
    return first._replace(template=template, keyed=keyed, as_built=False)


def marked(pcoll: Any, **facts: Any) -> Any:
    setattr(pcoll, _RELEASE, release_of(pcoll)._replace(**facts))
    return pcoll


def release_of(pcoll: Any) -> Release:
    """Of the nearest release upstream. Past a join, its labels may not hold for every value."""
    inputs = pcoll.producer.inputs if getattr(pcoll, "producer", None) else ()
    if hasattr(pcoll, _RELEASE) or not inputs:
        return getattr(pcoll, _RELEASE, Release())
    first = release_of(inputs[0])
    return first if len(inputs) == 1 else Release(first.releases)


def check_pipeline(pcoll: Any) -> None:
    check_windows(pcoll.windowing.windowfn)
    check_runner(pcoll.pipeline, not pcoll.is_bounded)


def _check_rewindowing(built_in: Any, window_fn: Any) -> None:
    check_windows(built_in.windowfn)
    check_nested(built_in.windowfn, window_fn)
    by_data = built_in.timestamp_combiner not in (None, TimestampCombiner.OUTPUT_AT_EOW)
    if by_data and built_in.windowfn != window_fn:
        raise PrivacyError(
            "these sketches carry the time of one of their events, so one person could move a "
            "whole sketch to another window. Build them with the default timestamp_combiner."
        )


def _check_movable(built_in: Any, window_fn: Any) -> None:
    """WindowInto places a sketch by its timestamp alone, whatever time it covers."""
    unpatterned = isinstance(built_in, StoredWindows) and built_in.period is None
    if (unpatterned or overlap(built_in) > 1) and not is_global(window_fn):
        raise DpSketchError(
            "WindowInto cannot move sketches out of sliding or irregular windows: they would land "
            "in windows that do not hold their events. Build them in fixed windows, or move stored "
            "ones with ReadSketches(window=...)."
        )


def _sources(pcoll: Any, seen: dict[int, list[Lineage]]) -> list[Lineage]:
    producer = getattr(pcoll, "producer", None)
    if hasattr(pcoll, _TAG):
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
            each._replace(template=each.template and each.template._unvouched()) for each in sources
        ]
    if isinstance(producer.transform, beam.WindowInto):
        for source in sources:
            _check_movable(source.built_in.windowfn, pcoll.windowing.windowfn)
    if isinstance(producer.transform, beam.WindowInto | beam.Flatten):
        return sources
    # Any other step may add or drop keys.
    return [source._replace(keyed=None) for source in sources]
