"""A released number."""

import dataclasses

from dpsketch_beam.privacy.guarantee import Guarantee

# The 97.5% quantile of the standard normal distribution.
Z_95 = 1.959963984540054


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A private value with its 95% interval, which covers both sketch error and noise.

    `high` is infinite when the sketch cannot bound the value from above.
    """

    value: float
    low: float
    high: float
    std_error: float
    guarantee: Guarantee = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return f"{self.value:,.0f} (95% interval {self.low:,.0f} to {self.high:,.0f})"


def count_estimate(value: float, std_error: float, guarantee: Guarantee) -> Estimate:
    """A normal interval round something that cannot be negative."""
    reach = Z_95 * std_error
    # A value far below 0 is the noise's doing, and must not shrink the interval to nothing.
    high = max(value + reach, std_error)
    return Estimate(max(value, 0.0), max(value - reach, 0.0), high, std_error, guarantee)
