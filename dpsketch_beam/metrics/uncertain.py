"""Released numbers with their errors, kept apart by source, so that shared errors can cancel."""

import dataclasses
from collections.abc import Hashable, Mapping

import numpy as np

from dpsketch_beam.sketches.kor.grid import Floats

FigureArrays = dict[str, Floats]
"""Each field of a result row has an array, with an entry for each group. NaN stands for none."""


@dataclasses.dataclass(frozen=True)
class Uncertain:
    """Holds one number for each group. It is NaN where nothing was drawn."""

    value: Floats
    errors: Mapping[Hashable, Floats] = dataclasses.field(default_factory=dict)
    """Each independent source moves the value by at most this, 95% of the time, with this sign."""
    slack: Floats | float = 0.0
    """This widens the interval, since counts are whole and small ones are skewed."""

    def __add__(self, other: "Uncertain") -> "Uncertain":
        errors = dict(self.errors)
        for source, error in other.errors.items():
            errors[source] = errors[source] + error if source in errors else error
        return Uncertain(self.value + other.value, errors, np.maximum(self.slack, other.slack))

    def __sub__(self, other: "Uncertain") -> "Uncertain":
        return self + other.scaled(-1.0)

    def scaled(self, factor: Floats | float) -> "Uncertain":
        errors = {source: error * factor for source, error in self.errors.items()}
        return Uncertain(self.value * factor, errors, self.slack * np.abs(factor))

    @property
    def reach(self) -> Floats:
        """The errors together stay within this 95% of the time."""
        return np.sqrt(self.covariance(self))

    def covariance(self, other: "Uncertain") -> Floats:
        """This is in units of the reach, not of the standard deviation."""
        shared = (
            error * other.errors[at] for at, error in self.errors.items() if at in other.errors
        )
        return sum(shared, np.zeros_like(self.value))

    def as_count(self) -> FigureArrays:
        margin = self.reach + self.slack
        return {
            "estimate": np.maximum(self.value, 0.0),
            "low": np.maximum(self.value - margin, 0.0),
            # A value far below 0 is the noise's doing, and must not shrink the interval to nothing.
            "high": np.maximum(self.value + margin, margin / 2),
            "unclamped": self.value,
        }

    def as_share_of(self, whole: "Uncertain") -> FigureArrays:
        rate, low, high = self.over(whole, most=1.0)
        return {"rate": rate, "rate_low": low, "rate_high": high}

    def over(self, whole: "Uncertain", most: float) -> tuple[Floats, Floats, Floats]:
        """Returns the ratio and its interval, by Fieller's method, cut to the range 0 to `most`.

        The interval holds each r for which `self - r * whole` could be 0. If `whole` itself could
        be 0, nothing is known: the ratio is NaN, and the interval is the whole range.
        """
        is_known = whole.value > whole.reach + whole.slack
        top, bottom = self.value, np.where(is_known, whole.value, np.nan)
        square = bottom**2 - whole.covariance(whole)
        middle = (top * bottom - self.covariance(whole)) / square
        constant = (top**2 - self.covariance(self)) / square
        half = np.sqrt(np.maximum(middle**2 - constant, 0.0)) + self.slack / bottom
        # As for a count, a ratio that noise has taken out of range keeps some of its interval.
        low = np.clip(np.minimum(middle - half, most - half / 2), 0.0, most)
        high = np.clip(np.maximum(middle + half, half / 2), 0.0, most)
        rate = np.clip(top / bottom, 0.0, most)
        return rate, np.where(is_known, low, 0.0), np.where(is_known, high, most)
