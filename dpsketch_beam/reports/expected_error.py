"""How wide a metric's intervals will be, from its plan alone."""

import numpy as np

from dpsketch_beam.privacy.integer_noise import Z_95
from dpsketch_beam.reports.plans import MetricPlan
from dpsketch_beam.reports.report_file import Count
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.sketches.kor.new_cells import new_ids_from_noisy
from dpsketch_beam.sketches.kor.shared_cells import comparison_from_noisy
from dpsketch_beam.sketches.kor.touched_count import estimate_from_noisy, expected_cells

# The ids that a count stands beside, for each of its own.
SEEN_BEFORE_NEW = 10
ACTIVE_FOR_RETAINED = 2


def expected_error(metric: MetricPlan, ids: int) -> float:
    """How far the 95% interval reaches above a count of `ids`, in a usual row."""
    estimate = _usual_estimate(metric, ids)
    return estimate.high - estimate.value


def _usual_estimate(metric: MetricPlan, ids: int) -> Estimate:
    template, budget, tree = metric.plan.shape.template, metric.plan.budget, metric.plan.tree
    assert isinstance(template, KorSketch)
    grid, noise = template._grid, budget.noise
    if metric.metric.count is Count.NEW:
        before = expected_cells(grid, SEEN_BEFORE_NEW * ids)
        new = expected_cells(grid, (SEEN_BEFORE_NEW + 1) * ids) - before
        return new_ids_from_noisy(grid, before, len(metric.steps) // 2, new, budget)
    if metric.metric.count is Count.RETAINED:
        each = expected_cells(grid, ACTIVE_FOR_RETAINED * ids)
        alone = expected_cells(grid, (2 * ACTIVE_FOR_RETAINED - 1) * ids) - each
        cells = np.array([alone, alone, each - alone])
        return comparison_from_noisy(grid, cells, budget).intersection
    variance, reach = noise.variance, noise.reach
    if tree is not None:
        variance *= np.mean([sum(tree.digits(at + 1)) for at in range(tree.horizon)])
        reach = Z_95 * variance**0.5
    return estimate_from_noisy(grid, expected_cells(grid, ids), variance, reach, budget.guarantee)
