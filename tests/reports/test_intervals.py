"""The intervals of the kinds that are derived from several counts, against exact sets."""

import numpy as np

from benchmarks.populations import made_up
from benchmarks.report_trials import Trial

KEYS = 600
METRICS = ["active", "marked", "among", "retained", "lifecycle", "cohorts", "ratio of a subset"]


def test_intervals_hold_the_exact_values_and_are_not_needlessly_wide():
    """The keys err independently, and one row of each kind is taken from each.

    If at least 94% are held, fewer than 519 of 600 are with a chance of 6e-12. If intervals of 0.4
    times the width hold at most 72% (57% is ideal), they hold over 500 with a chance of 3e-11. So
    the flake rate for all 13 kinds is below 1e-9.
    """
    trial = Trial(made_up(900, months=3), KEYS, metrics=METRICS, epsilon=4, buckets=512)
    rows = trial.rows().query("window == 2").drop_duplicates(["name", "copy"])
    assert rows["name"].nunique() == 13
    for name, own in rows.groupby("name"):
        error = own["exact"] - own["value"]
        reach = np.where(error > 0, own["high"] - own["value"], own["value"] - own["low"])
        assert len(own) == KEYS
        assert own["exact"].between(own["low"], own["high"]).sum() >= 519, name
        assert (error.abs() <= 0.4 * reach).sum() <= 500, name
