"""Holds what the transforms that count ids share: their options, and the plan that those make."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.release.groups import Listing, check_listed_size, listed_keys
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Bound, Measure, Request, Shape
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.transforms.combiners import checked_template
from dpsketch_beam.transforms.steps.inputs import Batches, Input, NamedRows
from dpsketch_beam.transforms.steps.named_rows import field_types
from dpsketch_beam.transforms.steps.options import Releasing
from dpsketch_beam.transforms.steps.release import checked_shards, release_ids
from dpsketch_beam.transforms.steps.result_rows import KeyField, as_rows, keys_as_text, listed_cells
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, check_fires_once
from dpsketch_beam.transforms.steps.windows import layout_named, span_between


class _Unstated:
    def __repr__(self) -> str:
        return "<not given>"


UNSTATED: Any = _Unstated()


class UnstatedBoundError(DpSketchError, TypeError):
    """A required argument is missing."""


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Counting(Releasing):
    max_keys_per_id: Bound = UNSTATED
    max_windows_per_id: Bound = None
    shards: int | None = None
    sketch: IdSketch | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._source = source = self._input()
        if len(source.key_columns or ()) > 1 and self.window is not None and not source.every:
            layout, span = layout_named(self.window), span_between(self.start, self.end)
            check_listed_size(self.keys, source.key_columns or (), layout, span)
        keys = self._keys_to_list()
        if self.max_keys_per_id is UNSTATED:
            if source.keyed and not (self.budget or self.protect or self.assume_keys_per_id):
                raise UnstatedBoundError(
                    "give max_keys_per_id: a number, so that epsilon covers all of an id's keys, "
                    'or None, so that it covers an id in each key. Or list keys, with protect="id".'
                )
            self.max_keys_per_id = None
        if keys is not None and not source.keyed:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")
        if self.max_releases and source.key_columns is not None:
            raise DpSketchError("max_releases needs single elements. Use PerKey or Globally.")
        listed = listed_keys(keys, source.key_columns or (), source.rollup)
        self._request = Request(
            self.epsilon,
            self.delta,
            self.budget,
            self.protect,
            self.noise,
            Listing(listed, span_between(self.start, self.end)),
            self.max_keys_per_id,
            self.max_windows_per_id,
            self.assume_keys_per_id,
            self.max_releases,
        )
        kind, sketch = KorSketch if self._measure is Measure.TOTAL else IdSketch, self.sketch
        self._template = counting_template() if sketch is None else checked_template(sketch, kind)
        if self._template._repeats_cancel:
            raise DpSketchError("a LinearKorSketch is for comparing sets. Count with a KorSketch.")
        self._template._check_weighted(source.weight is not None)
        if self._measure is Measure.TOTAL:
            self._request.check_series()

    def _input(self) -> Input:
        raise NotImplementedError

    def _keys_to_list(self) -> Any:
        return self.keys

    def display_data(self) -> dict[str, Any]:
        return {**self._request.settings(), "sketch": repr(self._template)}

    def expand(self, pcoll: Any) -> Any:
        source, request = self._source, self._request
        layout = source.layout(pcoll, request.listing.span)
        if request.max_releases is None:
            check_fires_once(pcoll.windowing.triggerfn)
        schedule = ClosingSchedule.of(pcoll, layout, request.max_releases)
        shards = checked_shards(self.shards, schedule.is_stream)
        shape = Shape(
            self._template,
            source.keyed,
            layout,
            self._measure,
            source.key_columns,
            source.rollup,
            is_stream=schedule.is_stream,
            has_ids=True,
            releases=schedule.releases,
            is_drawn_at_once=not schedule.is_stream,
        )
        return release_ids(pcoll, source, make_plan(request, shape), schedule, shards, self.record)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CountingColumns(Counting):
    """Reads its input by the names of columns."""

    id: str | Iterable[str]
    key: str | Iterable[str] | None = None
    time: str | None = None
    weight: str | None = None
    where: str | Iterable[str] | None = None
    rollup: bool = False

    def _columns(self, kind: type[Batches], every: str | None) -> Batches:
        return kind.named(
            self.id, self.key, self.time, self.window, every, self.weight, self.where, self.rollup
        )


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CountingRows(CountingColumns):
    """Takes rows with named fields, and gives rows with a schema."""

    every: str | None = None

    def _input(self) -> Batches:
        return self._columns(NamedRows, self.every)

    def _keys_to_list(self) -> Any:
        self._listed = listed_cells(self.keys, self._source.key_columns or ())
        return keys_as_text(self._listed) if self._listed else self.keys

    def expand(self, pcoll: Any) -> Any:
        fields = KeyField.all_of(self._source.key_columns or (), field_types(pcoll) or {})
        for key in self._listed:
            for field, value in zip(fields, key, strict=True):
                field.check_listed(value)
        return as_rows(super().expand(pcoll), fields)
