"""Features and their values, from whatever holds them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError, InvalidIdError
from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.hashes import Hashes, joined, public_hash_runs
from dpsketch_beam.sketches.projection.fixed_point import Values, value_array


def feature_hashes(features: Ids, seed: int) -> Hashes:
    return joined(_hash_runs(features, seed), np.uint64)


def paired_runs(features: Ids, values: Values, seed: int) -> Iterator[tuple[Hashes, NDArray[Any]]]:
    """Hashed features with their unchecked values, in runs of bounded length."""
    remaining = value_array(values)
    for hashes in _hash_runs(features, seed):
        if len(hashes) > len(remaining):
            raise _unequal_error()
        yield hashes, remaining[: len(hashes)]
        remaining = remaining[len(hashes) :]
    if len(remaining):
        raise _unequal_error()


def vector_entries(vector: Any) -> tuple[Ids, Values]:
    """Of a mapping, a SciPy sparse vector or a dense one, whose features are its positions."""
    if isinstance(vector, Mapping):
        return vector.keys(), vector.values()
    if hasattr(vector, "tocoo"):
        if vector.ndim > 2 or (vector.ndim == 2 and 1 not in vector.shape):
            raise DpSketchError(
                f"a sparse vector must be one row or one column, not of shape {vector.shape}."
            )
        row = vector.reshape((1, -1)).tocoo()
        return row.col, row.data
    if hasattr(vector, "keys"):
        # A pandas Series: its positions and its labels are both plausible features.
        raise DpSketchError(
            f"the features of a {type(vector).__name__} are ambiguous. Pass its labels and values "
            "to update(), or convert it to an array."
        )
    values = value_array(vector)
    return np.arange(len(values)), values


def _hash_runs(features: Ids, seed: int) -> Iterator[Hashes]:
    try:
        yield from public_hash_runs(features, seed)
    except InvalidIdError as error:
        raise InvalidIdError(f"features follow the rules for ids: {error}") from None


def _unequal_error() -> DpSketchError:
    return DpSketchError("there must be exactly one value for each feature. Nothing was changed.")
