"""What each format's reader hands over: cells as the file has them, and where they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot
from dpsketch_beam.tables.text_cells import plain


@dataclass(frozen=True)
class RawRows:
    """A stretch of a file. Text cells have not yet been checked to be UTF-8."""

    cells: dict[Slot, pa.Array]
    place_of: Callable[[int], str]  # From a row's index to, say, "line 12".
    stored_bytes_read: int

    def only(self, mask: pa.Array) -> "RawRows":
        """The rows where the mask is true, which still know their places."""
        if not mask.false_count:
            return self
        kept = pc.indices_nonzero(mask)
        cells = {slot: _takeable(column).take(kept) for slot, column in self.cells.items()}
        return RawRows(
            cells,
            lambda row: self.place_of(kept[row].as_py() if len(kept) else 0),
            self.stored_bytes_read,
        )


def _takeable(column: pa.Array) -> pa.Array:
    return plain(column) if column.type in (pa.string_view(), pa.binary_view()) else column


def line_among(lines: Sequence[int], row: int) -> str:
    return f"line {lines[row]}"


def unchecked_text(cells: Sequence[bytes | None]) -> pa.Array:
    return pa.array(cells, pa.binary()).view(pa.string())


def empty_file_error() -> FormatError:
    return FormatError("the file is empty. Export it again, or leave it out.")


def line_error(line: int, problem: str) -> FormatError:
    return FormatError(f"line {line}: {problem}")
