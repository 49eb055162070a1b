"""Ids to private estimates in one step."""

from collections.abc import Iterable
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.transforms.batch_bounds import Bounds
from dpsketch_beam.transforms.build_sketch import id_template
from dpsketch_beam.transforms.gather import GroupSketches
from dpsketch_beam.transforms.release_plan import ReleasePlan, Request, draw_estimate
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.sources import Batches, Elements, Feed
from dpsketch_beam.transforms.steps.labels import NamespacedTransform
from dpsketch_beam.transforms.steps.lineage import check_pipeline, marked
from dpsketch_beam.transforms.steps.windows import Instant, is_global

UNSTATED: Any = object()


def stated_key_bound(max_keys_per_id: Any, key: str | None) -> Any:
    if max_keys_per_id is UNSTATED and key is not None:
        raise DpSketchError(
            "give max_keys_per_id: a number, so that epsilon covers all of an id's keys, or None, "
            "so that it covers an id in each key."
        )
    return None if key is None else max_keys_per_id


class _Count(NamespacedTransform):
    def __init__(
        self, source: Elements | Batches, request: Request, sketch: IdSketch | None
    ) -> None:
        super().__init__()
        self._source, self._request, self._template = source, request, id_template(sketch)
        if self._template._repeats_cancel:
            raise DpSketchError("a LinearKorSketch is for comparing sets. Count with a KorSketch.")

    def display_data(self) -> dict[str, Any]:
        return {**self._request.display_data(), "sketch": repr(self._template)}

    def expand(self, pcoll: Any) -> Any:
        check_pipeline(pcoll)
        source, request = self._source, self._request
        window_fn = source.window_fn(pcoll)
        plan = ReleasePlan(request, pcoll, window_fn, source.keyed)
        sketches = GroupSketches(self._template, plan.budget.epsilon)
        sketches.empty(((), None, None))._check_budget(plan.budget)
        bounds = Bounds(
            request.max_keys_per_id if source.keyed else None,
            None if is_global(window_fn) else plan.most_windows,
        )
        feed = Feed(window_fn, plan.schedule, request.scope, bounds, sketches)
        estimates = plan.release(source.groups(pcoll, feed), sketches, draw_estimate)
        return marked(estimates, span=request.scope.span)


class CountDistinct:
    """A private `Estimate` of the distinct ids in each key and window.

    Which groups show: list the public ones (`keys` if there are keys, `start` and `end` if there
    are windows) and each is released, even if empty; or give `delta`, and small ones are withheld.

    What epsilon covers: `max_windows_per_id` and `max_keys_per_id` (in each window) are enforced
    by sampling, and epsilon is split over that many groups. Where one is None, an id in m groups
    spends m times epsilon. Each estimate's guarantee says which holds.

    On a stream, a group is released when the watermark passes its window's end plus the allowed
    lateness. `max_releases` splits epsilon to add early results, at even steps through the window.
    """

    class Globally(_Count):
        """Ids to estimates."""

        def __init__(
            self,
            epsilon: float,
            delta: float | None = None,
            *,
            start: Instant | None = None,
            end: Instant | None = None,
            max_windows_per_id: int | None = None,
            max_releases: int | None = None,
            sketch: IdSketch | None = None,
        ) -> None:
            scope = Scope(None, start, end)
            request = Request(epsilon, delta, scope, None, max_windows_per_id, max_releases)
            super().__init__(Elements(keyed=False), request, sketch)

    class PerKey(_Count):
        """(key, id) pairs to (key, estimate) pairs."""

        def __init__(
            self,
            epsilon: float,
            delta: float | None = None,
            *,
            max_keys_per_id: int | None,
            keys: Iterable[Any] | None = None,
            start: Instant | None = None,
            end: Instant | None = None,
            max_windows_per_id: int | None = None,
            max_releases: int | None = None,
            sketch: IdSketch | None = None,
        ) -> None:
            scope = Scope(keys, start, end)
            request = Request(
                epsilon, delta, scope, max_keys_per_id, max_windows_per_id, max_releases
            )
            super().__init__(Elements(keyed=True), request, sketch)

    class FromBatches(_Count):
        """Arrow batches, read as by `BuildSketch.FromBatches`. `key` needs `max_keys_per_id`."""

        def __init__(
            self,
            epsilon: float,
            delta: float | None = None,
            *,
            id: str,
            key: str | None = None,
            time: str | None = None,
            window: Any = None,
            weight: str | None = None,
            max_keys_per_id: int | None = UNSTATED,
            keys: Iterable[Any] | None = None,
            start: Instant | None = None,
            end: Instant | None = None,
            max_windows_per_id: int | None = None,
            sketch: IdSketch | None = None,
        ) -> None:
            key_bound = stated_key_bound(max_keys_per_id, key)
            request = Request(
                epsilon, delta, Scope(keys, start, end), key_bound, max_windows_per_id
            )
            super().__init__(Batches(id, key, time, window, weight), request, sketch)
