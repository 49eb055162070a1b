"""Cuts a large text file into parts that workers read separately."""

import dataclasses
from collections.abc import Callable, Iterator
from itertools import pairwise

from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.files import EventSource, open_contents
from dpsketch_beam.events.lines import MAX_LINE_BYTES, count_lines, is_plain_utf8
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, renamed_lines

PART_BYTES = 32 << 20
# Each part costs a look at the file while planning, and another at its header or footer.
MAX_PARTS = 128

_FIRST_LOOK_BYTES = 64 << 10

Read = Callable[[EventSource, Wanted, ReadOptions], Iterator[RawRows]]


def split_text(
    source: EventSource, options: ReadOptions, record_end: Callable[[bytes], int | None]
) -> list[range]:
    """Find ranges of bytes that each hold whole records, or none if the file cannot be split.

    `record_end` gets whole lines from anywhere in the file. It gives a length of them at which a
    record surely ends, or None.
    """
    count = min(source.size // PART_BYTES, MAX_PARTS)
    if count < 2:
        return []
    with open_contents(source) as contents:
        if not is_plain_utf8(contents, options.encoding):
            return []
    cuts = {0, source.size}
    for offset in (source.size * number // count for number in range(1, count)):
        for length in (_FIRST_LOOK_BYTES, 3 * MAX_LINE_BYTES):
            with open_contents(_bytes_of(source, range(offset, offset + length))) as contents:
                seen = contents.read(length)
            start, stop = seen.find(b"\n") + 1, seen.rfind(b"\n") + 1
            if start and (end := record_end(seen[start:stop])) is not None:
                cuts.add(offset + start + end)
                break
    return [range(*bounds) for bounds in pairwise(sorted(cuts))]


def split_at_lines(source: EventSource, wanted: Wanted, options: ReadOptions) -> list[range]:
    """Split a format that has one record a line."""
    return split_text(source, options, lambda lines: 0)


def keep_whole(source: EventSource, wanted: Wanted, options: ReadOptions) -> list[range]:
    return []


def with_file_lines(read: Read) -> Read:
    """A part numbers its lines from 1. Those before it are counted only if a message needs them."""

    def read_part(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
        def name_of(line: int) -> str:
            if source.part is None:
                return f"line {line}"
            with open_contents(_bytes_of(source, range(source.part.start))) as earlier:
                return f"line {count_lines(earlier) + line}"

        return renamed_lines(read(source, wanted, options), name_of)

    return read_part


def _bytes_of(source: EventSource, part: range) -> EventSource:
    return dataclasses.replace(source, part=part)
