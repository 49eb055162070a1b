"""Enforcing the L1 bound on each id, and saying in a guarantee how far it was enforced."""

import enum

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.hashing.hashes import Hashes
from dpsketch_beam.privacy.guarantee import Guarantee, assuming, noting
from dpsketch_beam.sketches.projection.fixed_point import (
    MAX_SHARED_TOTALS,
    FixedPoint,
    Reals,
    Steps,
)

# Far past any bound, yet no sum of these overflows and no bound divided by one loses digits.
_LARGEST_VALUE = 1e200


class Clipping(enum.IntEnum):
    """From the weakest to the strongest, numbered as in projection.proto."""

    PROMISED = 0
    CLIPPED_IN_PARTS = 1
    CLIPPED = 2

    def stated_in(self, guarantee: Guarantee, fixed: FixedPoint) -> Guarantee:
        bound = f"{fixed.l1_bound:.12g}"
        if self == Clipping.PROMISED:
            return assuming(
                guarantee,
                f"one id changes the values in a sketch by at most {bound} in all (the sum of the "
                "absolute changes, over every update and every merged part), and shares in at most "
                f"{MAX_SHARED_TOTALS:,} values that are totals over several ids",
            )
        note = f"Each id's values were clipped to an L1 norm of {bound} as each sketch was built."
        if self == Clipping.CLIPPED:
            return noting(guarantee, note)
        return assuming(
            noting(guarantee, note),
            "no id is in two raw sketches that were merged into one after they were clipped (an id "
            "in m of them has m times epsilon, and a larger delta if there is one)",
        )


def clip(
    owners: NDArray[np.int64], features: Hashes, values: Reals, fixed: FixedPoint
) -> tuple[NDArray[np.intp], Steps]:
    """Total each owner's values by feature, and scale its vector down to the bound if it is longer.

    Gives one row for each total, and the total in steps. Owners are small integers.

    Float sums run in sorted order, so an owner's result depends on neither arrival order nor other
    owners. They err by 2^-53 a term; the noise allows for 2^-11 (see MAX_SHARED_TOTALS).
    """
    order = np.lexsort((values, features, owners))
    owners, features = owners[order], features[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (owners[1:] != owners[:-1]) | (features[1:] != features[:-1])
    capped = values[order].clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    totals = np.bincount(np.cumsum(is_first) - 1, capped)
    owners = owners[is_first]
    lengths = np.bincount(owners, np.abs(totals))
    shrink = fixed.l1_bound / np.maximum(lengths, fixed.l1_bound)
    return order[is_first], fixed.to_steps(totals * shrink[owners])
