"""Two releases that each take half of one `Budget`, observed together."""

from typing import Any

import apache_beam as beam

import dpsketch_beam as dps
from audit.beam_trials import Build, alone_in, in_one_pipeline, positives
from audit.case import Case, Draw, one_by_one
from audit.cases.counts import EPSILON
from audit.cases.gaussian import SHARP
from audit.chances import any_shows, at_least, gaussian_step
from audit.observer import VICTIM, small_kor, victims_bit
from dpsketch_beam.transforms import BuildSketch, CountDistinct, ReleaseEstimates

_SKETCHES = {False: small_kor(), True: small_kor(VICTIM)}
_LAPLACE = any_shows(EPSILON / 2, counted=2, groups=2)
# A budget keeps a tenth of its delta for thresholds.
_GAUSSIAN = at_least(1, 2, gaussian_step(SHARP[0], 0.9 * SHARP[1], groups=2))


def _transforms(epsilon: float, delta: float | None = None) -> Build:
    def build(tables: Any, keys: range) -> Any:
        budget = dps.Budget(epsilon, delta)
        public: dict[str, Any] = {"keys": keys, "assume_keys_per_id": 1}
        counted = tables | CountDistinct.FromBatches(
            budget=budget.share(0.5), id="id", key="key", sketch=small_kor(), **public
        )
        sketches = tables | BuildSketch.FromBatches(small_kor(), id="id", key="key")
        estimated = sketches | ReleaseEstimates(budget=budget.share(0.5), **public)
        return (counted, estimated) | beam.Flatten()

    return build


def _two_estimates(epsilon: float, delta: float) -> Draw:
    def release(present: bool) -> tuple[float, dps.Guarantee]:
        budget = dps.Budget(epsilon, delta)
        both = [_SKETCHES[present].private_estimate(budget=budget.share(0.5)) for _ in range(2)]
        return positives(both), both[0].guarantee

    return one_by_one(release)


def _estimate_and_sketch(present: bool) -> tuple[float, dps.Guarantee]:
    budget, sketch = dps.Budget(EPSILON), _SKETCHES[present]
    estimate = sketch.private_estimate(budget=budget.share(0.5))
    published = sketch.publish(scheme="symmetric", budget=budget.share(0.5))
    return positives([estimate]) + victims_bit(published), published.guarantee


CASES = [
    Case(
        "Budget, two transforms, Laplace",
        in_one_pipeline(alone_in(1, 1), _transforms(EPSILON), positives),
        800,
        _LAPLACE,
        guarantees=2,  # The later share also names the earlier one's assumption.
    ),
    Case(
        "Budget, two transforms, Gaussian",
        in_one_pipeline(alone_in(1, 1), _transforms(*SHARP), positives),
        1000,
        _GAUSSIAN,
        guarantees=2,
    ),
    Case("Budget, an estimate and a sketch", one_by_one(_estimate_and_sketch), 800, _LAPLACE),
    Case("Budget, two estimates, Gaussian", _two_estimates(*SHARP), 1000, _GAUSSIAN),
]
