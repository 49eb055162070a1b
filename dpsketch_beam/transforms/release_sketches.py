"""The noise step for sketches that are already built."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.utils.timestamp import Duration

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.release.groups import NO_KEY, Group, Listing, listed_keys
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.release.layout import Calendar, Layout, Rolling, Unpatterned
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.base import RawSketch, merged_template
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.enforced import Source, missing_error, together
from dpsketch_beam.storage.provenance import joined_provenance
from dpsketch_beam.tables.feed import Feed
from dpsketch_beam.tables.gatherer import repeats_would_cancel_error
from dpsketch_beam.tables.grouping import warn_if_listed_as_another_type
from dpsketch_beam.tables.part import Part
from dpsketch_beam.transforms.combiners import checked_raw, checked_template
from dpsketch_beam.transforms.steps.counters import count, counted
from dpsketch_beam.transforms.steps.gather import Job, Outbox
from dpsketch_beam.transforms.steps.inputs import input_layout
from dpsketch_beam.transforms.steps.lineage import Lineage, lineage_of, tagged
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.release import open_parts, release_parts
from dpsketch_beam.transforms.steps.schedule import Keyed, Schedule, check_fires_once
from dpsketch_beam.transforms.steps.windows import (
    Instant,
    check_nested,
    check_uncut,
    layout_in,
    span_between,
    stamped_bounds,
    with_windowing,
)

_POOLED_SKETCHES = 1000


class _ReleaseSketches(beam.PTransform):
    _measure: ClassVar[Measure]

    def __init__(
        self,
        epsilon: float | None = None,
        delta: float | None = None,
        *,
        budget: Share | None = None,
        protect: str | None = None,
        noise: str | None = None,
        keys: Iterable[Any] | None = None,
        start: Instant | None = None,
        end: Instant | None = None,
        window: Any = None,
        every: str | None = None,
        rollup: bool = False,
        assume_keys_per_id: int | None = None,
        max_releases: int | None = None,
        sketch: RawSketch | None = None,
        disjoint: bool = False,
        allow_missing: bool = False,
        **publishing: Any,
    ) -> None:
        super().__init__()
        if publishing and self._measure is not Measure.SKETCH:
            raise TypeError(f"unexpected keyword argument {next(iter(publishing))!r}")
        if (window is None) != (every is None):
            raise DpSketchError(
                "window and every together make rolling windows. For others, use WindowInto."
            )
        self._request = Request(
            epsilon,
            delta,
            budget,
            protect,
            noise,
            Listing(None, span_between(start, end)),
            assume_keys_per_id=assume_keys_per_id,
            max_releases=max_releases,
        )
        is_lazy = isinstance(keys, Iterator)
        self._keys = list(keys) if keys is not None and is_lazy else keys
        self._window, self._every, self._rollup = window, every, rollup
        self._template = None if sketch is None else checked_template(sketch)
        self._disjoint, self._publishing = disjoint, publishing
        self._allow_missing = allow_missing

    def display_data(self) -> dict[str, Any]:
        return self._request.settings()

    def expand(self, pcoll: Any) -> Any:
        lineage = lineage_of(pcoll)
        if lineage.published:
            raise DpSketchError("these sketches are already published. Call their estimate().")
        keys = listed_keys(self._keys, lineage.key_columns or (), self._rollup)
        span = self._request.listing.span
        request = dataclasses.replace(self._request, listing=Listing(keys, span))
        own, layout = layout_in(pcoll.windowing.windowfn), self._layout(pcoll)
        built_in = layout_in(lineage.built_in.windowfn) if lineage.built_in else own
        keyed = lineage.keyed
        if keyed is None:
            keyed = keys is not None or bool(
                request.assume_keys_per_id or (request.delta and not request.protects_id)
            )
        if keys is not None and not keyed:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")

        # An early release can hold only sketches of shorter windows that have already ended.
        releases = request.max_releases if built_in != own and not self._every else 1
        if request.max_releases is None:
            check_fires_once(pcoll.windowing.triggerfn)
        schedule = _schedule(pcoll, layout, releases, lineage)
        is_spread = self._rollup or isinstance(layout, Rolling)
        is_one_each = lineage.as_built and not is_spread
        template = merged_template([self._template, lineage.template]) or KorSketch()
        template = lineage.template if is_one_each and lineage.template else template
        may_merge = self._disjoint or not getattr(template, "_repeats_cancel", False)
        if not may_merge and (lineage.is_joined or is_spread):
            raise repeats_would_cancel_error()

        provenance = joined_provenance(each.provenance for each in lineage.made_from)
        enforced = together(lineage.made_from, layout, span)
        if not self._allow_missing and (gaps := enforced.gaps(layout, span)):
            raise missing_error(gaps, "UTC", "allow_missing=True")
        shape = Shape(
            template,
            keyed,
            layout,
            self._measure,
            lineage.key_columns,
            self._rollup,
            is_stream=schedule.is_stream,
            stated_keys_per_id=enforced.keys_per_id,
            is_sampled=enforced.is_sampled,
            releases=schedule.releases,
            publishing=self._publishing,
        )
        job = Job(Feed(make_plan(request, shape), is_one_each, may_merge), schedule)
        template._claim_release()
        # Sliding windows that run past the end hold only the sketches from before it.
        cuts_at_end = built_in != own and own is not None and own.overlap > 1
        to_parts = beam.ParDo(_ToParts(job, own, cuts_at_end)).with_output_types(Keyed)
        parts = with_windowing(pcoll | "ToParts" >> to_parts, schedule.windowing)
        parts = open_parts(parts, job)
        covered = span and span._replace(start=-(2**63)) if cuts_at_end else None
        covered = covered if span or layout is None else enforced.hull
        released = release_parts(parts, job, pcoll.windowing.windowfn, covered)
        if self._measure is Measure.SKETCH:
            columns = None if self._rollup else lineage.key_columns
            lot = Source(layout, enforced.once_published(span), provenance)
            return tagged(
                released, None, lineage.keyed, published=True, key_columns=columns, made_from=(lot,)
            )
        return released

    def _layout(self, pcoll: Any) -> Layout | None:
        span, own = self._request.listing.span, layout_in(pcoll.windowing.windowfn)
        if span and own is None:
            raise DpSketchError("start and end choose windows, and these sketches have none.")
        layout = input_layout(pcoll, self._window, self._every, span, by_time=False)
        if self._every is not None and layout != own:
            if not isinstance(layout, Rolling):
                raise DpSketchError("these windows do not roll. Choose them with WindowInto.")
            if isinstance(own, Unpatterned):
                raise DpSketchError(
                    "these sketches' windows follow no known pattern, so rolling ones could cut "
                    "through them. Build them in fixed or calendar windows."
                )
            check_nested(own, Calendar(layout.pane))
        elif span and layout:
            check_uncut(layout, span)
        return layout


class ReleaseEstimates(_ReleaseSketches):
    """Raw sketches, or (key, sketch) pairs, to one private `Estimate` for each key and window.

    Sketches of one group are merged first; linear ones only with `disjoint=True`, the promise that
    no id is in two. The options are those of `CountDistinct`, less the bounds that need ids.

    `sketch` is an empty one like the input's. It is needed only for sketches that did not come
    from this library's transforms and are not a default `KorSketch`.

    A bound and a range that were enforced while sketching are used here, unless a step of your own
    came between. Time outside such a range is refused, or taken as empty with `allow_missing`.
    """

    _measure = Measure.ESTIMATE


class PublishSketches(_ReleaseSketches):
    """As `ReleaseEstimates`, but gives published sketches.

    Other keyword arguments, such as `scheme`, are those of the sketch's `publish`. With `delta`,
    a fifth of epsilon goes to the threshold, and the guarantee covers both parts.
    """

    _measure = Measure.SKETCH


def _schedule(
    pcoll: Any, layout: Layout | None, releases: int | None, lineage: Lineage
) -> Schedule:
    schedule, built_in = Schedule.of(pcoll, layout, releases), lineage.built_in
    if not schedule.is_stream or built_in is None:
        return schedule
    is_a_sum = lineage.template is not None and lineage.template._origins is not None
    if is_a_sum and built_in.accumulation_mode == trigger.AccumulationMode.ACCUMULATING:
        raise PrivacyError(
            f"accumulating panes repeat their events, and a {type(lineage.template).__name__} "
            "would count them again. Use AccumulationMode.DISCARDING."
        )
    # Sketches come as late as they were built to, though WindowInto resets the lateness.
    lateness = max(schedule.lateness, Duration.of(built_in.allowed_lateness).micros)
    return dataclasses.replace(schedule, lateness=lateness)


class _ToParts(beam.DoFn):
    """`own` is the layout that the input is in."""

    def __init__(self, job: Job, own: Layout | None, cuts_at_end: bool) -> None:
        super().__init__()
        self._job, self._own, self._cuts_at_end = job, own, cuts_at_end

    def start_bundle(self) -> None:
        self._outbox = Outbox(self._job)
        self._pools: dict[int, list[tuple[Group, RawSketch]]] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        time: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        key, sketch = split_key(element)
        checked_raw(sketch)
        if (group := self._group(key, window, time.micros)) is not None:
            first = self._job.schedule.first_release(group.window, time.micros)
            pool = self._pools.setdefault(first, [])
            pool.append((group, sketch))
            if len(pool) >= _POOLED_SKETCHES:
                yield from self._outbox.add(Part.of_sketches(self._pools.pop(first)), first)

    def finish_bundle(self) -> Iterator[Any]:
        for first, pool in self._pools.items():
            yield from self._outbox.add(Part.of_sketches(pool), first)
        yield from self._outbox.flush()

    def _group(self, key: Any, beam_window: Any, micros: int) -> Group | None:
        listing, shape = self._job.plan.listing, self._job.plan.shape
        if key is not NO_KEY:
            if not shape.keyed:
                raise PrivacyError("these sketches have keys. Give delta, or list the public keys.")
            key = canonical_key(key)
            key = (key,) if shape.rollup and len(shape.key_columns or ()) == 1 else key
        window = stamped_bounds(beam_window)
        if self._own and (window := window and self._own.planned(window)) is None:
            with counted() as tally:
                tally.count_unplanned(1)
            return None
        if not listing.has_key(key):
            warn_if_listed_as_another_type(listing, key)
        elif listing.has_window(window) and not (
            self._cuts_at_end and listing.span and micros >= listing.span.end
        ):
            if window and isinstance(shape.layout, Rolling):
                window = shape.layout.pane.window_at(window.start)
            return Group(key, window)
        count("dropped_unlisted", 1)
        return None
