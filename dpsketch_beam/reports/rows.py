"""Result rows, made from the record's figures and the labels in the report file."""

import json
from collections.abc import Iterator
from datetime import date

from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Group
from dpsketch_beam.reports.plans import MetricPlan, ReportPlan
from dpsketch_beam.reports.record import Figures, Record
from dpsketch_beam.reports.report_file import Count
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.storage.results import Row, RowLabels, clipped, rounded

_FIGURES = ("estimate", "low", "high")


def figures_of(estimate: Estimate) -> Figures:
    numbers = [rounded(each) for each in (estimate.value, estimate.low, estimate.high)]
    return json.dumps(numbers, separators=(",", ":"))[1:-1]


class Rows:
    def __init__(self, plan: ReportPlan, record: Record) -> None:
        self._plan, self._record = plan, record
        self._blank = Estimate(0, 0, 0, 0, plan.guarantee)
        self._labels = {
            each.metric.name: RowLabels.of(each.plan, plan.days.span) for each in plan.metrics
        }

    def after(self, day: date) -> Iterator[Row]:
        """Those that came due later, by day and then by metric, however the nights fell."""
        steps = [
            (metric.steps[step].due, order, step)
            for order, metric in enumerate(self._plan.metrics)
            for step in range(self._record.released(metric.metric.name))
            if metric.steps[step].due > day
        ]
        for _, order, step in sorted(steps):
            yield from self.of_step(self._plan.metrics[order], step)

    def of_step(self, metric: MetricPlan, step: int, most: int | None = None) -> Iterator[Row]:
        """Of its first keys, if there is a `most`."""
        plan, name, window = self._plan, metric.metric.name, self._window(metric, step)
        extra = {
            "title": plan.report.title,
            "metric": name,
            "metric_order": plan.report.metrics.index(metric.metric) + 1,
            "count": str(metric.metric.count),
            "sampled": bool(metric.breakdown.keys_a_day) or None,
        }
        for key, figures in zip(metric.keys[:most], self._record.figures(name, step), strict=False):
            row = self._labels[name].row(Group(key, window), self._blank, **extra)
            yield row | dict(zip(_FIGURES, json.loads(f"[{figures}]"), strict=True))

    def _window(self, metric: MetricPlan, step: int) -> Window | None:
        window, span = metric.steps[step].window, self._plan.days.span
        is_total = metric.metric.count is Count.TOTAL
        return clipped(Window(span.start, window.end), span) if is_total else window
