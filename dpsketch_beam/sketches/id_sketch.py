"""What the sketches of distinct ids have in common."""

import abc
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.columns import Ids
from dpsketch_beam.hashing.ids import Id
from dpsketch_beam.sketches.base import RawSketch

MIN_BUCKETS, MAX_BUCKETS = 16, 2**20
_Word = TypeVar("_Word", np.uint32, np.uint64)


class IdSketch(RawSketch):
    """This raw sketch stands for a set of ids."""

    _repeats_cancel: ClassVar[bool] = False
    """If this is set, each id may be given only once."""
    _has_secret_hash: ClassVar[bool] = False
    """If this is set, groups that are released side by side each need a hash of their own."""

    @abc.abstractmethod
    def add(self, value: Id, /) -> None:
        """Add one id: an integer, text or bytes."""

    @abc.abstractmethod
    def update(self, ids: Ids) -> None:
        """Add an iterable, NumPy array or Arrow array of ids."""

    @abc.abstractmethod
    def _hash_rows(self, ids: Ids, weights: ArrayLike | None = None) -> NDArray[Any]:
        """Gives a row for each id.

        A batch is hashed once, then dealt to its groups' `_add_rows`.
        """

    @abc.abstractmethod
    def _add_rows(self, rows: NDArray[Any]) -> None: ...

    def _rows_from_bytes(self, rows: NDArray[np.void]) -> NDArray[Any]:
        """Restores rows of `_hash_rows` that travelled as opaque bytes: a cell, or 64-bit words."""
        words = rows.view(np.uint32 if rows.itemsize == 4 else np.uint64)
        return words.reshape(len(rows), -1) if rows.itemsize > 8 else words

    @abc.abstractmethod
    def _memory_bytes(self) -> int:
        """Returns roughly how many bytes the state occupies."""

    def _for_group(self, label: bytes, epsilon: float) -> Self:
        """Returns an empty sketch for one group, which is to be released at this epsilon."""
        return self._empty()

    def _check_weighted(self, has_weights: bool) -> None:
        if has_weights and not self.parameters.get("weighted"):
            raise DpSketchError(
                "this sketch takes no weights. Use KorSketch or LinearKorSketch with weighted=True."
            )


def checked_weights(weights: ArrayLike | None, count: int) -> NDArray[np.float64]:
    """Returns one weight for each id, in (0, 1]. Without weights, all are 1."""
    if weights is None:
        return np.ones(count)
    try:
        checked = np.asarray(weights, np.float64)
    except (TypeError, ValueError):
        raise DpSketchError("weights must be numbers in (0, 1].") from None
    if checked.shape != (count,):
        raise DpSketchError("there must be exactly one weight for each id.")
    if not np.all((checked > 0) & (checked <= 1)):
        raise DpSketchError(
            "a weight is outside (0, 1]. Divide all weights by the largest allowed."
        )
    return checked


def sorted_distinct(words: NDArray[_Word]) -> NDArray[_Word]:
    """Does what `np.unique` does, which is several times slower on random words."""
    ordered, is_new = np.sort(words), np.ones(len(words), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    return ordered.compress(is_new)
