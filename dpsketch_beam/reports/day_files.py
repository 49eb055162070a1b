"""What one source holds for one day: how it is made from rows, stored, and read as sketches.

Without a bound that is a sketch file. A bound is on all of an id's events of the day, and those may
be in several sources. So under a bound the file holds hashed ids, which are sampled as it is read.
"""

import collections
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import ID_COLUMN, TIME_COLUMN
from dpsketch_beam.release.groups import Listing
from dpsketch_beam.release.layout import Calendar
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.reports.plans import Breakdown, ReportPlan
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage import places
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.frames import read_frames, write_frames
from dpsketch_beam.storage.sketch_files import (
    FileHeader,
    SketchRecord,
    read_sketches,
    write_sketch_file,
)
from dpsketch_beam.tables.feed import Hasher
from dpsketch_beam.tables.grouping import Columns, Grouping
from dpsketch_beam.tables.part import Part
from dpsketch_beam.tables.part_bytes import decode_part, encode_part
from dpsketch_beam.tables.sampling import IdHash, IdRows
from dpsketch_beam.tables.sketcher import kept_of_shard, sketch_gatherer, sketches_of
from dpsketch_beam.tables.tally import Tally

_SHARDS = 16
_ID_BYTES_A_FRAME = 2**24


def suffix_of(breakdown: Breakdown) -> str:
    return ".ids" if breakdown.keys_a_day else ".sketch"


class DaySketcher:
    """Takes one source's batches, for one breakdown."""

    def __init__(self, plan: ReportPlan, breakdown: Breakdown, id_hash: IdHash) -> None:
        self._plan, self._breakdown, self.tally = plan, breakdown, Tally()
        self._grouping = Grouping(
            Columns(ID_COLUMN, breakdown.by, TIME_COLUMN),
            Calendar(plan.days.period),
            Listing(breakdown.keys, plan.days.span),
        )
        self._hasher = Hasher(plan.template, ID_COLUMN, id_hash=id_hash, shards=_SHARDS)
        self._gatherer = sketch_gatherer(plan.template)
        self._ids: dict[date, list[tuple[int, Part]]] = collections.defaultdict(list)
        self._sketches: dict[date, list[SketchRecord]] = collections.defaultdict(list)

    def add(self, batch: Any) -> None:
        rows = self._grouping.rows(self._grouping.columns.selected(batch), self.tally)
        if rows is None:
            return
        if not self._breakdown.keys_a_day:
            for part in self._hasher.parts(rows):
                self._gatherer.add(part)
            return
        for shard, part in self._hasher.sharded(rows):
            for window, of_day in part.by_window():
                assert window is not None
                self._ids[self._plan.days.last_of(window)].append((shard, of_day))

    def finish(self) -> set[date]:
        """The days that had events."""
        for group, sketch in sorted(self._gatherer.sketches(), key=lambda each: each[0].order()):
            assert group.window is not None
            record = SketchRecord(group.key if self._breakdown.by else None, group.window, sketch)
            self._sketches[self._plan.days.last_of(group.window)].append(record)
        return {*self._sketches, *self._ids}

    def write(self, day: date, path: Path) -> None:
        plan, by = self._plan, self._breakdown.by
        if self._breakdown.keys_a_day:
            with places.whole_file(path, private=True) as file:
                write_frames(file, _id_frames(self._ids.pop(day, [])))
            return
        covered = Enforced(spans=(plan.days.window_of(day),))
        header = FileHeader(
            False, bool(by), True, plan.days.period, plan.template, by or None, covered
        )
        write_sketch_file(path, header, self._sketches.pop(day, []))


def read_day(
    template: KorSketch, breakdown: Breakdown, paths: Sequence[Path]
) -> list[tuple[Any, KorSketch]]:
    """Each key's sketches, from all of one day's files. A key may come more than once."""
    if not breakdown.keys_a_day:
        records = (record for path in paths for record in read_sketches(path))
        return [(key, sketch) for key, _, sketch in records]  # type: ignore[misc]
    shards = collections.defaultdict(list)
    for path in paths:
        try:
            with open(path, "rb") as file:
                for frame in read_frames(file):
                    shards[frame[0]].append(decode_part(frame[1:], b""))
        except DpSketchError as error:
            raise type(error)(f"cannot read {path}: {error}") from None
    bounds = Bounds(keys=breakdown.keys_a_day)
    kept = (kept_of_shard(shard, bounds, Tally()) for shard in shards.values())
    return [(group.key, sketch) for group, sketch in sketches_of(template, kept)]


def _id_frames(parts: list[tuple[int, Part]]) -> Iterator[bytes]:
    """Each is a byte for the shard, and some of that shard's distinct rows."""
    for shard in sorted({shard for shard, _ in parts}):
        rows = IdRows.of(part for each, part in parts if each == shard)
        most = _ID_BYTES_A_FRAME // rows.rows.itemsize
        for start in range(0, len(rows.rows), most):
            some = slice(start, start + most)
            part = Part.of_rows(rows.groups, rows.codes[some], rows.rows[some])
            yield bytes([shard]) + encode_part(part, b"")
