"""A set of cells whose cost follows the cells that it holds, not the size of its grid."""

import array
import bisect

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.hashes import Cells
from dpsketch_beam.sketches.id_sketch import sorted_distinct
from dpsketch_beam.wire import packing, sketch_pb2
from dpsketch_beam.wire.envelope import corrupt

# The bitmap grows by up to this many bits for each cell that it takes off the list. A listed cell
# has 32 bits, but the list also holds repeats, and is slower.
_BITS_WORTH_A_CELL = 128
# A shorter list is left with its repeats: to sort it would cost more than it saves.
_SHORTEST_TIDIED = 256
# Up to this many cells, Python is faster than a call of NumPy.
_FEW = 32
_FIRST_RUN = 4096


class CellSet:
    """Holds cells below `size`, in a bitmap of the first ones and a list of those past it.

    Each level of a grid holds half the ids of the one before, so the dense levels come first and
    one boundary gives every level the container that suits it.
    """

    __slots__ = ("_bitmap", "_limit", "_listed", "_ordered", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self._bitmap = bytearray()
        self._listed = array.array("I")
        self._ordered = 0  # The list ascends this far. After that it has any order, and repeats.
        self._limit = _SHORTEST_TIDIED

    @classmethod
    def from_bitmap(cls, bitmap: bytes, size: int) -> "CellSet":
        if len(bitmap) >= packing.bitmap_bytes(size):
            packing.check_bitmap(bitmap, size)
        cells = cls(size)
        cells._bitmap = bytearray(bitmap.rstrip(b"\0"))
        return cells

    def add(self, cell: int) -> None:
        if cell >> 3 < len(self._bitmap):
            self._bitmap[cell >> 3] |= 1 << (cell & 7)
            return
        self._listed.append(cell)
        if len(self._listed) > self._limit:
            self._tidy()

    def add_all(self, cells: Cells) -> None:
        # The first cells show how far the bitmap should reach, so the rest need no sorting.
        run = max(_FIRST_RUN, 4 * len(self._bitmap))
        while len(cells) > run:
            self._add_run(cells[:run])
            cells, run = cells[run:], 2 * run
        self._add_run(cells)

    def merge(self, other: "CellSet") -> None:
        if not self._bitmap and not self._listed:
            self._ordered, self._limit = other._ordered, other._limit
            self._bitmap, self._listed = other._bitmap.copy(), other._listed[:]
            return
        if other._bitmap:
            self._combine(np.bitwise_or, other._bitmap)
        self._add_run(other._listed)

    def toggle(self, cell: int) -> None:
        if cell >> 3 < len(self._bitmap):
            self._bitmap[cell >> 3] ^= 1 << (cell & 7)
            return
        listed = self._ascending()
        at = bisect.bisect_left(listed, cell)
        if at < len(listed) and listed[at] == cell:
            del listed[at]
        else:
            listed.insert(at, cell)
        self._ordered = len(listed)
        if len(listed) > self._limit:
            self._tidy()

    def toggle_all(self, other: "CellSet") -> None:
        if other._bitmap:
            self._combine(np.bitwise_xor, other._bitmap)
        theirs = other._ascending()
        if len(theirs) <= _FEW:
            for cell in theirs.tolist():
                self.toggle(cell)
            return
        flips = bytearray(len(self._bitmap))
        past = np.frombuffer(kernel.set_bits(flips, theirs), np.uint32)
        self._combine(np.bitwise_xor, flips)
        odd = np.setxor1d(np.frombuffer(self._ascending(), np.uint32), past, assume_unique=True)
        self._listed, self._ordered = array.array("I", odd.tobytes()), len(odd)
        self._tidy()

    def __len__(self) -> int:
        return kernel.count_bits(self._bitmap) + len(self._ascending())

    def shared_count(self, other: "CellSet") -> int:
        """Counts the cells that are in both sets."""
        mine, theirs, either = len(self), len(other), CellSet(self.size)
        either.merge(self)
        either.merge(other)
        return mine + theirs - len(either)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CellSet):
            return NotImplemented
        return self.size == other.size and len(self) == len(other) == self.shared_count(other)

    def cells(self) -> Cells:
        """Returns a new array of the cells, ascending."""
        bits = packing.unpack_bits(self._bitmap, 8 * len(self._bitmap)).view(bool)
        listed = np.frombuffer(self._ascending(), np.uint32)
        return np.concatenate([np.flatnonzero(bits).astype(np.uint32), listed])

    def bits(self) -> NDArray[np.uint8]:
        """Returns a byte for every cell of the grid."""
        bitmap = self._bitmap.ljust(packing.bitmap_bytes(self.size), b"\0")
        kernel.set_bits(bitmap, self._listed)
        return packing.unpack_bits(bitmap, self.size)

    def memory_bytes(self) -> int:
        return len(self._bitmap) + 4 * len(self._listed)

    def write(self, message: sketch_pb2.BitSet, buckets: int) -> None:
        """The bytes follow from the cells alone, so equal sets give equal bytes."""
        counts, message.coded_levels = kernel.encode_levels(
            self._bitmap, self._ascending(), buckets, self.size // buckets
        )
        message.level_counts.extend(counts)

    @classmethod
    def read(cls, message: sketch_pb2.BitSet, size: int, buckets: int) -> "CellSet":
        gaps, deflated, counts = message.gaps, message.zlib_bitmap, message.level_counts
        coded = message.coded_levels
        if bool(gaps) + bool(deflated) + bool(counts or coded) > 1:
            raise corrupt("a set of cells is in two forms at once")
        if deflated:
            most = packing.bitmap_bytes(size)
            return cls.from_bitmap(packing.inflate(deflated, most, least=0), size)
        if len(gaps) > size or len(counts) * buckets > size:
            raise corrupt("more cells are listed than the sketch has")
        cells = cls(size)
        if gaps:
            cells._load_gaps(gaps[:])
        else:
            cells._load_levels(counts[:], coded, buckets)
        return cells

    def _load_gaps(self, gaps: list[int]) -> None:
        if sum(gaps) >= self.size or 0 in gaps[1:]:
            raise corrupt("a listed cell is repeated or lies outside the sketch")
        self.add_all(np.array(gaps, np.uint32).cumsum(dtype=np.uint32))

    def _load_levels(self, counts: list[int], coded: bytes, buckets: int) -> None:
        # No level after these is dense, so whatever the counts say, the list is short.
        dense = len(counts)
        while dense and counts[dense - 1] * _BITS_WORTH_A_CELL < buckets:
            dense -= 1
        self._bitmap = bytearray(packing.bitmap_bytes(dense * buckets))
        self._listed = array.array("I", bytes(4 * sum(counts[dense:])))
        self._ordered = kernel.decode_levels(counts, coded, buckets, self._bitmap, self._listed)
        if self._ordered < 0:
            raise corrupt("the coded levels do not match their counts")
        del self._listed[self._ordered :]
        self._limit = max(2 * self._ordered, _SHORTEST_TIDIED)

    def _add_run(self, cells: "Cells | array.array[int]") -> None:
        self._listed.frombytes(
            kernel.set_bits(self._bitmap, cells) if self._bitmap else cells.tobytes()
        )
        if len(self._listed) > self._limit:
            self._tidy()

    def _ascending(self) -> "array.array[int]":
        """Returns the list without repeats. It is replaced whole, so threads may share one set."""
        if self._ordered == len(self._listed):
            return self._listed
        if len(self._listed) <= _FEW:
            listed = array.array("I", sorted(set(self._listed)))
        else:
            distinct = sorted_distinct(np.frombuffer(self._listed, np.uint32))
            listed = array.array("I", distinct.tobytes())
        self._listed = listed
        self._ordered = len(listed)
        return listed

    def _tidy(self) -> None:
        """Drop the list's repeats, and stretch the bitmap as far as pays best."""
        stops = np.frombuffer(self._ascending(), np.uint32)[_FEW - 1 :: _FEW]
        if len(stops):
            gains = np.arange(1, len(stops) + 1) * (_FEW * _BITS_WORTH_A_CELL) - stops
            best = gains.argmax()
            if gains[best] + 8 * len(self._bitmap) > 0:
                self._stretch((int(stops[best]) >> 3) + 1)
        self._limit = max(2 * len(self._listed), _SHORTEST_TIDIED)

    def _stretch(self, length: int) -> None:
        """Lengthen the bitmap, and move to it the listed cells that it then covers."""
        was_ascending = self._ordered == len(self._listed)
        self._bitmap += bytes(length - len(self._bitmap))
        self._listed = array.array("I", kernel.set_bits(self._bitmap, self._listed))
        self._ordered = len(self._listed) if was_ascending else 0

    def _combine(self, operation: np.ufunc, bitmap: bytearray) -> None:
        if len(bitmap) > len(self._bitmap):
            self._stretch(len(bitmap))
        mine = np.frombuffer(self._bitmap, np.uint8)[: len(bitmap)]
        operation(mine, np.frombuffer(bitmap, np.uint8), out=mine)
