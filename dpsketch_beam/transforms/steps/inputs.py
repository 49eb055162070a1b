"""Ids enter a pipeline in three shapes: one at a time, in named rows, or in Arrow batches."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Layout, Rolling, Unpatterned, layout_of
from dpsketch_beam.storage.cuts import filter_texts
from dpsketch_beam.tables.filters import parse_filters
from dpsketch_beam.tables.grouping import Columns, Grouping, column_names
from dpsketch_beam.transforms.runners.kinds import check_runner
from dpsketch_beam.transforms.steps import named_rows, pooling
from dpsketch_beam.transforms.steps.lineage import own_layout
from dpsketch_beam.transforms.steps.pooling import Consumer
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule
from dpsketch_beam.transforms.steps.windows import layout_named, period_of


@dataclasses.dataclass(frozen=True)
class Elements:
    """The input is ids, or (key, id) pairs, with Beam's own timestamps."""

    keyed: bool
    window: Any = None
    every: str | None = None
    columns = Columns("id")
    key_columns = None
    weight = None
    rollup = False
    where = ()

    def layout(self, pcoll: Any, span: Window | None) -> Layout | None:
        return input_layout(pcoll, self.window, self.every, span, by_time=self.window is not None)

    def pooler(
        self, grouping: Grouping, schedule: ClosingSchedule, new_consumer: Callable[[], Consumer]
    ) -> Any:
        kind: type[pooling.PoolElements] = pooling.PoolUntimed
        if self.window is not None and grouping.layout:
            if schedule.releases > 1:
                raise DpSketchError("for max_releases, choose the windows with WindowInto.")
            kind = pooling.PoolByTime
        elif grouping.listing.span or schedule.releases > 1:
            kind = pooling.PoolByWindowAndTime
        elif grouping.layout:
            kind = pooling.PoolByWindow
        return beam.ParDo(kind(grouping, new_consumer, self.keyed, schedule))


@dataclasses.dataclass(frozen=True)
class Batches:
    """The input is Arrow record batches or tables."""

    columns: Columns
    window: Any = None
    every: str | None = None
    weight: str | None = None
    rollup: bool = False

    @classmethod
    def named(
        cls,
        id: str | Iterable[str],
        key: str | Iterable[str] | None = None,
        time: str | None = None,
        window: Any = None,
        every: str | None = None,
        weight: str | None = None,
        where: str | Iterable[str] | None = None,
        rollup: bool = False,
        others: Iterable[str | None] = (),
    ) -> Self:
        keys, more = column_names(key), tuple(filter(None, (weight, *others)))
        return cls(
            Columns.named(id, keys, time, more, parse_filters(where)), window, every, weight, rollup
        )

    @property
    def keyed(self) -> bool:
        return bool(self.columns.keys)

    @property
    def where(self) -> tuple[str, ...]:
        """Words the filters as files and results state them."""
        return filter_texts(self.columns.where, self.columns.ids)

    @property
    def key_columns(self) -> tuple[str, ...]:
        return self.columns.keys

    def layout(self, pcoll: Any, span: Window | None) -> Layout | None:
        has_time = self.columns.time is not None
        if not has_time and self.window is not None:
            raise DpSketchError("window needs time: the column that says when each row happened.")
        if not has_time and span:
            raise DpSketchError("start and end need time: the column that says when rows happened.")
        return input_layout(pcoll, self.window, self.every, span, by_time=has_time)

    def pooler(
        self, grouping: Grouping, schedule: ClosingSchedule, new_consumer: Callable[[], Consumer]
    ) -> Any:
        return beam.ParDo(pooling.PoolBatches(grouping, new_consumer))


class NamedRows(Batches):
    """The input is `beam.Row`, named tuples or dicts. Without a time field, timestamps serve."""

    def layout(self, pcoll: Any, span: Window | None) -> Layout | None:
        declared = named_rows.field_types(pcoll)
        for name in self.columns.names:
            if declared is not None and name not in declared:
                raise named_rows.no_field_error(name, declared)
        by_time = self.columns.time is not None or self.window is not None
        return input_layout(pcoll, self.window, self.every, span, by_time)

    def pooler(
        self, grouping: Grouping, schedule: ClosingSchedule, new_consumer: Callable[[], Consumer]
    ) -> Any:
        by_timestamp = self.columns.time is None and bool(self.window and grouping.layout)
        return beam.ParDo(named_rows.PoolNamedRows(grouping, new_consumer, by_timestamp))


Input = Elements | Batches


def grouping_of(source: Input, layout: Layout | None, listing: Listing) -> Grouping:
    return Grouping(source.columns, layout, listing, source.rollup)


def input_layout(
    pcoll: Any, window: Any, every: str | None, span: Window | None, by_time: bool
) -> Layout | None:
    """Takes the options' windows, or else the input's. With `by_time`, times choose windows."""
    check_runner(pcoll.pipeline, not pcoll.is_bounded)
    layout = own_layout(pcoll) if window is None else layout_named(window)
    if every is not None:
        rolling = layout_of(None if window is None else period_of(layout), every, span)
        layout = rolling if isinstance(rolling, Rolling) else layout
    elif isinstance(layout, Rolling):
        layout = Unpatterned(layout.overlap)  # The input is in those windows, and not in panes.
    if by_time and isinstance(layout, Unpatterned):
        raise DpSketchError("a time column needs fixed, sliding or calendar windows.")
    return layout
