"""Finds a CSV file's header and delimiter, by looking for the names that were asked for."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.formats import csv_fields
from dpsketch_beam.events.formats.csv_fields import SPACES
from dpsketch_beam.events.lines import Chunk
from dpsketch_beam.events.names import (
    are_surely_names,
    could_be_name,
    find_name,
    fold,
    missing_column,
)
from dpsketch_beam.events.options import ReadOptions, is_delimiter
from dpsketch_beam.tables.text_cells import MISSING_MARKS

MAX_HEADER_LINE = 100

_DELIMITERS = (",", ";", "\t", "|", SPACES)
_CONVINCING_ROWS = 10
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}")


@dataclass(frozen=True)
class Header:
    """Holds one line, read as column names."""

    line: int
    text: bytes
    delimiter: str
    fields: tuple[str, ...]
    is_given: bool = False  # With --column-names, `line` is the last before the rows.

    @property
    def names(self) -> list[str]:
        return [field for field in self.fields if field]

    @property
    def shape(self) -> tuple[str, int]:
        return self.delimiter, len(self.fields)

    @cached_property
    def named_width(self) -> int:
        return 1 + max(index for index, name in enumerate(self.fields) if name)

    def fits(self, fields: list[bytes]) -> bool:
        """A row may lack the unnamed columns at the header's end, or add empty ones."""
        width = len(self.fields)
        return len(fields) >= self.named_width and not b"".join(fields[width:]).strip()

    def lacks(self, name: str) -> bool:
        return fold(name) not in map(fold, self.fields)

    def positions(self, wanted: Wanted) -> dict[Slot, int]:
        found = {slot: find_name(name.strip(), self.fields) for slot, name in wanted.items()}
        return {slot: position for slot, position in found.items() if position is not None}


def find_header(start: Chunk, wanted: Wanted, options: ReadOptions) -> Header:
    """Find the line near the start of a file that holds every wanted name."""
    lines = list(start.numbered_lines(MAX_HEADER_LINE))
    delimiter = options.delimiter
    if declared := re.fullmatch(rb'"?sep=(.)"?', lines[0][1]):  # Excel names it so.
        lines = lines[1:]
        if delimiter is None and declared[1].isascii() and is_delimiter(declared[1].decode()):
            delimiter = declared[1].decode()
    if options.column_names is not None:
        first_row = next((text for _, text in lines if text.strip()), b"")
        names = options.names_given()
        delimiter = delimiter or _delimiter_of(first_row, len(names))
        text = delimiter.join(names).encode(errors="replace")
        return _checked(Header(1 if declared else 0, text, delimiter, names, is_given=True), wanted)
    delimiters = _DELIMITERS if delimiter is None else (delimiter,)
    header, readings = None, []
    for number, text in lines:
        of_line = list(_readings(number, text, delimiters))
        readings += of_line
        matches = (each for each in of_line if not any(map(each.lacks, wanted.values())))
        match = next(matches, None)
        if match is not None and (header is None or _is_title(header, match)):
            header = match
        elif header is not None and any(each.shape == header.shape for each in of_line):
            break  # A row has been read under it, and no later line may undo that.
    if header is None:
        raise _explain_absence(readings, wanted)
    _check_no_earlier_header(header, readings, wanted)
    return header


def _check_no_earlier_header(header: Header, readings: list[Header], wanted: Wanted) -> None:
    """In a file that lacks a key column, a row that spells its name must not pass for the header.

    That one row would take the rows above it out of the count, and give keys to those below.
    """
    needed = [name for slot, name in wanted.items() if not slot.may_be_absent]
    above = [
        row for row in readings if row.line < header.line and row.delimiter == header.delimiter
    ]
    for earlier in above if header.delimiter != SPACES else ():
        if any(map(earlier.lacks, needed)) or not any(map(earlier.lacks, wanted.values())):
            continue
        has_rows = any(row.line > earlier.line and row.shape == earlier.shape for row in above)
        if has_rows or (earlier.shape == header.shape and len(earlier.names) > 1):
            raise DpSketchError(
                f"line {earlier.line} or line {header.line} could be the header, and only the "
                "later has every column. Remove the lines above the header, or split the file."
            )


def _delimiter_of(row: bytes, width: int) -> str:
    """A mark that is in the row comes first even if it does not fit, and the row is then refused.

    Otherwise too few names would make an id of several columns.
    """
    marks = tuple(mark for mark in _DELIMITERS if mark != SPACES and mark.encode() in row)
    fitting = (each.delimiter for each in _readings(0, row, marks) if len(each.fields) == width)
    return next(chain(fitting, marks), SPACES if width > 1 else ",")


def _checked(header: Header, wanted: Wanted) -> Header:
    for slot, name in wanted.items():
        if header.lacks(name):
            raise missing_column(slot, name, header.names)
    return header


def _readings(number: int, text: bytes, delimiters: tuple[str, ...]) -> Iterator[Header]:
    for delimiter in delimiters:
        for fields in _splits(text, delimiter):
            names = tuple(field.decode(errors="replace").strip() for field in fields)
            if any(names):
                yield Header(number, text, delimiter, names)


def _splits(text: bytes, delimiter: str) -> list[list[bytes]]:
    if delimiter == SPACES:
        splits = (csv_fields.split_aligned(text, at_single_spaces=each) for each in (False, True))
        return [[csv_fields.aligned_field(match) for match in split] for split in splits]
    try:
        return [csv_fields.split_delimited(text, delimiter.encode())]
    except (csv_fields.OpenQuoteError, csv_fields.StrayQuoteError):
        return []


def _is_title(earlier: Header, later: Header) -> bool:
    """Tell whether the earlier of two lines with the wanted names only mentions them."""
    if len(later.fields) == 1 and earlier.delimiter == SPACES:
        return len(earlier.fields) > 1 and b"  " not in earlier.text
    if len(later.names) < 2 or not all(map(could_be_name, later.names)):
        return False
    if earlier.delimiter == SPACES:
        is_table = later.delimiter != SPACES or b"  " in later.text
        return is_table and b"  " not in earlier.text
    if earlier.delimiter == later.delimiter:
        return len(later.fields) > len(earlier.fields) or (
            len(earlier.names) == 1 and bool(earlier.fields[0])
        )
    if len(earlier.fields) == 1 and later.delimiter != SPACES:
        raise DpSketchError(
            f"line {earlier.line} or line {later.line} could be the header. Give --delimiter."
        )
    return False


def _explain_absence(readings: list[Header], wanted: Wanted) -> DpSketchError:
    table = _likeliest_table(readings)
    if table and _is_surely_header(table[0], table[1:], wanted):
        for slot, name in wanted.items():
            if table[0].lacks(name):
                return missing_column(slot, name, table[0].names)
    absent = (slot for slot, name in wanted.items() if all(row.lacks(name) for row in readings))
    slot = next(absent, next(iter(wanted)))
    return missing_column(slot, wanted[slot], [])


def _likeliest_table(readings: list[Header]) -> list[Header]:
    """Find the lines that share the commonest delimiter and width."""
    shapes = {(row.line, *row.shape): row for row in readings}
    counts = Counter((delimiter, width) for _, delimiter, width in shapes)
    if not counts:
        return []
    delimiter, width = max(
        counts, key=lambda shape: (shape[1] > 1, shape[0] != SPACES, counts[shape], shape[1])
    )
    table = [row for row in shapes.values() if row.shape == (delimiter, width)]
    while len(table) > 1 and width > 2 and len(table[0].names) == 1:  # This is a padded title.
        del table[0]
    return table


def _is_surely_header(first: Header, rows: list[Header], wanted: Wanted) -> bool:
    """A line is shown only if it is surely a header, since a row would hold an id."""
    heads_numbers = False
    for position, name in enumerate(first.fields):
        below = [row.fields[position] for row in rows if row.fields[position] not in MISSING_MARKS]
        if name and (name in MISSING_MARKS or name in below):
            return False
        if name and not could_be_name(name.replace("\ufffd", "x")):
            return False
        if name and below and all(re.match(r"-?\d", cell) for cell in below):
            # One text id may well come before a few numeric ones.
            heads_numbers |= len(below) >= _CONVINCING_ROWS or bool(_DATE.match(below[0]))
    return heads_numbers or are_surely_names(first.names, wanted.values())
