"""What anyone can know: where the public hash puts an id, and a published sketch's bytes."""

import functools
import itertools

import dpsketch_beam as dps
from dpsketch_beam.hashing.hashes import cells_of, public_hashes
from dpsketch_beam.wire import sketch_pb2

BUCKETS, LEVELS = 16, 4
VICTIM = 0


def small_kor(*ids: int) -> dps.KorSketch:
    sketch = dps.KorSketch(BUCKETS, levels=LEVELS)
    sketch.update(ids)
    return sketch


@functools.cache
def cell_of(person: int) -> int:
    return int(cells_of(public_hashes([person], 0), BUCKETS, LEVELS)[0])


@functools.cache
def twin() -> int:
    """Another id in the victim's cell."""
    return next(other for other in itertools.count(VICTIM + 1) if cell_of(other) == cell_of(VICTIM))


@functools.cache
def filling(cells: int, with_victim: bool) -> list[int]:
    """Ids that touch exactly this many cells with the victim, and one fewer without."""
    by_cell = {cell_of(other): other for other in range(VICTIM + 1, 200)}
    by_cell.pop(cell_of(VICTIM), None)
    return [*by_cell.values()][: cells - 1] + [VICTIM] * with_victim


def message_of(sketch: dps.PublishedSketch) -> sketch_pb2.PublishedSketch:
    return sketch_pb2.Sketch.FromString(sketch.to_bytes()).published


def victims_bit(sketch: dps.PublishedSketch) -> bool:
    message, cell = message_of(sketch), cell_of(VICTIM)
    bits = message.kor.bits or message.linear_kor.bits
    return bool(bits[cell // 8] >> cell % 8 & 1)
