"""A report's plans: one for each metric, all under one `Budget`. They come from the file alone."""

import dataclasses
import functools
import hashlib
import json
import math
import re
from datetime import date
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.budget import Share
from dpsketch_beam.privacy.guarantee import Guarantee, make_guarantee
from dpsketch_beam.release.budget import Budget
from dpsketch_beam.release.groups import NO_KEY, Group, Listing, listed_keys
from dpsketch_beam.release.layout import Calendar, Layout, Rolling
from dpsketch_beam.release.plan import Plan, make_plan
from dpsketch_beam.release.request import Measure, Request, Shape
from dpsketch_beam.reports.days import Days
from dpsketch_beam.reports.fields import naming
from dpsketch_beam.reports.report_file import Count, Metric, Report
from dpsketch_beam.sketches.kor import KorSketch

_MEASURES = {
    Count.ACTIVE: Measure.ESTIMATE,
    Count.NEW: Measure.NEW,
    Count.TOTAL: Measure.TOTAL,
    Count.RETAINED: Measure.OVERLAP,
}


@dataclasses.dataclass(frozen=True)
class Breakdown:
    """One way in which each day is sketched. Metrics with the same `by` and bound share it.

    Each has sketches of its own, so a metric counts an id whatever its other columns hold.
    """

    by: tuple[str, ...]
    keys_a_day: int | None
    """The bound to enforce on each id."""
    keys: tuple[Any, ...] | None = dataclasses.field(compare=False)

    @functools.cached_property
    def name(self) -> str:
        """Of its folder."""
        words = ["by", *self.by] if self.by else ["all"]
        if not all(re.fullmatch(r"[a-z0-9_]{1,40}", word) for word in words) or len(words) > 5:
            words = ["by", hashlib.blake2b(json.dumps(self.by).encode(), digest_size=8).hexdigest()]
        return "-".join(words) + ".bounded" * bool(self.keys_a_day)


@dataclasses.dataclass(frozen=True)
class Step:
    """One window of a metric, for all of its keys."""

    window: Window
    due: date
    """Its last day."""
    before: Window | None
    """For a retained count, the window that it is compared with."""


@dataclasses.dataclass(frozen=True)
class MetricPlan:
    metric: Metric
    plan: Plan
    breakdown: Breakdown
    steps: tuple[Step, ...]

    @property
    def is_series(self) -> bool:
        return self.plan.shape.measure.is_series

    @functools.cached_property
    def keys(self) -> list[Any]:
        """With their subtotals, in the order of a step's rows."""
        return sorted(self.plan.listed_keys(), key=lambda key: Group(key).order())

    def keys_holding(self, stored: Any) -> list[Any]:
        """The plan's keys that a day's sketch with this key is merged into."""
        by = self.metric.by
        if not self.metric.rollup:
            return [stored if by else NO_KEY]
        whole = stored if len(by) > 1 else (stored,)
        return [whole[:length] for length in range(len(by) + 1)]


@dataclasses.dataclass(frozen=True)
class ReportPlan:
    report: Report
    days: Days
    template: KorSketch
    budget: Budget
    metrics: tuple[MetricPlan, ...]
    guarantee: Guarantee
    """Of all the rows of all the metrics together."""

    @property
    def breakdowns(self) -> list[Breakdown]:
        return list(dict.fromkeys(each.breakdown for each in self.metrics))


def plan_report(report: Report) -> ReportPlan:
    privacy = report.privacy
    days = Days(privacy.start, privacy.end, report.events.reading.timezone)
    budget, template = Budget(privacy.epsilon, privacy.delta), KorSketch(report.buckets)
    largest = max(metric.share for metric in report.metrics)
    whole = math.fsum(metric.share / largest for metric in report.metrics)
    metrics = []
    for metric in report.metrics:
        with naming(metric.field("share")):
            share = budget.share(metric.share / largest / whole)
        metrics.append(_plan_metric(report, metric, days, template, share))
    return ReportPlan(report, days, template, budget, tuple(metrics), _guarantee(report, metrics))


def _plan_metric(
    report: Report, metric: Metric, days: Days, template: KorSketch, share: Share
) -> MetricPlan:
    layout, span, steps = _schedule(metric, days)
    values = {column: report.keys[column] for column in metric.by} or None
    with naming(metric.field("by")):
        keys, measure = listed_keys(values, metric.by), _MEASURES[metric.count]
    stated = _keys_in_a_step(report.privacy.max_keys_per_id, steps, days, measure)
    if keys is None or (stated is not None and stated >= len(keys)):
        stated = None  # A bound that would not lower the noise is not enforced: it only drops ids.
    request = Request(
        budget=share,
        listing=Listing(listed_keys(values, metric.by, metric.rollup), span),
        assume_keys_per_id=report.privacy.assume_keys_per_id,
    )
    shape = Shape(
        template,
        bool(metric.by),
        layout,
        measure,
        metric.by,
        metric.rollup,
        is_stored=True,
        stated_keys_per_id=stated,
    )
    breakdown = Breakdown(metric.by, report.privacy.max_keys_per_id if stated else None, keys)
    with naming(f'metric "{metric.name}"'):
        return MetricPlan(metric, make_plan(request, shape), breakdown, steps)


def _keys_in_a_step(
    keys_a_day: int | None, steps: tuple[Step, ...], days: Days, measure: Measure
) -> int | None:
    """The most keys that one id has in what a step reads, as it may have others on each day.

    A series has no such bound. It remembers every version of each day that it has read, and an id
    may keep other keys when its day is sketched again.
    """
    if keys_a_day is None or measure.is_series:
        return None
    read = (Window((step.before or step.window).start, step.window.end) for step in steps)
    return keys_a_day * max(len(days.within(each)) for each in read)


def _schedule(metric: Metric, days: Days) -> tuple[Layout, Window, tuple[Step, ...]]:
    """(The layout, the span in which it lists just the steps' windows, the steps)."""
    span, size = days.span, metric.window
    too_long = DpSketchError(
        f"{metric.field('window')} is {size}, and no whole one lies between privacy.start and "
        "privacy.end. Shorten it, or widen those."
    )
    if size.unit != "mo" and size.length // days.period.length > len(days.dates):
        raise too_long
    with naming(metric.field("every")):
        layout: Layout = Rolling(size, metric.every, span) if metric.every else Calendar(size)
    windows = layout.windows_in(span)
    if metric.count is not Count.RETAINED:
        if not any(_is_inside(each, span) for each in windows):
            raise too_long
        return layout, span, tuple(Step(each, days.last_of(each), None) for each in windows)

    # Every whole window of this size, so that one ends wherever a released one starts.
    if isinstance(layout, Rolling):
        earlier = Rolling(size, layout.pane, span).windows
    else:
        earlier = windows = [each for each in windows if _is_inside(each, span)]
    ending_at = {each.end: each for each in earlier}
    steps = tuple(
        Step(each, days.last_of(each), ending_at[each.start])
        for each in windows
        if each.start in ending_at
    )
    if not steps:
        raise DpSketchError(
            f"{metric.field('window')} is {size}, and a retained count needs two whole ones "
            "between privacy.start and privacy.end. Shorten it, or widen those."
        )
    span = Window(steps[0].window.start, steps[-1].window.end)
    return Rolling(size, metric.every, span) if metric.every else layout, span, steps


def _is_inside(window: Window, span: Window) -> bool:
    return span.start <= window.start and window.end <= span.end


def _guarantee(report: Report, metrics: list[MetricPlan]) -> Guarantee:
    privacy = report.privacy
    last = date.fromordinal(privacy.end.toordinal() - 1)
    notes = [f"That covers every row of this report together, from {privacy.start} to {last}."]
    if any(each.breakdown.keys_a_day for each in metrics):
        notes.append(
            f"In rows marked as sampled, an id counts in at most {_keys(privacy.max_keys_per_id)} "
            "a day, and the interval is for the ids that were kept."
        )
    # An id has no more keys over some of the columns than it has over all of them.
    relying = (each.metric.by for each in metrics if each.plan.reach.assumptions)
    columns = sorted({column for by in relying for column in by})
    kind = "a value" if len(columns) == 1 else "a combination"
    assumption = (
        f"no id has more than {_keys(privacy.assume_keys_per_id)} ({kind} of "
        f"{' and '.join(columns)}) in all of that time"
    )
    return make_guarantee(
        privacy.epsilon, privacy.delta, notes=notes, assumptions=[assumption] * bool(columns)
    )


def _keys(count: int | None) -> str:
    return f"{count or 0:,} key{'s' * (count != 1)}"
