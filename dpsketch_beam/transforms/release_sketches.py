"""The noise step for sketches that are already built."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.privacy.budget import GroupBudget
from dpsketch_beam.sketches.base import RawSketch, check_publishing_options, merged_template
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.transforms.combiners import checked_template
from dpsketch_beam.transforms.gather import GroupSketches, checked_raw
from dpsketch_beam.transforms.groups import Group, to_groups
from dpsketch_beam.transforms.release_plan import Draw, ReleasePlan, Request, draw_estimate
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.steps.lineage import lineage_of, tagged
from dpsketch_beam.transforms.steps.windows import Instant, check_uncut, is_global


class _ReleaseSketches(beam.PTransform):
    def __init__(
        self,
        epsilon: float,
        delta: float | None = None,
        *,
        keys: Iterable[Any] | None = None,
        start: Instant | None = None,
        end: Instant | None = None,
        max_releases: int | None = None,
        sketch: RawSketch | None = None,
    ) -> None:
        super().__init__()
        self._request = Request(epsilon, delta, Scope(keys, start, end), max_releases=max_releases)
        self._template = None if sketch is None else checked_template(sketch)

    def display_data(self) -> dict[str, Any]:
        return self._request.display_data()

    def _draw_for(self, template: RawSketch) -> Draw:
        raise NotImplementedError

    def _release(self, pcoll: Any) -> tuple[Any, bool | None]:
        request, window_fn, lineage = self._request, pcoll.windowing.windowfn, lineage_of(pcoll)
        if lineage.published:
            raise DpSketchError("these sketches are already published. Call their estimate().")
        if span := request.scope.span:
            if is_global(window_fn):
                raise DpSketchError("start and end choose windows, and these sketches have none.")
            check_uncut(window_fn, span)
        keyed = lineage.keyed
        if keyed is None:
            keyed = request.scope.keys is not None or request.delta is not None
        # An early release can hold only sketches of shorter windows that have already ended.
        finer = lineage.built_in is not None and lineage.built_in.windowfn != window_fn
        plan = ReleasePlan(request, pcoll, window_fn, keyed, can_be_early=finer)
        template = merged_template([self._template, lineage.template]) or KorSketch()
        if lineage.as_built and lineage.template:
            template = lineage.template
        draw = self._draw_for(template)
        template._check_budget(plan.budget)
        template._claim_release()

        def check(group: Group, sketch: object) -> tuple[Any, Any]:
            if group[0] and not keyed:
                raise PrivacyError("these sketches have keys. Give delta, or list the public keys.")
            return checked_raw(group, sketch)

        groups = to_groups(pcoll, plan.schedule, None) | "Check" >> beam.MapTuple(check)
        sketches = GroupSketches(template, as_built=lineage.as_built)
        released = plan.release(request.scope.filtered(groups), sketches, draw)
        return released, lineage.keyed


class ReleaseEstimates(_ReleaseSketches):
    """Raw sketches, or (key, sketch) pairs, to one private `Estimate` for each key and window.

    Sketches of one group are merged first. Epsilon protects an id in each group, since bounds
    across groups cannot be enforced on sketches; `CountDistinct` can enforce them.

    Either list the public groups (`keys` if there are keys, `start` and `end` if there are
    windows), and each is released, even if empty; or give `delta`, and small groups are withheld.
    `sketch` is an empty one like the input's. It is needed only for sketches that did not come
    from this library's transforms and are not a default `KorSketch`.
    """

    def _draw_for(self, template: RawSketch) -> Draw:
        return draw_estimate

    def expand(self, pcoll: Any) -> Any:
        return self._release(pcoll)[0]


class PublishSketches(_ReleaseSketches):
    """As `ReleaseEstimates`, but gives published sketches.

    Other keyword arguments, such as `scheme`, are those of the sketch's `publish`. With `delta`,
    a fifth of epsilon goes to the threshold, and the guarantee covers both parts.
    """

    def __init__(
        self,
        epsilon: float,
        delta: float | None = None,
        *,
        keys: Iterable[Any] | None = None,
        start: Instant | None = None,
        end: Instant | None = None,
        max_releases: int | None = None,
        sketch: RawSketch | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            epsilon,
            delta,
            keys=keys,
            start=start,
            end=end,
            max_releases=max_releases,
            sketch=sketch,
        )
        self._options = options

    def _draw_for(self, template: RawSketch) -> Draw:
        options = self._options
        check_publishing_options(template, options)

        def publish(sketch: RawSketch, budget: GroupBudget) -> object:
            return sketch._draw_published(budget, **options)

        return publish

    def expand(self, pcoll: Any) -> Any:
        released, keyed = self._release(pcoll)
        return tagged(released, None, keyed, published=True)
