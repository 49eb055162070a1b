"""Reads event files for a command, and tells the operator what became of their rows."""

import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any

from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.events import (
    EventColumns,
    EventSource,
    ReadCounts,
    ReadOptions,
    read_events,
    reading_warnings,
)
from dpsketch_beam.events.read_ahead import read_ahead

_SKIPPED = {"missing_ids": "an id", "missing_times": "a time", "missing_values": "a value"}


def read_batches(
    sources: Sequence[EventSource],
    columns: EventColumns,
    options: ReadOptions,
    advance: Callable[[int], None],
    count: Callable[[str, int], None],
) -> Generator[Any, None, None]:
    """Yield batches that threads decode. `advance` hears of bytes, and `count` of each count."""

    def read(source: EventSource) -> Iterator[Any]:
        counts, reported = ReadCounts(), 0
        for batch in read_events(source, columns, options, counts):
            advance(counts.bytes_read - reported)
            reported = counts.bytes_read
            yield batch
        yield counts

    with contextlib.closing(read_ahead(sources, read)) as items:
        for item in items:
            if isinstance(
                item, ReadCounts
            ):  # Beam's counters work only in the bundle's own thread.
                for name, amount in dataclasses.asdict(item).items():
                    count(name, amount)
            else:
                yield item


def tell_of_rows(totals: Mapping[str, int]) -> None:
    """Tell the operator of the readers' counts and the release's, which `totals` has by name."""
    skipped = [
        f"{totals[name]:,} that lack {what}" for name, what in _SKIPPED.items() if totals[name]
    ]
    skipping = f", and skipped {' and '.join(skipped)}" if skipped else ""
    sentences = [f"Read {totals['rows']:,} rows{skipping}."]
    if totals["filtered"]:
        sentences.append(f"Left out {totals['filtered']:,} by --where.")
    if totals["dropped_unlisted"]:
        sentences.append(
            f"Left out {totals['dropped_unlisted']:,} outside the listed keys or times."
        )
    if pairs := totals["bounded_pairs"]:
        dropped = totals["dropped_by_bounds"]
        sentences.append(
            f"The bounds dropped {dropped:,} of {pairs:,} pairs of an id and a group "
            f"({dropped / pairs:.0%})."
        )
    tell(" ".join([*sentences, "(Exact, so for the operator only.)"]))
    for warning in reading_warnings(totals):
        tell(f"Warning: {warning}")
