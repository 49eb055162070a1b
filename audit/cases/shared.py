"""Shared noise, seen through the two sums that its two parts protect.

The common draw hides an id that is in every row from the sum of the rows. It cancels in a contrast
of one half of the rows with the other, so there the rows' own draws must hide the id.
"""

import numpy as np
import pyarrow as pa

from audit.case import Case, Draw, Sample
from audit.cases.gaussian import LOOSE
from dpsketch_beam import Estimate
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Grid
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Request, Shape
from dpsketch_beam.tables.grouping import Columns
from dpsketch_beam.tables.in_process import release_tables

ROWS, _SECOND = 16, 10**6


def _weighted_sum(weights: list[int]) -> Draw:
    """The id is in the rows of weight 1. Each trial has a key, and so a common draw, of its own."""

    def draw(trials: int) -> Sample:
        listing = Listing(tuple(range(2 * trials)), Window(0, ROWS * _SECOND))
        request = Request(*LOOSE, None, "id", "shared", listing, assume_keys_per_id=1)
        layout = Grid(_SECOND, _SECOND)
        shape = Shape(counting_template(), True, layout, has_ids=True, is_drawn_at_once=True)
        seconds = np.flatnonzero(np.array(weights) > 0)
        keys = np.repeat(np.arange(trials), len(seconds))
        times = pa.array(np.tile(seconds, trials) * _SECOND, pa.timestamp("us", "UTC"))
        table = pa.table({"key": keys, "id": keys, "time": times})
        columns = Columns("id", ("key",), "time")
        released, _ = release_tables(make_plan(request, shape), columns, [table])
        scores = np.zeros(2 * trials)
        for (key, window), estimate in released:
            assert window is not None
            scores[key] += weights[window.start // _SECOND] * _cells(estimate)
        guarantees = {released[0][1].guarantee, released[-1][1].guarantee}
        return Sample(scores[:trials].tolist(), scores[trials:].tolist(), guarantees)

    return draw


def _cells(estimate: Estimate) -> float:
    """A few ids seldom share a cell of so large a sketch, so this gives the noisy count back."""
    return round(2 * (estimate.unclamped or estimate.value)) / 2


# Each cut lies at about 0.7 of the id's shift, between two values that a score can take.
SUM = Case("shared, the sum of the rows", _weighted_sum([1] * ROWS), 10_000, cuts=(11.25,))
CONTRAST = Case(
    "shared, half of the rows less the others",
    _weighted_sum([1, -1] * (ROWS // 2)),
    10_000,
    cuts=(5.75,),
)
CASES = [SUM, CONTRAST]
