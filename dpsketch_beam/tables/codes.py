"""Columns as small integer codes, so that rows are grouped without a Python call for each."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.hashing.backend import kernel

Codes = NDArray[np.int32]
Sizes = NDArray[np.int64]


def sorted_by_code(codes: NDArray[Any], count: int, rows: NDArray[Any]) -> tuple[Any, Sizes]:
    """Gives the rows in order of their codes, and how many each code has.

    Codes are below `count`.
    """
    rows, ends = np.ascontiguousarray(rows), np.full(count, len(rows), np.int64)
    if count > 1 and len(rows):
        unsorted, rows = rows, np.empty_like(rows)
        kernel.sort_by_group(np.ascontiguousarray(codes, np.int32), unsorted, ends, rows)
    ends[1:] -= ends[:-1].copy()
    return rows, ends


def split_by_code(codes: NDArray[Any], count: int, rows: NDArray[Any]) -> list[tuple[int, Any]]:
    """Yields each code that occurs, with its rows in their order."""
    rows, sizes = sorted_by_code(codes, count, rows)
    used = np.flatnonzero(sizes)
    return list(zip(used.tolist(), np.split(rows, np.cumsum(sizes[used])[:-1]), strict=False))


def dense_codes(numbers: NDArray[np.int64]) -> tuple[Codes, NDArray[np.int64]]:
    """Gives each number's place among the distinct ones, and those in order."""
    least, most = (int(numbers.min()), int(numbers.max())) if len(numbers) else (0, 0)
    if least == most:
        return np.zeros(len(numbers), np.int32), numbers[:1]
    if most - least > 4 * len(numbers):
        used, codes = np.unique(numbers, return_inverse=True)
        return codes.astype(np.int32), used
    offsets = numbers - least
    present = np.bincount(offsets) > 0
    places = np.cumsum(present, dtype=np.int32) - np.int32(1)
    return places[offsets], np.flatnonzero(present) + least


def joint_codes(first: Codes, firsts: int, second: Codes, seconds: int) -> tuple[Codes, Any, Any]:
    """Gives a code for each row's pair of codes, and then each pair's first and second code."""
    if seconds == 1:
        return first, np.arange(firsts), np.zeros(firsts, np.int64)
    if firsts == 1:
        return second, np.zeros(seconds, np.int64), np.arange(seconds)
    codes, used = dense_codes(first.astype(np.int64) * seconds + second)
    return codes, used // seconds, used % seconds


def dictionary_codes(column: Any) -> tuple[Codes, Any]:
    """Gives each row's code, and the values. A null row's code is one past the last value."""
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column)
    if isinstance(column, pa.ChunkedArray):
        wide = pa.dictionary(pa.int32(), column.type.value_type)
        chunks = column.cast(wide).unify_dictionaries().chunks
        values, codes = chunks[0].dictionary, pa.chunked_array([each.indices for each in chunks])
    else:
        values, codes = column.dictionary, column.indices
    return (codes.fill_null(len(values)) if codes.null_count else codes).to_numpy(), values
