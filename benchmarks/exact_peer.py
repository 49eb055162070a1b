"""PipelineDP, which counts exactly before its noise, at the guarantee of the `whole_id` part."""

import gc
from collections.abc import Hashable, Sequence
from typing import Any

import pipeline_dp
from pipeline_dp import dp_computations

EPSILON, DELTA = 1.0, 1e-6
LAPLACE, GAUSSIAN = pipeline_dp.NoiseKind.LAPLACE, pipeline_dp.NoiseKind.GAUSSIAN
MOST_OF_ITS_ERROR = {36: 0.65, 365: 0.58, 1095: 0.58}
"""Shared noise is held to this share of its error, for an id in this many groups."""


def least_noise(groups: int) -> tuple[float, Any]:
    """(The standard deviation, the kind) of its better noise for an id in this many groups."""
    mechanisms = (
        dp_computations.LaplaceMechanism.create_from_epsilon(EPSILON, groups),
        dp_computations.GaussianMechanism.create_from_epsilon_delta(EPSILON, DELTA, groups**0.5),
    )
    best = min(mechanisms, key=lambda mechanism: mechanism.std)
    return best.std, best.noise_kind


def keys_shown(sizes: Sequence[int], bound: int, kind: Any) -> int:
    """By its thresholding alone, of keys with these numbers of ids."""
    strategies = pipeline_dp.PartitionSelectionStrategy
    strategy = (
        strategies.GAUSSIAN_THRESHOLDING if kind == GAUSSIAN else strategies.LAPLACE_THRESHOLDING
    )
    mechanism = dp_computations.ThresholdingMechanism(EPSILON, DELTA, strategy, bound, None)
    return sum(mechanism.noised_value_if_should_keep(size) is not None for size in sizes)


def counts(
    pairs: Sequence[tuple[Hashable, Hashable]],
    bound: int,
    kind: Any,
    listed: Sequence[Hashable] | None = None,
) -> dict[Hashable, float]:
    """A whole job on (group, id) pairs. Without a list, groups must pass its threshold."""
    accountant = pipeline_dp.NaiveBudgetAccountant(EPSILON, DELTA)
    settings = pipeline_dp.AggregateParams(
        metrics=[pipeline_dp.Metrics.PRIVACY_ID_COUNT],
        noise_kind=kind,
        max_partitions_contributed=bound,
        max_contributions_per_partition=1,
        post_aggregation_thresholding=listed is None,
    )
    fields = pipeline_dp.DataExtractors(
        partition_extractor=lambda pair: pair[0],
        privacy_id_extractor=lambda pair: pair[1],
        value_extractor=lambda _: 0,
    )
    engine = pipeline_dp.DPEngine(accountant, pipeline_dp.LocalBackend())
    found = engine.aggregate(pairs, settings, fields, listed)
    accountant.compute_budgets()
    gc.disable()  # Collections would take most of the time, and this job is not timed.
    try:
        return {group: metrics.privacy_id_count for group, metrics in found}
    finally:
        gc.enable()
