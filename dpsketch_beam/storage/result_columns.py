"""Released estimates as a flat table, with a column for each key column: frames and Beam rows."""

from collections.abc import Iterable
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.sketches.estimate import Estimate

ROLLED_UP = "rolled_up"
"""How many of the last key columns a row sums over. It tells their nulls from a null key."""
WINDOW = ("window_start", "window_end")
FIGURES: dict[str, type] = {
    "estimate": float,
    "low": float,
    "high": float,
    "epsilon": float,
    "delta": float,
    "unit": str,
    "guarantee": str,
}


def figures_of(estimate: Estimate) -> tuple[float | str, ...]:
    """In the order of `FIGURES`."""
    stated = estimate.guarantee
    numbers = (estimate.value, estimate.low, estimate.high, stated.epsilon, stated.delta)
    return (*map(float, numbers), stated.unit, stated.statement)


def key_cells(key: Any, columns: int, rollup: bool) -> tuple[Any, ...]:
    """A group's value in each key column that is not rolled up."""
    return () if not columns else key if columns > 1 or rollup else (key,)


def check_key_names(names: Iterable[str]) -> None:
    for name in names:
        if name in (ROLLED_UP, *WINDOW, *FIGURES):
            raise DpSketchError(
                f"the result has a column {name!r} of its own, so a key column cannot have that "
                "name. Rename it."
            )
