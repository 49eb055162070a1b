"""The releases that the audit tries, each on its worst neighbouring inputs."""

from audit.cases import (
    budgets,
    commands,
    counts,
    gaussian,
    kor,
    projections,
    reports,
    secret_hash,
    shared,
    sketch_releases,
    streams,
    sums,
    whole_id,
)

CASES = [
    *kor.CASES,
    *secret_hash.CASES,
    *projections.CASES,
    *sums.CASES,
    *counts.CASES,
    *gaussian.CASES,
    *shared.CASES,
    *whole_id.CASES,
    *budgets.CASES,
    *streams.CASES,
    *sketch_releases.CASES,
    *commands.CASES,
    *reports.CASES,
]
