"""What each format's reader hands over: cells as the file has them, and where they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from dpsketch_beam.errors import FormatError


@dataclass(frozen=True)
class RawRows:
    """A stretch of a file. Text cells have not yet been checked to be UTF-8."""

    cells: dict[str, pa.Array]  # By role: "id", "key" and so on.
    place_of: Callable[[int], str]  # From a row's index to, say, "line 12".
    stored_bytes_read: int


class CellError(Exception):
    """A cell that cannot be read. The reader adds its file, line and column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def line_among(lines: Sequence[int], row: int) -> str:
    return f"line {lines[row]}"


def unchecked_text(cells: Sequence[bytes | None]) -> pa.Array:
    return pa.array(cells, pa.binary()).view(pa.string())


def empty_file_error() -> FormatError:
    return FormatError("the file is empty. Export it again, or leave it out.")


def line_error(line: int, problem: str) -> FormatError:
    return FormatError(f"line {line}: {problem}")
