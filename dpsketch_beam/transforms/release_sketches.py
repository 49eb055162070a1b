"""Draws the noise for sketches that are already built."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.utils.timestamp import Duration

from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.release.groups import NO_KEY, Group, Listing, check_listed_size, listed_keys
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.release.layout import Calendar, Layout, Rolling, Unpatterned
from dpsketch_beam.release.plan import make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.sketches.base import RawSketch, merged_template
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.cuts import cut_to
from dpsketch_beam.storage.enforced import SketchSource, missing_error, together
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
from dpsketch_beam.transforms.steps.options import Releasing
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.recording import with_record
from dpsketch_beam.transforms.steps.release import open_parts, release_parts
from dpsketch_beam.transforms.steps.schedule import ClosingSchedule, Keyed, check_fires_once
from dpsketch_beam.transforms.steps.windows import (
    check_nested,
    check_uncut,
    layout_in,
    span_between,
    stamped_bounds,
    with_windowing,
)

_POOLED_SKETCHES = 1000


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _ReleaseSketches(Releasing):
    every: str | None = None
    rollup: bool = False
    sketch: RawSketch | None = None
    disjoint: bool = False
    allow_missing: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.window is None) != (self.every is None):
            raise DpSketchError(
                "window and every together make rolling windows. For others, use WindowInto."
            )
        self._request = Request(
            self.epsilon,
            self.delta,
            self.budget,
            self.protect,
            self.noise,
            Listing(None, span_between(self.start, self.end)),
            assume_keys_per_id=self.assume_keys_per_id,
            max_releases=self.max_releases,
        )
        self._template = None if self.sketch is None else checked_template(self.sketch)

    def default_label(self) -> str:
        return type(self).__name__

    def _publishing(self) -> dict[str, Any]:
        return {}

    def display_data(self) -> dict[str, Any]:
        return self._request.settings()

    def expand(self, pcoll: Any) -> Any:
        lineage = lineage_of(pcoll)
        if lineage.published:
            raise DpSketchError("these sketches are already published. Call their estimate().")
        span = self._request.listing.span
        own, layout = layout_in(pcoll.windowing.windowfn), self._layout(pcoll)
        check_listed_size(self.keys, lineage.key_columns or (), layout, span)
        keys = listed_keys(self.keys, lineage.key_columns or (), self.rollup)
        request = dataclasses.replace(self._request, listing=Listing(keys, span))
        built_in = layout_in(lineage.built_in.windowfn) if lineage.built_in else own
        keyed = lineage.keyed
        if keyed is None:
            keyed = keys is not None or bool(
                request.assume_keys_per_id or (request.delta and not request.protects_id)
            )
        if keys is not None and not keyed:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")

        # An early release can hold only sketches of shorter windows that have already ended.
        releases = request.max_releases if built_in != own and not self.every else 1
        if request.max_releases is None:
            check_fires_once(pcoll.windowing.triggerfn)
        schedule = _schedule(pcoll, layout, releases, lineage)
        is_spread = self.rollup or isinstance(layout, Rolling)
        is_one_each = lineage.as_built and not is_spread
        template = merged_template([self._template, lineage.template]) or KorSketch()
        template = lineage.template if is_one_each and lineage.template else template
        may_merge = self.disjoint or not getattr(template, "_repeats_cancel", False)
        if not may_merge and (lineage.is_joined or is_spread):
            raise repeats_would_cancel_error()

        provenance = joined_provenance(each.provenance for each in lineage.made_from)
        cut = cut_to(listed_keys(self.keys, lineage.key_columns or ()), lineage.key_columns)
        enforced = together(lineage.made_from, layout, span, cut)
        where = enforced.filters_and_cut() if keys is None else enforced.where
        if not self.allow_missing and (gaps := enforced.gaps(layout, span)):
            raise missing_error(gaps, "UTC", "allow_missing=True")
        shape = Shape(
            template,
            keyed,
            layout,
            self._measure,
            lineage.key_columns,
            self.rollup,
            is_stream=schedule.is_stream,
            stated_keys_per_id=enforced.keys_per_id,
            is_sampled=enforced.is_sampled,
            releases=schedule.releases,
            is_drawn_at_once=not schedule.is_stream,
            publishing=self._publishing(),
        )
        job = Job(Feed(make_plan(request, shape), is_one_each, may_merge), schedule)
        job = with_record(job, pcoll.pipeline, self.record, {"where": where or None})
        # A record that has this grant holds the secret key's one release, or is to hold it.
        if not (job.record and job.record.find_grant()):
            template._claim_release()
        # Sliding windows that run past the end hold only the sketches from before it.
        cuts_at_end = built_in != own and own is not None and own.overlap > 1
        to_parts = beam.ParDo(_ToParts(job, own, cuts_at_end)).with_output_types(Keyed)
        parts = with_windowing(pcoll | "ToParts" >> to_parts, schedule.windowing)
        parts = open_parts(parts, job)
        covered = span and span._replace(start=-(2**63)) if cuts_at_end else None
        covered = covered if span or layout is None else enforced.hull
        released = release_parts(parts, job, pcoll.windowing.windowfn, covered, where)
        if self._measure is Measure.SKETCH:
            columns = None if self.rollup else lineage.key_columns
            enforced = enforced if keyed else enforced.without_keys()
            lot = SketchSource(layout, enforced.once_published(span), provenance)
            return tagged(
                released, None, lineage.keyed, published=True, key_columns=columns, made_from=(lot,)
            )
        return released

    def _layout(self, pcoll: Any) -> Layout | None:
        span, own = self._request.listing.span, layout_in(pcoll.windowing.windowfn)
        if span and own is None:
            raise DpSketchError("start and end choose windows, and these sketches have none.")
        layout = input_layout(pcoll, self.window, self.every, span, by_time=False)
        if self.every is not None and layout != own:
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


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class ReleaseEstimates(_ReleaseSketches):
    """Takes raw sketches or (key, sketch) pairs, and gives an `Estimate` for each key and window.

    Sketches of one group are merged first; linear ones only with `disjoint=True`, the promise that
    no id is in two. The options are those of `CountDistinct`, less the bounds that need ids.

    `sketch` is an empty one like the input's. It is needed only for sketches that did not come
    from this library's transforms and are not a default `KorSketch`.

    A bound and a range that were enforced while sketching are used here, unless a step of your own
    came between. Time outside such a range is refused, or taken as empty with `allow_missing`.
    """

    _measure = Measure.ESTIMATE


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class PublishSketches(_ReleaseSketches):
    """Works as `ReleaseEstimates` does, but gives published sketches.

    With `delta`, a fifth of epsilon goes to the threshold, and the guarantee covers both parts.
    The last four options are those of a sketch's `publish`: `scheme` for KOR, `size_share` and
    `size_noise` for linear KOR, and `noise_delta`, which is SJLT's `delta`.
    """

    _measure = Measure.SKETCH

    scheme: str | None = None
    size_share: float | None = None
    size_noise: str | None = None
    noise_delta: float | None = None

    def _publishing(self) -> dict[str, Any]:
        names = ("scheme", "size_share", "size_noise", "noise_delta")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def _schedule(
    pcoll: Any, layout: Layout | None, releases: int | None, lineage: Lineage
) -> ClosingSchedule:
    schedule, built_in = ClosingSchedule.of(pcoll, layout, releases), lineage.built_in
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
