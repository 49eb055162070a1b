"""What a dry run shows: each metric's rows, share and error, from the plan alone."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dpsketch_beam.metrics.kind import Counter, Kind, RowBlock
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.metrics.uncertain import Uncertain
from dpsketch_beam.privacy.integer_noise import Z_95
from dpsketch_beam.privacy.shared_noise import SharedNoise
from dpsketch_beam.reports.edits import take_edits
from dpsketch_beam.reports.grants import noise_of
from dpsketch_beam.reports.groups import listed_groups
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.sources import Sources
from dpsketch_beam.reports.state import Grant, Term
from dpsketch_beam.reports.terms import begin_term, fraction_of
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.grid import KorGrid


class Forecast(NamedTuple):
    kind: Kind
    rows: int | None
    """It has this many in the term. That is unknown if its keys are not listed."""
    fraction: float
    errors: list[float]
    """The 95% interval reaches this far above a count of each size."""
    rate_errors: list[float]
    """These are the errors of the metric's rate, in points, if it has one."""
    threshold: float | None


def plan_ahead(schedule: Schedule) -> list[str]:
    """Does to the state what the next run will. It may list event files, and reads none."""
    sources = Sources(schedule.report, schedule.index, schedule.next_day - DAY, ())
    sources.refill(schedule.first_days_needed())
    notices = take_edits(schedule)
    if schedule.needs_term and not schedule.has_ended:
        notices += begin_term(schedule)
    return notices


def forecasts(schedule: Schedule, sizes: Sequence[int]) -> Iterator[Forecast]:
    """A metric with no window in the term is left out."""
    report, term, kinds = schedule.report, schedule.state.term, schedule.running()
    assert term is not None
    grid = KorSketch(report.buckets)._grid
    for kind in (kinds[each.name] for each in report.metrics if each.name in kinds):
        metric, windows = kind.metric, kind.windows(term.span)
        if not windows:
            continue
        usual = (_Usual(grid, term, kind, windows[-1], size) for size in sizes)
        blocks = [kind.rows(windows[-1], counts) for counts in usual]
        groups = len(listed_groups(metric.by, metric.rollup, term.keys)) if metric.is_listed else 0
        grants = [each for at, _ in kind.weights() for each in term.grants.get(at.name, ())]
        is_ratio = metric.of is not None
        yield Forecast(
            kind,
            groups * kind.rows_of_a_group(windows) or None,
            fraction_of(report, kind, term.rules.reserve),
            [] if is_ratio else [_widest(each, "estimate", "high") for each in blocks],
            [
                100 * _widest(each, *(("estimate", "high") if is_ratio else ("rate", "rate_high")))
                for each in blocks
                if is_ratio or "rate" in each[0].columns
            ],
            max((each.threshold for each in grants if each.threshold), default=None),
        )


def has_shared_noise(term: Term) -> bool:
    return any(grant.common for grants in term.grants.values() for grant in grants)


@dataclasses.dataclass(frozen=True)
class _Usual:
    """Stands for the draws, with counts that have the usual size and the planned noise."""

    grid: KorGrid
    term: Term
    kind: Kind
    window: Span
    ids: float

    def get(self, counter: Counter, label: str) -> Uncertain:
        grants = self.term.grants.get(counter.name)
        own, common = _reaches(grants[-1]) if grants else (0.0, 0.0)
        errors = {(counter, label): own, (counter, counter.pool_of(label)): common}
        active = self.ids * self.kind.usual_active_for(counter)
        value = counter.usual_cells(self.grid, active, label, self.window)
        return Uncertain(np.array([value]), {at: np.array([each]) for at, each in errors.items()})


def _reaches(grant: Grant) -> tuple[float, float]:
    noise = noise_of(grant)
    if isinstance(noise, SharedNoise):
        return noise.reaches
    if tree := grant.tree:
        nodes = np.mean([sum(tree.digits(at + 1)) for at in range(tree.horizon)])
        return Z_95 * float(noise.variance * nodes) ** 0.5, 0.0
    return noise.reach, 0.0


def _widest(blocks: list[RowBlock], middle: str, high: str) -> float:
    reaches = [float(each.columns[high][0] - each.columns[middle][0]) for each in blocks]
    return max(math.inf if math.isnan(each) else each for each in reaches)
