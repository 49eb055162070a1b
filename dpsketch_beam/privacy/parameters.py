"""Checks of parameters. Each message gives the value and the constraint."""

import math
import numbers

from dpsketch_beam.errors import DpSketchError

MIN_EPSILON, MAX_EPSILON = 1e-9, 1e300


def check_epsilon(epsilon: object, name: str = "epsilon") -> float:
    value = _real(epsilon)
    if not MIN_EPSILON <= value < MAX_EPSILON:
        raise DpSketchError(
            f"{name} must be a finite, positive number ({MIN_EPSILON:g} or more, and under "
            f"{MAX_EPSILON:g}), not {epsilon!r}."
        )
    return value


def check_delta(delta: object) -> float:
    return check_fraction(delta, "delta")


def check_fraction(fraction: object, name: str) -> float:
    value = _real(fraction)
    if not 0 < value < 1:
        raise DpSketchError(f"{name} must be above 0 and below 1, not {fraction!r}.")
    return value


def check_positive(number: object, name: str) -> float:
    value = _real(number)
    if not 0 < value < math.inf:
        raise DpSketchError(f"{name} must be a finite number above 0, not {number!r}.")
    return value


def check_integer(number: object, name: str, least: int = 1, most: int = 2**63 - 1) -> int:
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Integral)
        or not least <= int(number) <= most
    ):
        span = f"of {least:,} or more" if most == 2**63 - 1 else f"from {least:,} to {most:,}"
        raise DpSketchError(f"{name} must be a whole number {span}, not {number!r}.")
    return int(number)


def _real(number: object) -> float:
    """Returns NaN, which fails every comparison, for whatever is not a number."""
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        return math.nan
    return float(number)
