"""From real values to whole steps, and how many steps one id can move."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.reference import CELL_LIMIT
from dpsketch_beam.privacy.parameters import check_positive

Values = Iterable[Any]
"""Any iterable of real numbers, a NumPy array, or an Arrow array."""
Reals = NDArray[np.float64]
Steps = NDArray[np.int64]

# Rounding toward zero never enlarges an id's own values. But a total that it shares with other ids
# can move by almost one step more than the id's part, so the noise allows a step for each of this
# many totals. That costs 0.1% at most.
MAX_SHARED_TOTALS = 2**20
_STEP_BITS = 30
# Variances hold the fourth power of the bound.
_LEAST_BOUND, _MOST_BOUND = 1e-30, 1e30


class FixedPoint:
    """A step is a power of two, so dividing by it is exact. The bound is 2^30 to 2^31 steps."""

    def __init__(self, l1_bound: float) -> None:
        self.l1_bound = check_positive(l1_bound, "l1_bound")
        if not _LEAST_BOUND <= self.l1_bound <= _MOST_BOUND:
            raise DpSketchError(
                f"l1_bound must be from {_LEAST_BOUND:g} to {_MOST_BOUND:g}, not {l1_bound!r}. "
                "Give the values in another unit."
            )
        self.step = math.ldexp(1.0, math.frexp(self.l1_bound)[1] - 1 - _STEP_BITS)
        self.steps_per_id = math.ceil(self.l1_bound / self.step) + MAX_SHARED_TOTALS

    def to_steps(self, values: NDArray[Any]) -> Steps:
        """Rounded toward zero."""
        reals = finite_reals(values)
        if reals.size and max(reals.max(), -reals.min()) >= CELL_LIMIT * self.step:
            raise self.overflow_error()
        return (reals / self.step).astype(np.int64)

    def overflow_error(self) -> DpSketchError:
        return DpSketchError(
            f"overflow: with l1_bound {self.l1_bound:g}, values and their totals must stay under "
            f"{CELL_LIMIT * self.step:.3g}. Nothing was changed. Clip the values or raise l1_bound."
        )


def value_array(values: Values) -> NDArray[Any]:
    """The values in one dimension, not yet checked one by one. An array is not copied."""
    if np.ma.is_masked(values):
        raise _not_finite_error()
    try:
        array = np.asarray(values if hasattr(values, "__array__") else list(values))
    except (TypeError, ValueError):
        raise DpSketchError("values must be a flat collection of real numbers.") from None
    if array.ndim != 1 or isinstance(values, str | bytes | dict | set | frozenset):
        raise DpSketchError("values must be a flat, ordered collection of real numbers.")
    return array


def finite_reals(values: NDArray[Any]) -> Reals:
    reals = _as_reals(values)
    if reals is None:
        raise DpSketchError(
            "values must be real numbers that a float can hold. Convert them first."
        )
    if not np.isfinite(reals).all():
        raise _not_finite_error()
    return reals


def _as_reals(values: NDArray[Any]) -> Reals | None:
    """None in place of NumPy's own error, which would show the value."""
    kind = values.dtype.kind
    if kind not in "biufO" or (kind == "O" and any(isinstance(v, str | bytes) for v in values)):
        return None
    try:
        return values.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        return None


def _not_finite_error() -> DpSketchError:
    return DpSketchError(
        "a value is NaN, infinite or missing. Nothing was changed. Drop or replace such values."
    )
