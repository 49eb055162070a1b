"""One epsilon for an id in several groups: listed, promised, rolling, subtotalled or chosen."""

import dataclasses
import re
from typing import Any
from unittest import mock

import pyarrow as pa

import dpsketch_beam as dps
from audit.beam_trials import Build, alone_in, in_one_pipeline, positives, second_by_second
from audit.case import Case, Draw, Sample, one_by_one
from audit.cases.counts import EPSILON, from_batches, per_key
from audit.chances import any_shows
from audit.observer import small_kor
from dpsketch_beam.privacy.guarantee import SAMPLED
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.plan import counting_template, make_plan
from dpsketch_beam.release.request import Request, Shape
from dpsketch_beam.tables.grouping import Columns
from dpsketch_beam.tables.in_process import release_tables
from dpsketch_beam.transforms import CountDistinct

_IN_TWO_GROUPS = any_shows(EPSILON / 2, counted=2, groups=2)
# With this many others in two keys, one more id tips which bound has the best score.
_OTHERS = 7
_CHOSEN = re.compile(rf" ?An id counts in at most (\d+) keys?\.( {re.escape(SAMPLED)})?")


def _each_second(**options: Any) -> Build:
    count: dict[str, Any] = {
        "id": "id",
        "key": "key",
        "time": "time",
        "window": "1s",
        "sketch": small_kor(),
    }
    return lambda tables, seconds: (
        tables | CountDistinct.FromBatches(EPSILON, start=0, end=seconds.stop, **count, **options)
    )


def _in_two_groups(name: str, draw: Draw) -> Case:
    return Case(name, draw, 800, _IN_TWO_GROUPS)


# One shard makes a release of so few ids several times cheaper.
@mock.patch("dpsketch_beam.tables.in_process._SHARDS", 1)
def _choices(trials: int) -> Sample:
    """A pipeline chooses once, so each trial is a release of its own, in this process."""
    request = Request(EPSILON, listing=Listing((0, 1)), max_keys_per_id="auto")
    plan = make_plan(request, Shape(counting_template(), keyed=True, has_ids=True))
    tables = {
        present: pa.table({"key": [0] * ids + [1] * ids, "id": [*range(ids)] * 2})
        for present, ids in ((False, _OTHERS), (True, _OTHERS + 1))
    }

    def release(present: bool) -> tuple[float, dps.Guarantee]:
        released, _ = release_tables(plan, Columns("id", ("key",)), [tables[present]])
        guarantee = released[0][1].guarantee
        # The bound is a private output, so it moves from the guarantee's words to the score.
        chosen = _CHOSEN.search(guarantee.statement)
        assert chosen is not None
        rest = dataclasses.replace(guarantee, statement=guarantee.statement.replace(chosen[0], ""))
        return int(chosen[1]), rest

    return one_by_one(release)(trials)


CHOICE = Case("auto, the bound that is chosen", _choices, 250, cuts=(2,))
CASES = [
    _in_two_groups(
        "protect id, in 2 listed keys",
        second_by_second(
            alone_in(2, 1), _each_second(protect="id", keys=[0, 1], max_windows_per_id=1), positives
        ),
    ),
    _in_two_groups(
        "protect id, in 2 listed windows",
        in_one_pipeline(
            alone_in(1, 2),
            from_batches(protect="id", window="1s", start=0, end=2, max_keys_per_id=1),
            positives,
        ),
    ),
    _in_two_groups(
        "assume_keys_per_id, in 2 keys",
        in_one_pipeline(alone_in(2, 1), per_key(assume_keys_per_id=2), positives, keys_each=2),
    ),
    _in_two_groups(
        "rolling windows, an event in 2",
        in_one_pipeline(
            lambda trial, present: [(0, 1, trial)] * present,
            from_batches(window="2s", every="1s", start=0, end=3, max_keys_per_id=None),
            positives,
        ),
    ),
    _in_two_groups(
        "rollup, in a key and the total",
        second_by_second(
            alone_in(1, 1),
            _each_second(rollup=True, keys=[0, 1], max_keys_per_id=1),
            lambda estimates: positives(estimates[:2]),
        ),
    ),
    CHOICE,
    # Hundreds of ids are in both windows, so the bound is surely 2. Nine tenths of epsilon is left.
    Case(
        "auto, the counts under its bound",
        in_one_pipeline(
            alone_in(1, 2),
            from_batches(
                window="1s", start=0, end=2, max_keys_per_id=None, max_windows_per_id="auto"
            ),
            positives,
        ),
        900,
        any_shows(0.9 * EPSILON / 2, counted=2, groups=2),
    ),
]
