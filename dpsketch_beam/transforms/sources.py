"""The two shapes in which ids enter a pipeline: one at a time, or in Arrow batches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.transforms.batch_bounds import Bounds, ShardElements, ShardRows, sketch_bounded
from dpsketch_beam.transforms.batches import Emit, SketchRows
from dpsketch_beam.transforms.combiners import combine_fn_for
from dpsketch_beam.transforms.gather import GroupSketches
from dpsketch_beam.transforms.groups import Group, Schedule, to_groups, untyped, with_windowing
from dpsketch_beam.transforms.release_plan import is_default_trigger
from dpsketch_beam.transforms.rows import Grouping, checked_layout
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.steps.windows import (
    TICK,
    CalendarWindows,
    check_windows,
    is_global,
    layout,
    window_fn_of,
)
from dpsketch_beam.transforms.stream_bounds import bound_stream


@dataclasses.dataclass(frozen=True)
class Feed:
    """What a source needs to know to turn ids into input for `gather`."""

    window_fn: Any
    schedule: Schedule
    scope: Scope
    bounds: Bounds
    sketches: GroupSketches

    def emit(self, group: Group, sketch: Any) -> Any:
        return self.schedule.placed(group, sketch, (group[2] or 0) - TICK)


@dataclasses.dataclass(frozen=True)
class Elements:
    """Ids, or (key, id) pairs, with Beam's own timestamps and windows."""

    keyed: bool

    def window_fn(self, pcoll: Any) -> Any:
        return pcoll.windowing.windowfn

    def combine(self, pcoll: Any, combine_fn: Any) -> Any:
        if self.keyed:
            return pcoll | "Sketch" >> beam.CombinePerKey(combine_fn)
        whole = beam.CombineGlobally(combine_fn)
        has_one_group = pcoll.is_bounded and pcoll.windowing.is_default()
        return pcoll | "Sketch" >> (whole if has_one_group else whole.without_defaults())

    def groups(self, pcoll: Any, feed: Feed) -> Any:
        template: Any = feed.sketches.template
        schedule = feed.schedule
        pcoll = feed.scope.in_span(pcoll)
        is_plain = not (schedule.streaming or feed.bounds or template._has_secret_hash)
        if is_plain and is_default_trigger(pcoll.windowing.triggerfn):
            # Nothing touches an element before the runner's own lifted combiner.
            sketches = self.combine(pcoll, combine_fn_for(template))
            return feed.scope.filtered(to_groups(sketches, schedule, self.keyed))
        if feed.bounds and not schedule.streaming:
            sharder = ShardElements(self.keyed, feed.scope)
            bounded = sketch_bounded(
                pcoll, sharder, feed.bounds, feed.sketches, feed.emit, weighted=False
            )
            return with_windowing(bounded, schedule.windowing)
        groups = feed.scope.filtered(to_groups(pcoll, schedule, self.keyed))
        if feed.bounds:
            groups = bound_stream(groups, feed.bounds, schedule, _last_end(feed))
        return groups | "ForSketch" >> beam.MapTuple(lambda group, value: (group, (group, value)))


@dataclasses.dataclass(frozen=True)
class Batches:
    """Arrow record batches or tables, and the names of their columns."""

    id: str
    key: str | None = None
    time: str | None = None
    window: Any = None
    weight: str | None = None

    @property
    def keyed(self) -> bool:
        return self.key is not None

    def window_fn(self, pcoll: Any) -> Any:
        if self.time is None and self.window is not None:
            raise DpSketchError("window needs time: the column that says when each row happened.")
        window_fn = pcoll.windowing.windowfn if self.window is None else window_fn_of(self.window)
        check_windows(window_fn)
        if self.time and not is_global(window_fn) and not isinstance(window_fn, CalendarWindows):
            checked_layout(window_fn)
        return window_fn

    def groups(self, pcoll: Any, feed: Feed) -> Any:
        return with_windowing(self.sketches(pcoll, feed, feed.emit), feed.schedule.windowing)

    def sketches(self, pcoll: Any, feed: Feed, emit: Emit) -> Any:
        """Partial sketches of each group, as `emit` puts them."""
        if feed.scope.span and self.time is None:
            raise DpSketchError("start and end need time: the column that says when rows happened.")
        template: Any = feed.sketches.template
        template._check_weighted(self.weight is not None)
        columns = [self.id, self.key, self.time, self.weight]
        to_rows: Callable[..., Any] = Grouping(self.key, self.time, feed.window_fn, feed.scope).rows
        if not feed.bounds and not template._repeats_cancel:
            sketcher = SketchRows(columns, to_rows, feed.sketches, emit, self.id, self.weight)
            return pcoll | "SketchBatches" >> untyped(beam.ParDo(sketcher))
        if not pcoll.is_bounded:
            raise DpSketchError(
                "on a stream, bounds and the removal of repeats work on single elements. "
                "Use PerKey or Globally in place of FromBatches."
            )
        sharder = ShardRows(columns, to_rows, self.id, self.weight)
        weighted = self.weight is not None
        return sketch_bounded(pcoll, sharder, feed.bounds, feed.sketches, emit, weighted)


def _last_end(feed: Feed) -> int | None:
    """No window that overlaps the public span ends after this."""
    if feed.scope.span is None:
        return None
    if isinstance(feed.window_fn, CalendarWindows):
        return feed.window_fn.period.window_at(feed.scope.span.end).end
    known = layout(feed.window_fn)
    return None if known is None else feed.scope.span.end + known[0]
