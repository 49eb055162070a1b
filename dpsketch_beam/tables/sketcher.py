"""Rows to raw sketches, with no plan: nothing is released here."""

from collections.abc import Iterable, Iterator
from typing import Any

from dpsketch_beam.release.groups import Group
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.sketches.id_sketch import IdSketch
from dpsketch_beam.tables.feed import kept_part
from dpsketch_beam.tables.gatherer import Gatherer
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.sampling import IdRows
from dpsketch_beam.tables.tally import Tally


def sketch_gatherer(template: IdSketch) -> Gatherer:
    return Gatherer(template, lambda _: template._empty())


def ids_must_meet(template: IdSketch, bounds: Bounds) -> bool:
    """Tells whether all of an id's rows must meet, to be sampled or to lose their repeats."""
    return bool(bounds) or template._repeats_cancel


def sketches_of(template: IdSketch, parts: Iterable[Part]) -> Iterator[tuple[Group, Any]]:
    gatherer = sketch_gatherer(template)
    for part in parts:
        gatherer.add(part)
    return gatherer.sketches()


def kept_of_shard(shard: Iterable[Part], bounds: Bounds, tally: Tally) -> Part:
    """Keeps each id's rows once, within the bounds."""
    return kept_part(IdRows.of(shard), bounds, tally)
