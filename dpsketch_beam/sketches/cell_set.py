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
    """Cells numbered below `size`."""

    __slots__ = ("_bitmap", "_list_limit", "_listed", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self._bitmap: bytearray | None = None
        self._listed = array.array("I")  # Unordered and with repeats, until it is full.
        self._list_limit = size // _CELLS_PER_LIST_ENTRY

    @classmethod
    def from_bitmap(cls, bitmap: bytes, size: int) -> "CellSet":
        cells = cls(size)
        cells._bitmap = bytearray(packing.check_bitmap(bitmap, size))
        return cells

    def add(self, cell: int) -> None:
        if self._bitmap is not None:
            self._bitmap[cell >> 3] |= 1 << (cell & 7)
            return
        self._listed.append(cell)
        if len(self._listed) > self._list_limit:
            self._relist(set(self._listed))

    def add_all(self, cells: Cells) -> None:
        if self._bitmap is not None or len(cells) > self._list_limit:
            kernel.set_bits(self._as_dense(), cells)
            return
        self._listed.frombytes(cells.tobytes())
        if len(self._listed) > self._list_limit:
            self._relist(set(self._listed))

    def merge(self, other: "CellSet") -> None:
        if other._bitmap is None:
            self.add_all(np.array(other._listed, np.uint32))
        else:
            mine = np.frombuffer(self._as_dense(), np.uint8)
            mine |= np.frombuffer(other._bitmap, np.uint8)

    def toggle(self, cell: int) -> None:
        if self._bitmap is not None:
            self._bitmap[cell >> 3] ^= 1 << (cell & 7)
        else:
            self._relist(set(self._listed) ^ {cell})

    def toggle_all(self, other: "CellSet") -> None:
        if self._bitmap is None and other._bitmap is None:
            self._relist(set(self._listed) ^ set(other._listed))
        else:
            mine = np.frombuffer(self._as_dense(), np.uint8)
            mine ^= np.frombuffer(other.bitmap(), np.uint8)

    def __len__(self) -> int:
        if self._bitmap is None:
            return len(set(self._listed))
        return int.from_bytes(self._bitmap).bit_count()

    def bitmap(self) -> bytes:
        return bytes(self._listed_as_bitmap() if self._bitmap is None else self._bitmap)

    def bits(self) -> NDArray[np.uint8]:
        return packing.unpack_bits(self.bitmap(), self.size)

    def memory_bytes(self) -> int:
        return len(self._bitmap or b"") + 4 * len(self._listed)

    def write(self, message: sketch_pb2.BitSet) -> None:
        """The form follows from the cells alone, so equal sets give equal bytes."""
        if self._bitmap is None:
            cells = sorted(set(self._listed))
        elif len(self) > self._list_limit:
            message.zlib_bitmap = packing.deflate(self._bitmap)
            return
        else:
            cells = np.flatnonzero(self.bits().view(bool)).tolist()
        message.gaps.extend(map(int.__sub__, cells, [0, *cells]))

    @classmethod
    def read(cls, message: sketch_pb2.BitSet, size: int) -> "CellSet":
        if message.zlib_bitmap:
            if message.gaps:
                raise corrupt("a set of cells is both sparse and dense")
            bitmap = packing.inflate(message.zlib_bitmap, packing.bitmap_bytes(size))
            return cls.from_bitmap(bitmap, size)
        if len(message.gaps) > size:
            raise corrupt("more cells are listed than the sketch has")
        gaps = message.gaps[:]
        if sum(gaps) >= size or 0 in gaps[1:]:
            raise corrupt("a listed cell is repeated or lies outside the sketch")
        cells = cls(size)
        cells.add_all(np.array(gaps, np.uint32).cumsum(dtype=np.uint32))
        return cells

    def _relist(self, cells: set[int]) -> None:
        self._listed = array.array("I", cells)
        if 2 * len(self._listed) > self._list_limit:  # Tidying again so soon would not pay.
            self._as_dense()

    def _as_dense(self) -> bytearray:
        if self._bitmap is None:
            self._bitmap = self._listed_as_bitmap()
            self._listed = array.array("I")
        return self._bitmap

    def _listed_as_bitmap(self) -> bytearray:
        bitmap = bytearray(packing.bitmap_bytes(self.size))
        kernel.set_bits(bitmap, np.array(self._listed, np.uint32))
        return bitmap
