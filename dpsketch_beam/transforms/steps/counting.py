"""What the transforms that count ids share: their options, and the plan that those make."""

from collections.abc import Iterable
from typing import Any, ClassVar

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.groups import Listing, listed_keys
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Bound, Measure, Request, Shape
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.transforms.combiners import checked_template
from dpsketch_beam.transforms.steps.inputs import Input, NamedRows
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.named_rows import field_types
from dpsketch_beam.transforms.steps.release import checked_shards, release_ids
from dpsketch_beam.transforms.steps.result_rows import KeyField, as_rows, keys_as_text, listed_cells
from dpsketch_beam.transforms.steps.schedule import Schedule, check_fires_once
from dpsketch_beam.transforms.steps.windows import Instant, span_between

_UNSTATED: Any = object()


class UnstatedBoundError(DpSketchError, TypeError):
    """A required argument is missing."""


class Counting(NamespacedTransform):
    _measure: ClassVar[Measure]

    def __init__(
        self,
        source: Input,
        epsilon: float | None,
        delta: float | None,
        *,
        budget: Share | None = None,
        protect: str | None = None,
        noise: str | None = None,
        keys: Iterable[Any] | None = None,
        start: Instant | None = None,
        end: Instant | None = None,
        max_keys_per_id: Bound = _UNSTATED,
        max_windows_per_id: Bound = None,
        assume_keys_per_id: int | None = None,
        max_releases: int | None = None,
        shards: int | None = None,
        sketch: IdSketch | None = None,
    ) -> None:
        super().__init__()
        if max_keys_per_id is _UNSTATED:
            if source.keyed and not (budget or protect or assume_keys_per_id):
                raise UnstatedBoundError(
                    "give max_keys_per_id: a number, so that epsilon covers all of an id's keys, "
                    'or None, so that it covers an id in each key. Or list keys, with protect="id".'
                )
            max_keys_per_id = None
        if keys is not None and not source.keyed:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")
        if max_releases and source.key_columns is not None:
            raise DpSketchError("max_releases needs single elements. Use PerKey or Globally.")
        listed = listed_keys(keys, source.key_columns or (), source.rollup)
        self._request = Request(
            epsilon,
            delta,
            budget,
            protect,
            noise,
            Listing(listed, span_between(start, end)),
            max_keys_per_id,
            max_windows_per_id,
            assume_keys_per_id,
            max_releases,
        )
        kind = KorSketch if self._measure is Measure.TOTAL else IdSketch
        self._template = counting_template() if sketch is None else checked_template(sketch, kind)
        if self._template._repeats_cancel:
            raise DpSketchError("a LinearKorSketch is for comparing sets. Count with a KorSketch.")
        self._template._check_weighted(source.weight is not None)
        if self._measure is Measure.TOTAL:
            self._request.check_series()
        self._source, self._shards = source, shards

    def display_data(self) -> dict[str, Any]:
        return {**self._request.settings(), "sketch": repr(self._template)}

    def expand(self, pcoll: Any) -> Any:
        source, request = self._source, self._request
        layout = source.layout(pcoll, request.listing.span)
        if request.max_releases is None:
            check_fires_once(pcoll.windowing.triggerfn)
        schedule = Schedule.of(pcoll, layout, request.max_releases)
        shards = checked_shards(self._shards, schedule.is_stream)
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
        )
        return release_ids(pcoll, source, make_plan(request, shape), schedule, shards)


class CountingRows(Counting):
    """From rows with named fields, to rows with a schema."""

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        id: str,
        key: str | Iterable[str] | None = None,
        time: str | None = None,
        window: Any = None,
        every: str | None = None,
        weight: str | None = None,
        where: str | Iterable[str] | None = None,
        rollup: bool = False,
        keys: Any = None,
        **options: Any,
    ) -> None:
        source = NamedRows.named(id, key, time, window, every, weight, where, rollup)
        self._listed = listed_cells(keys, source.key_columns)
        keys = keys_as_text(self._listed) if self._listed else keys
        super().__init__(source, epsilon, delta, keys=keys, **options)

    def expand(self, pcoll: Any) -> Any:
        fields = KeyField.all_of(self._source.key_columns or (), field_types(pcoll) or {})
        for key in self._listed:
            for field, value in zip(fields, key, strict=True):
                field.check_listed(value)
        return as_rows(super().expand(pcoll), fields)
