"""A set of cells that is a short list while small and a bitmap later."""

import array

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.hashes import Cells
from dpsketch_beam.wire import packing, sketch_pb2
from dpsketch_beam.wire.envelope import corrupt

# At 32 bits an entry, a full list is a quarter of the bitmap's size.
_CELLS_PER_LIST_ENTRY = 128


class CellSet:
    """Cells numbered below `size`.

    The bitmap stops at the last byte that it needs: each level of a grid holds half the ids of the
    one before, so most are empty.
    """

    __slots__ = ("_bitmap", "_list_limit", "_listed", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self._bitmap: bytearray | None = None
        self._listed = array.array("I")  # Unordered and with repeats, until it is full.
        self._list_limit = size // _CELLS_PER_LIST_ENTRY

    @classmethod
    def from_bitmap(cls, bitmap: bytes, size: int) -> "CellSet":
        if len(bitmap) >= packing.bitmap_bytes(size):
            packing.check_bitmap(bitmap, size)
        cells = cls(size)
        cells._bitmap = bytearray(bitmap)
        return cells

    def add(self, cell: int) -> None:
        if self._bitmap is None:
            self._listed.append(cell)
            if len(self._listed) > self._list_limit:
                self._tidy()
            return
        try:
            self._bitmap[cell >> 3] |= 1 << (cell & 7)
        except IndexError:
            self._as_dense((cell >> 3) + 1)[cell >> 3] |= 1 << (cell & 7)

    def add_all(self, cells: Cells) -> None:
        if self._bitmap is not None or len(cells) > self._list_limit:
            kernel.set_bits(self._as_dense(_bytes_for(cells)), cells)
            return
        self._listed.frombytes(cells.tobytes())
        if len(self._listed) > self._list_limit:
            self._tidy()

    def merge(self, other: "CellSet") -> None:
        if other._bitmap is None:
            self.add_all(np.array(other._listed, np.uint32))
        elif self._bitmap is None and not self._listed:
            self._bitmap = other._bitmap.copy()
        else:
            self._combine(np.bitwise_or, other._bitmap)

    def toggle(self, cell: int) -> None:
        if self._bitmap is not None:
            self._as_dense((cell >> 3) + 1)[cell >> 3] ^= 1 << (cell & 7)
        else:
            self._relist(set(self._listed) ^ {cell})

    def toggle_all(self, other: "CellSet") -> None:
        if self._bitmap is None and other._bitmap is None:
            self._relist(set(self._listed) ^ set(other._listed))
        else:
            self._combine(np.bitwise_xor, other._short_bitmap())

    def __len__(self) -> int:
        if self._bitmap is None:
            return len(set(self._listed))
        return kernel.count_bits(self._bitmap)

    def bitmap(self) -> bytes:
        return bytes(self._short_bitmap()).ljust(packing.bitmap_bytes(self.size), b"\0")

    def bits(self) -> NDArray[np.uint8]:
        return packing.unpack_bits(self.bitmap(), self.size)

    def memory_bytes(self) -> int:
        return len(self._bitmap or b"") + 4 * len(self._listed)

    def write(self, message: sketch_pb2.BitSet) -> None:
        """The form follows from the cells alone, so equal sets give equal bytes."""
        if self._bitmap is None:
            cells = sorted(set(self._listed))
        elif len(self) > self._list_limit:
            message.zlib_bitmap = packing.deflate(self._bitmap.rstrip(b"\0"))
            return
        else:
            bits = packing.unpack_bits(self._bitmap, 8 * len(self._bitmap))
            cells = np.flatnonzero(bits.view(bool)).tolist()
        message.gaps.extend(map(int.__sub__, cells, [0, *cells]))

    @classmethod
    def read(cls, message: sketch_pb2.BitSet, size: int) -> "CellSet":
        if message.zlib_bitmap:
            if message.gaps:
                raise corrupt("a set of cells is both sparse and dense")
            most = packing.bitmap_bytes(size)
            return cls.from_bitmap(packing.inflate(message.zlib_bitmap, most, least=0), size)
        if len(message.gaps) > size:
            raise corrupt("more cells are listed than the sketch has")
        gaps = message.gaps[:]
        if sum(gaps) >= size or 0 in gaps[1:]:
            raise corrupt("a listed cell is repeated or lies outside the sketch")
        cells = cls(size)
        cells.add_all(np.array(gaps, np.uint32).cumsum(dtype=np.uint32))
        return cells

    def _tidy(self) -> None:
        """As `_relist(set(self._listed))`, without making a set that would be too long."""
        bitmap = self._short_bitmap()
        if 2 * kernel.count_bits(bitmap) > self._list_limit:
            self._bitmap, self._listed = bitmap, array.array("I")
        else:
            self._relist(set(self._listed))

    def _relist(self, cells: set[int]) -> None:
        self._listed = array.array("I", cells)
        if 2 * len(self._listed) > self._list_limit:  # Tidying again so soon would not pay.
            self._as_dense(0)

    def _combine(self, operation: np.ufunc, bitmap: bytearray) -> None:
        mine = np.frombuffer(self._as_dense(len(bitmap)), np.uint8)[: len(bitmap)]
        operation(mine, np.frombuffer(bitmap, np.uint8), out=mine)

    def _as_dense(self, least_bytes: int) -> bytearray:
        if self._bitmap is None:
            self._bitmap, self._listed = self._short_bitmap(), array.array("I")
        if least_bytes > len(self._bitmap):
            self._bitmap += bytes(least_bytes - len(self._bitmap))
        return self._bitmap

    def _short_bitmap(self) -> bytearray:
        if self._bitmap is not None:
            return self._bitmap
        cells = np.array(self._listed, np.uint32)
        bitmap = bytearray(_bytes_for(cells))
        kernel.set_bits(bitmap, cells)
        return bitmap


def _bytes_for(cells: Cells) -> int:
    return (int(cells.max()) >> 3) + 1 if len(cells) else 0
