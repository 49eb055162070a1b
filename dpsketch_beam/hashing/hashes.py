"""Hashes of whole collections of ids, as arrays."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.columns import Ids, column_length, id_columns

Hashes = NDArray[np.uint64]
Cells = NDArray[np.uint32]
_Scalar = TypeVar("_Scalar", bound=np.generic)


def public_hash_runs(ids: Ids, seed: int) -> Iterator[Hashes]:
    """One public hash an id, in order, in runs of bounded length."""
    for column in id_columns(ids):
        hashes = np.empty(column_length(column), np.uint64)
        kernel.public_hashes(column, seed, hashes)
        yield hashes


def public_hashes(ids: Ids, seed: int) -> Hashes:
    return joined(public_hash_runs(ids, seed), np.uint64)


def cell_runs(ids: Ids, seed: int, buckets: int, levels: int) -> Iterator[Cells]:
    """Each id's cell under the public hash, in runs. A run is overwritten by the next."""
    # New arrays for each run can make malloc give back and map its pages again every time.
    hashes, cells = np.empty(0, np.uint64), np.empty(0, np.uint32)
    for column in id_columns(ids):
        if (length := column_length(column)) != len(cells):
            hashes, cells = np.empty(length, np.uint64), np.empty(length, np.uint32)
        kernel.public_hashes(column, seed, hashes)
        kernel.hashes_to_cells(hashes, buckets, levels, cells)
        yield cells


def keyed_hash_runs(ids: Ids, keys: bytes) -> Iterator[Hashes]:
    """Two independent secret words an id, as rows, in runs of bounded length."""
    for column in id_columns(ids):
        hashes = np.empty((column_length(column), 2), np.uint64)
        kernel.keyed_hashes(column, keys, hashes)
        yield hashes


def keyed_hashes(ids: Ids, keys: bytes) -> Hashes:
    return joined(keyed_hash_runs(ids, keys), np.uint64).reshape(-1, 2)


def cells_of(hashes: Hashes, buckets: int, levels: int) -> Cells:
    """Each hash's cell: level i with chance 2^-(i+1), and a uniform bucket."""
    cells = np.empty(len(hashes), np.uint32)
    kernel.hashes_to_cells(np.ascontiguousarray(hashes), buckets, levels, cells)
    return cells


def joined(runs: Iterable[NDArray[_Scalar]], dtype: type[_Scalar]) -> NDArray[_Scalar]:
    parts = list(runs)
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0, dtype)])
