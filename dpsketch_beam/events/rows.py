"""Defines what each format's reader hands over: a file's own cells, and where they came from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot
from dpsketch_beam.tables.text_cells import plain


@dataclass(frozen=True)
class RawRows:
    """Holds some consecutive rows of a file. Their text is not yet known to be UTF-8."""

    cells: dict[Slot, pa.Array]
    place_of: Callable[[int], str]  # It turns a row's index into words such as "line 12".
    stored_bytes_read: int

    def only(self, mask: pa.Array) -> "RawRows":
        """Keep the rows where the mask is true. They still know their places in the file."""
        if not mask.false_count:
            return self
        kept = pc.indices_nonzero(mask)
        cells = {slot: _without_views(column).take(kept) for slot, column in self.cells.items()}
        return RawRows(
            cells,
            lambda row: self.place_of(kept[row].as_py() if len(kept) else 0),
            self.stored_bytes_read,
        )

    def compacted(self) -> "RawRows":
        """Copy the cells, since a pickled slice or view takes along all that it points into."""
        cells = {
            slot: pa.concat_arrays([_without_views(each)]) for slot, each in self.cells.items()
        }
        return RawRows(cells, self.place_of, self.stored_bytes_read)


def _without_views(column: pa.Array) -> pa.Array:
    return plain(column) if column.type in (pa.string_view(), pa.binary_view()) else column


class LineError(FormatError):
    """One line of a file cannot be read."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")
        self.line, self.problem = line, problem


def renamed_lines(stretches: Iterator[RawRows], name_of: Callable[[int], str]) -> Iterator[RawRows]:
    """Rename the lines in rows and errors, where a reader numbers them unlike the user's file."""

    def place_in(rows: RawRows, row: int) -> str:
        return name_of(int(rows.place_of(row).removeprefix("line ")))

    try:
        for rows in stretches:
            yield RawRows(rows.cells, partial(place_in, rows), rows.stored_bytes_read)
    except LineError as error:
        raise FormatError(f"{name_of(error.line)}: {error.problem}") from None


def row_after(earlier_rows: int, row: int) -> str:
    return f"row {earlier_rows + row + 1}"


def line_among(lines: Sequence[int], row: int) -> str:
    return f"line {lines[row]}"


def unchecked_text(cells: Sequence[bytes | None]) -> pa.Array:
    return pa.array(cells, pa.binary()).view(pa.string())


class EmptyFileError(FormatError):
    """A file holds nothing, not even a header."""


class NoRowsError(FormatError):
    """A file says that it has no rows, as `[]` does, and so shows nothing of its columns."""


def empty_file_error() -> EmptyFileError:
    return EmptyFileError("the file is empty. Export it again, or leave it out.")
