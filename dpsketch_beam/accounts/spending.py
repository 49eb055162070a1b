"""How much epsilon releases have spent on the same groups."""

import dataclasses
from collections.abc import Iterable, Sequence
from fractions import Fraction

from dpsketch_beam.periods import Window
from dpsketch_beam.storage.clocks import refines

_ALL_TIME = Window(-(2**63), 2**63 - 1)


@dataclasses.dataclass(frozen=True)
class Coverage:
    """Names the groups that a release could tell of. None means all keys, or all time.

    This comes from the request and never from the sketches: which groups hold data is private,
    and so must not decide whether a later request is refused.
    """

    keys: tuple[str, ...] | None = None
    span: Window | None = None
    key_column: str = ""
    """Keys of different columns do not tell rows apart, so they always overlap."""
    clock: str = ""
    """A clock names what placed the rows in time. Spans by different clocks always overlap too."""


def most_spent(wanted: Coverage, releases: Sequence[tuple[Coverage, float]]) -> Fraction:
    """Returns the highest total on any one key at any one time within `wanted`."""
    by_clock: dict[str, list[tuple[Coverage, float]]] = {}
    taken_for = _identified([*(covered.clock for covered, _ in releases), wanted.clock])
    for release in releases:
        by_clock.setdefault(taken_for[release[0].clock], []).append(release)
    any_time = dataclasses.replace(wanted, span=None)
    peaks = (
        _most_by_one_clock(wanted if clock == taken_for[wanted.clock] else any_time, own)
        for clock, own in by_clock.items()
    )
    return sum(peaks, Fraction(0))


def as_written(amount: float) -> Fraction:
    """Reads a number as it was written, so that three releases at 0.1 fit a budget of 0.3."""
    return Fraction(repr(float(amount)))


def _identified(clocks: Iterable[str]) -> dict[str, str]:
    """A clock of which less is known is taken for the first that it could be.

    Otherwise a daily job would be refused for good once its files began to name their time column.
    """
    in_order = list(dict.fromkeys(clocks))

    def taken_for(clock: str) -> str:
        finer = next((each for each in in_order if refines(each, clock)), None)
        return clock if finer is None else taken_for(finer)

    return {clock: taken_for(clock) for clock in in_order}


def _most_by_one_clock(wanted: Coverage, releases: Sequence[tuple[Coverage, float]]) -> Fraction:
    span = wanted.span or _ALL_TIME
    everywhere: list[tuple[Window, Fraction]] = []
    by_key: dict[str, list[tuple[Window, Fraction]]] = {}
    for covered, amount in releases:
        start, end = covered.span or _ALL_TIME
        charge = Window(max(start, span.start), min(end, span.end)), as_written(amount)
        if covered.keys is None or covered.key_column != wanted.key_column:
            everywhere.append(charge)
        else:
            for key in covered.keys:
                by_key.setdefault(key, []).append(charge)
    own = [by_key.get(key, []) for key in wanted.keys] if wanted.keys else by_key.values()
    return max(_peak([*everywhere, *charges]) for charges in {(), *map(tuple, own)})


def _peak(charges: Iterable[tuple[Window, Fraction]]) -> Fraction:
    steps = [
        step
        for (start, end), amount in charges
        if start < end
        for step in ((start, amount), (end, -amount))
    ]
    level = peak = Fraction(0)
    for _, change in sorted(steps):
        level += change
        peak = max(peak, level)
    return peak
