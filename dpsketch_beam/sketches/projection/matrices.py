"""The dense public matrices, as projection.proto defines them.

Their entries are small integers from the public hash, so every machine builds the same matrix.
They are held as floats, whose sums of integers are exact in any order while they stay under 2^53.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.hashes import public_hashes
from dpsketch_beam.sketches.projection.fixed_point import Reals, Steps
from dpsketch_beam.sketches.projection.shape import FJLT_TERMS_PER_ROW, Geometry

_ONES_IN_BYTE = np.array([byte.bit_count() for byte in range(256)], np.uint8)
_BELL_VARIANCE = 16
# A row has at most 2^20 entries, each at most 64 terms of 32. With 21 more bits that is 2^52.
_LIMB_BITS = 21
_ENTRIES_AT_ONCE = 2**17
_HADAMARD_RADIX = 32


class GaussianMatrix:
    def __init__(self, shape: Geometry) -> None:
        self.unit = 1 / math.sqrt(_BELL_VARIANCE * shape.dimension)
        width = shape.input_dimension
        self._entries = np.empty((shape.dimension, width))
        for rows in _row_runs(shape.dimension, width):
            counters = np.arange(rows.start * width, rows.stop * width)
            self._entries[rows] = _bell_integers(counters, shape.seed).reshape(-1, width)

    def apply(self, vectors: Reals) -> Reals:
        """To each row of `vectors`."""
        return vectors @ self._entries.T

    def row_runs(self) -> Iterator[Reals]:
        return (self._entries[rows] for rows in _row_runs(*self._entries.shape))


class FjltMatrix:
    """P H D (Ailon and Chazelle), with the same number of terms in each row of P."""

    def __init__(self, shape: Geometry) -> None:
        self.unit = 1 / math.sqrt(_BELL_VARIANCE * FJLT_TERMS_PER_ROW * shape.dimension)
        self._padded = 1 << (shape.input_dimension - 1).bit_length()
        odd = public_hashes(-1 - np.arange(shape.input_dimension), shape.seed) & np.uint64(1)
        self._signs = 1.0 - 2.0 * odd
        terms = np.arange(shape.dimension * FJLT_TERMS_PER_ROW)
        columns = public_hashes(2 * terms + 1, shape.seed) % np.uint64(self._padded)
        self._columns = columns.astype(np.intp).reshape(shape.dimension, -1)
        self._weights = _bell_integers(2 * terms, shape.seed).reshape(shape.dimension, -1)

    def apply(self, vectors: Reals) -> Reals:
        """To each row of `vectors`."""
        padded = np.zeros((len(vectors), self._padded))
        padded[:, : len(self._signs)] = vectors * self._signs
        return np.array(
            [np.einsum("ij,ij->i", row[self._columns], self._weights) for row in _hadamard(padded)]
        )

    def row_runs(self) -> Iterator[Reals]:
        for rows in _row_runs(len(self._columns), self._padded):
            sparse = np.zeros((rows.stop - rows.start, self._padded))
            places = (np.arange(len(sparse))[:, None], self._columns[rows])
            np.add.at(sparse, places, self._weights[rows])
            yield _hadamard(sparse)[:, : len(self._signs)] * self._signs


Matrix = GaussianMatrix | FjltMatrix


class ColumnNorms(NamedTuple):
    largest_l1: int
    largest_squared_l2: int
    sum_of_squares: float


def column_norms(matrix: Matrix) -> ColumnNorms:
    """Exact, from every entry. The largest are the matrix's sensitivities (Definition 4.1)."""
    l1: Reals | float = 0.0
    squares: Reals | float = 0.0
    for rows in matrix.row_runs():
        l1 = l1 + np.abs(rows).sum(axis=0)
        squares = squares + np.einsum("ij,ij->j", rows, rows)
    return ColumnNorms(int(np.max(l1)), int(np.max(squares)), float(np.sum(squares)))


def apply_exactly(matrix: Matrix, steps: Steps) -> list[int]:
    """In three limbs, each short enough that no float is rounded."""
    shifts = _LIMB_BITS * np.arange(3)[:, None]
    limbs = np.sign(steps) * (np.abs(steps) >> shifts & 2**_LIMB_BITS - 1)
    products = matrix.apply(limbs.astype(np.float64)).astype(np.int64)
    return [
        low + (middle << _LIMB_BITS) + (high << 2 * _LIMB_BITS)
        for low, middle, high in products.T.tolist()
    ]


def _bell_integers(counters: NDArray[np.int64], seed: int) -> Reals:
    """Centred binomials: nearly normal, and free of functions that differ between platforms."""
    ones = _ONES_IN_BYTE.take(public_hashes(counters, seed).view(np.uint8)).view(np.uint64)
    # The product's top byte is the sum of the eight bytes.
    return (ones * np.uint64(0x0101010101010101) >> np.uint64(56)).astype(np.float64) - 32


def _row_runs(rows: int, width: int) -> Iterator[slice]:
    run = max(1, _ENTRIES_AT_ONCE // width)
    return (slice(at, min(at + run, rows)) for at in range(0, rows, run))


def _hadamard(vectors: Reals) -> Reals:
    """The unscaled transform of each row. A pass takes the lowest bits of the index to the top."""
    count, length = vectors.shape
    left = length
    while left > 1:
        radix = min(left, _HADAMARD_RADIX)
        mixed = vectors.reshape(-1, radix) @ _small_hadamard(radix)
        vectors = mixed.reshape(count, -1, radix).swapaxes(1, 2).reshape(count, length)
        left //= radix
    return vectors


@functools.cache
def _small_hadamard(size: int) -> Reals:
    return np.array([[(-1.0) ** (i & j).bit_count() for j in range(size)] for i in range(size)])
