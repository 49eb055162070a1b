"""Beam counters of what was left out. They are exact, so for the operator alone."""

import contextlib
from collections.abc import Iterator

import apache_beam as beam

from dpsketch_beam.tables.tally import Tally

METRICS = "dpsketch"


def count(name: str, amount: int) -> None:
    if amount:
        beam.metrics.Metrics.counter(METRICS, name).inc(amount)


@contextlib.contextmanager
def counted() -> Iterator[Tally]:
    """Gives a tally that is added to the counters when the block ends."""
    tally = Tally()
    yield tally
    for name, amount in vars(tally).items():
        count(name, amount)
