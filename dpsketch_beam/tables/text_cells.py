"""Holds the steps that all text cells share. Each first checks, cheaply, whether it is needed."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.hashing.columns import id_texts
from dpsketch_beam.tables.pandas_periods import is_period, period_texts

ENCODING_MEND = "Name the file's encoding, as in --encoding cp1252."
MISSING_MARKS = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "null", "NULL", "None", "\\N"]
)
# Fixed-width exports pad with NUL.
PADDING = "\0" + "".join(filter(str.isspace, map(chr, range(0x3001))))

_Result = TypeVar("_Result")


class CellError(Exception):
    """A cell cannot be read. The caller adds where it is: its file, line and column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


class UnreadableTextError(Exception):
    """A rule refuses a text. The message must not hold the text."""


def plain(column: pa.Array) -> pa.Array:
    """Undo any encoding or extension. Text, decimals, UUIDs and Periods become `string`."""
    if isinstance(column, pa.ExtensionArray):
        return _plain_extension(column)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return plain(pc.run_end_decode(column))
    kind = column.type
    if pa.types.is_decimal(kind):  # Arrow writes a small one with an exponent, and zero as 0E-9.
        return rewrite(column.cast(pa.string()), "E", lambda text: format(Decimal(text), "f"))
    if kind in (pa.large_string(), pa.string_view(), pa.null()):
        return column.cast(pa.string())
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.binary())
    return column


def _plain_extension(column: pa.ExtensionArray) -> pa.Array:
    """A type that is not known here is read as what stores it."""
    if is_uuid(column):
        return _uuid_texts(column)
    if is_period(column.type):
        return period_texts(column)
    stored = plain(column.storage)
    if is_boolean(column.type):
        return pc.not_equal(stored, 0)
    if column.type.extension_name == "arrow.opaque" and stored.type != pa.string():
        raise CellError(0, "its type is private to the database that wrote it. Cast it to text.")
    return stored


def is_boolean(kind: pa.DataType) -> bool:
    return kind == pa.bool_() or getattr(kind, "extension_name", None) == "arrow.bool8"


def is_uuid(column: pa.Array) -> bool:
    return getattr(column.type, "extension_name", None) == "arrow.uuid"


def as_text(column: pa.Array) -> pa.Array:
    """Write each cell as text. A time has one spelling in any unit, and an instant is in UTC."""
    column = plain(column)
    if pa.types.is_binary(column.type):
        return column.view(pa.string())
    if not pa.types.is_timestamp(column.type) and not pa.types.is_time(column.type):
        return column.cast(pa.string())
    mark = "Z" if getattr(column.type, "tz", None) else ""
    if mark:  # Arrow would look the zone up in the machine's own database.
        column = column.view(pa.timestamp(column.type.unit))
    texts = pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    return pc.binary_join_element_wise(texts, "", mark)


def bytes_of(texts: pa.Array) -> NDArray[np.int8]:
    """View all the cells' bytes, end to end. Those outside ASCII are negative."""
    if len(texts) == 0 or texts.buffers()[2] is None:
        return np.zeros(0, np.int8)
    offsets = _offsets_of(texts)
    return np.frombuffer(texts.buffers()[2], np.int8)[offsets[0] : offsets[-1]]


def tidy(texts: pa.Array, missing_marks: frozenset[str] = MISSING_MARKS) -> pa.Array:
    """Check that text is UTF-8, trim it, and put a null where it is spelled as missing."""
    if len(texts) == 0:
        return texts
    lowest_byte = bytes_of(texts).min(initial=127)
    if lowest_byte < 0:
        _check_utf8(texts)
    if lowest_byte <= ord(" "):
        texts = pc.utf8_trim(texts, PADDING)
    if np.diff(_offsets_of(texts)).min() <= max(map(len, missing_marks)):
        is_missing = pc.is_in(texts, pa.array(missing_marks, pa.string()))
        if is_missing.true_count:
            return null_unless(pc.invert(is_missing), texts)
    return texts


def count_untidy(texts: pa.Array) -> int:
    """Count the cells that `tidy` would trim or take as missing, leaving aside empty ones."""
    if len(texts) == 0 or texts.buffers()[2] is None:
        return 0
    data, lengths = bytes_of(texts), np.diff(_offsets_of(texts))
    count = 0
    if data.min(initial=127) <= ord(" "):
        count += pc.less(pc.binary_length(pc.utf8_trim(texts, PADDING)), lengths).true_count
    # Every mark but the empty one holds an N or an n, so ids made of digits need no search.
    longest = max(map(len, MISSING_MARKS))
    if lengths.min() <= longest and data.max(initial=0) >= ord("N"):
        short = texts.filter((lengths > 0) & (lengths <= longest))
        count += pc.is_in(short, pa.array(MISSING_MARKS, texts.type)).true_count
    return count


def null_unless(mask: pa.Array, cells: pa.Array) -> pa.Array:
    """Arrow 18's `if_else` gives the wrong bytes for a slice of text, so this filters."""
    return cells.filter(pc.if_else(mask, True, None), null_selection_behavior="emit_null")


def apply_to_distinct(
    texts: pa.Array, rule: Callable[[str], _Result]
) -> tuple[list[_Result], pa.Array]:
    """Return the rule's result for each distinct text, and each cell's index among them."""
    encoded = texts.dictionary_encode()
    results: list[_Result] = []
    try:
        for text in encoded.dictionary.to_pylist():
            results.append(rule(text))
    except UnreadableTextError as error:
        raise CellError(pc.index(encoded.indices, len(results)).as_py(), str(error)) from None
    return results, encoded.indices


def rewrite(texts: pa.Array, pattern: str, rule: Callable[[str], str]) -> pa.Array:
    """Apply a rule to the cells that match a pattern."""
    matches = pc.match_substring_regex(texts, pattern).fill_null(False)
    if not matches.true_count:
        return texts
    chosen = null_unless(matches, texts)
    results, indices = apply_to_distinct(chosen, rule)
    return pc.coalesce(pa.array(results, pa.string()).take(indices), texts)


def shape_of(text: str) -> str:
    """Mask a cell for a message, since it could be an id in the wrong column."""
    masked = re.sub(r"[^-9 +,./:()$%#]", "x", re.sub(r"[0-9]", "9", text[:40]))
    return repr(masked + "..." * (len(text) > 40))


def first_true(mask: pa.Array) -> int:
    return int(pc.index(mask, True).as_py())


def wrong_type(column: pa.Array, expected: str) -> CellError:
    kind = str(column.type).partition("<")[0]
    return CellError(0, f"its type is {kind}. Choose a column of {expected}.")


def _uuid_texts(column: pa.ExtensionArray) -> pa.Array:
    """Write UUIDs as they are hashed: in lower case, with hyphens."""
    filled = pa.ExtensionArray.from_storage(column.type, column.storage.fill_null(bytes(16)))
    texts = id_texts(filled).combine_chunks().cast(pa.string())
    return null_unless(column.storage.is_valid(), texts)


def _offsets_of(texts: pa.Array) -> NDArray[Any]:
    width = 8 if texts.type in (pa.large_string(), pa.large_binary()) else 4
    return np.frombuffer(texts.buffers()[1], f"i{width}", len(texts) + 1, width * texts.offset)


def _check_utf8(texts: pa.Array) -> None:
    try:
        texts.validate(full=True)
    except pa.ArrowInvalid:
        cells = texts.view(pa.binary()).fill_null(b"").to_pylist()
        damaged = (cell.decode(errors="ignore").encode() != cell for cell in cells)
        row = next(row for row, is_damaged in enumerate(damaged) if is_damaged)
        raise CellError(
            row, f"the text is not UTF-8, nor in an encoding that was given. {ENCODING_MEND}"
        ) from None
