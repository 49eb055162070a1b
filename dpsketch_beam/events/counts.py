"""Counts what became of the files and rows that were read, and words it for the operator."""

from collections.abc import Mapping
from dataclasses import dataclass

_WARNINGS = {
    "empty_files": "Empty files were skipped: {:,}. Check that their export had finished.",
    "files_lacking_columns": (
        "Files that lack a key or filter column: {:,}. Their rows have missing cells there."
    ),
    "parts_lacking_properties": (
        "Files, or parts of files, in which no row has a property that a dotted name asks for: "
        "{:,}. Check its spelling."
    ),
    "cleaned_ids": (
        "Ids that lost spaces round them, or were spelled like NA and taken as missing: {:,}. "
        "A data frame or a Beam batch keeps such ids as they are, and so may count more."
    ),
}


@dataclass
class ReadCounts:
    """Holds counts for the operator. They are exact, so they must never go into a release.

    `rows` includes the filtered and skipped rows. A skipped row is counted once, under the first
    thing that it lacks; a missing feature counts as a missing value.
    """

    rows: int = 0
    filtered: int = 0
    missing_ids: int = 0
    missing_times: int = 0
    missing_values: int = 0
    bytes_read: int = 0
    empty_files: int = 0
    files_lacking_columns: int = 0
    parts_lacking_properties: int = 0
    cleaned_ids: int = 0


def reading_warnings(counts: Mapping[str, int]) -> list[str]:
    """Word the warnings for the operator, given the fields of `ReadCounts` by name."""
    return [text.format(counts[name]) for name, text in _WARNINGS.items() if counts.get(name)]
