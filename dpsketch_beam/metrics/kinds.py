"""The kinds of count, by the words that a report file has for them."""

from collections.abc import Iterable

from dpsketch_beam.metrics.active import Active
from dpsketch_beam.metrics.cohorts import Cohorts
from dpsketch_beam.metrics.kind import Kind
from dpsketch_beam.metrics.lifecycle import Lifecycle
from dpsketch_beam.metrics.metric import Metric
from dpsketch_beam.metrics.new import New
from dpsketch_beam.metrics.ratio import Ratio
from dpsketch_beam.metrics.retained import Retained
from dpsketch_beam.metrics.timeline import Timeline
from dpsketch_beam.metrics.total import Total

KINDS: dict[str, type[Kind]] = {
    "active": Active,
    "new": New,
    "total": Total,
    "retained": Retained,
    "lifecycle": Lifecycle,
    "cohorts": Cohorts,
    "ratio": Ratio,
}


def kinds_of(metrics: Iterable[Metric], timeline: Timeline) -> dict[str, Kind]:
    """Ratios come last, as they read the others' counts. One that lacks a side is left out."""
    metrics = list(metrics)
    kinds = {each.name: KINDS[each.count](each, timeline) for each in metrics if not each.of}
    return kinds | {
        each.name: Ratio(each, timeline, kinds[each.of], kinds[each.to])
        for each in metrics
        if each.of in kinds and each.to in kinds
    }
