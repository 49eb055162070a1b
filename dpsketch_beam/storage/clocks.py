"""Names for what placed events in time. One event can be at two times, by two clocks.

A name goes from the general to the particular, as far as is known: "seen in UTC; dmy".
"""

from collections.abc import Collection, Sequence

_SEPARATOR = "; "


def clock_of(columns: Sequence[str], timezone: str, *reading: str | None) -> str:
    """Names a clock, if there are time columns. `reading` says what their cells mean."""
    return refined(f"{', '.join(columns)} in {timezone}", *reading) if columns else ""


def refined(clock: str, *details: str | None) -> str:
    return _SEPARATOR.join([clock, *filter(None, details)])


def refines(clock: str, other: str) -> bool:
    """Tells whether `clock` says all that `other` does, and more."""
    return clock.startswith(other + _SEPARATOR)


def finest(clocks: Collection[str]) -> list[str]:
    """Lists the clocks that are known to differ, in order."""
    return sorted({each for each in clocks if not any(refines(other, each) for other in clocks)})
