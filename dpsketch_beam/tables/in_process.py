"""Runs the steps of `feed` over Arrow tables in this process, where no shuffle is needed."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

from dpsketch_beam.release.auto_bounds import Census
from dpsketch_beam.release.gate import Gate, Released
from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.tables.batch_pool import BatchPool
from dpsketch_beam.tables.feed import Feed, Hasher
from dpsketch_beam.tables.grouping import Columns, Grouping, Rows
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.sampling import IdHash, IdRows
from dpsketch_beam.tables.sketcher import ids_must_meet, kept_of_shard, sketches_of
from dpsketch_beam.tables.tally import Tally

_SHARDS = 16
_PARTS_BEFORE_TIDYING = 32
# A larger pool only saves work where it drops repeats, or where groups are many, and then it grows.
_UNSAMPLED_ROWS_AT_ONCE = 2**18
_UNBOUNDED = Bounds()


def release_tables(
    plan: Plan, columns: Columns, tables: Iterable[Any], weight: str | None = None
) -> tuple[list[Released], Tally]:
    """Releases the rows of Arrow tables or record batches, and tallies what was left out.

    A `weight` column must be among `columns.others`. With bounds, each distinct pair of an id and
    a group is held in memory.
    """
    template, feed, tally = plan.shape.template, Feed(plan), Tally()
    assert isinstance(template, IdSketch)
    grouping = Grouping(columns, plan.shape.layout, plan.listing, plan.shape.rollup)
    if not feed.samples:
        grouping = dataclasses.replace(grouping, rows_at_once=_UNSAMPLED_ROWS_AT_ONCE)
    rows = _rows(grouping, tables, tally)
    if feed.samples:
        shards = _shards(template, columns.id, weight, rows)
        if plan.candidates:
            censuses = (each for shard in shards for each in feed.census(shard))
            plan = plan.with_bounds(*plan.draw_bounds(Census.of_all(plan.candidates, censuses)))
            feed = Feed(plan)
        parts = (part for shard in shards for part in feed.sampled(shard, tally))
    else:
        hasher = Hasher(template, columns.id, weight)
        parts = (part for each in rows for part in hasher.parts(each))
    readings = feed.all_readings(spread for part in parts for spread in feed.spread(part))
    plan.claim_run()
    return Gate(plan, lambda _: tally.count_unplanned(1)).release(readings), tally


def sketch_tables(
    template: IdSketch,
    grouping: Grouping,
    tables: Iterable[Any],
    weight: str | None = None,
    bounds: Bounds = _UNBOUNDED,
) -> tuple[Iterator[tuple[Group, Any]], Tally]:
    """Reads every row, and gives each group's raw sketch, in no order, and what was left out."""
    tally, id_column = Tally(), grouping.columns.id
    rows = _rows(grouping, tables, tally)
    if ids_must_meet(template, bounds):
        shards = _shards(template, id_column, weight, rows)
        parts = (kept_of_shard(shard, bounds, tally) for shard in shards)
    else:
        hasher = Hasher(template, id_column, weight)
        parts = (part for each in rows for part in hasher.parts(each))
    return sketches_of(template, parts), tally


def _rows(grouping: Grouping, tables: Iterable[Any], tally: Tally) -> Iterator[Rows]:
    pool = BatchPool(grouping)
    for table in tables:
        yield from pool.add(table, tally)
    yield from pool.drain(tally)


def _shards(
    template: IdSketch, id_column: str, weight: str | None, rows: Iterable[Rows]
) -> list[list[Part]]:
    hasher = Hasher(template, id_column, weight, IdHash.for_run(is_stream=False), _SHARDS)
    shards: dict[int, list[Part]] = collections.defaultdict(list)
    for each in rows:
        for shard, part in hasher.sharded(each):
            (held := shards[shard]).append(part)
            # Waiting until the new parts outweigh the tidied one keeps the work linear.
            is_due = not len(held) % _PARTS_BEFORE_TIDYING
            if is_due and sum(len(new.rows) for new in held[1:]) >= len(held[0].rows):
                held[:] = [IdRows.of(held).part()]
    return list(shards.values())
