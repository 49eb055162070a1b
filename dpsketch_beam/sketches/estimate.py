"""A released number."""

import dataclasses
import functools
from typing import Any

from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.privacy.integer_noise import Z_95 as Z_95


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Holds a private value with its 95% interval, which covers both sketch error and noise.

    `high` is infinite when the sketch cannot bound the value from above.
    """

    value: float
    low: float
    high: float
    std_error: float
    guarantee: Guarantee = dataclasses.field(repr=False)
    recorded_at: str | None = dataclasses.field(default=None, compare=False, repr=False)
    """A ledger recorded this answer at this time, if it was recalled. A fresh draw has None."""
    unclamped: float | None = dataclasses.field(default=None, compare=False, repr=False)
    """This is the negative value that was raised to 0, or None.

    Use it in sums, which 0 would bias.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # Beam pickles each estimate several times, and the default is slow for nested classes.
        figures = self.value, self.low, self.high, self.std_error
        rare = {"recorded_at": self.recorded_at, "unclamped": self.unclamped}
        state = {name: value for name, value in rare.items() if value is not None} or None
        return _revive, (*figures, *vars(self.guarantee).values()), state

    def __str__(self) -> str:
        value, low, high = (
            rounded_text(x, self.std_error) for x in (self.value, self.low, self.high)
        )
        recalled = f", as recorded at {self.recorded_at}" if self.recorded_at else ""
        return f"{value} (95% interval {low} to {high}){recalled}"


_shared_guarantee = functools.lru_cache(maxsize=64)(Guarantee)


def _revive(value: float, low: float, high: float, std_error: float, *stated: Any) -> Estimate:
    return Estimate(value, low, high, std_error, _shared_guarantee(*stated))


def rounded_text(number: float, std_error: float) -> str:
    """Writes whole numbers, unless the error is small enough for decimals to mean something."""
    return f"{number:,.0f}" if std_error >= 0.5 else f"{number:,.6g}"


def count_estimate(
    value: float,
    std_error: float,
    guarantee: Guarantee,
    margins: tuple[float, float] | None = None,
) -> Estimate:
    """Makes an estimate that cannot be negative.

    `margins` lie below and above; by default, normal.
    """
    below, above = margins or (Z_95 * std_error, Z_95 * std_error)
    # A value far below 0 is the noise's doing, and must not shrink the interval to nothing.
    high = max(value + above, std_error)
    low, unclamped = max(value - below, 0.0), value if value < 0 else None
    return Estimate(max(value, 0.0), low, high, std_error, guarantee, unclamped=unclamped)
