"""Reads id cells, so that an id is the same however a file has stored it."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.events.counts import ReadCounts
from dpsketch_beam.hashing.ids import exact_integer_limit
from dpsketch_beam.tables.text_cells import (
    CellError,
    UnreadableTextError,
    bytes_of,
    count_untidy,
    first_true,
    is_uuid,
    null_unless,
    plain,
    rewrite,
    tidy,
    wrong_type,
)

# A float prints a whole number so. Hexadecimal ids such as 12e45 have no point and no plus.
_FLOAT_TEXT = r"^-?(?:(?:0|[1-9][0-9]*)\.0+|[0-9](?:\.[0-9]+[eE]\+?|[eE]\+)[0-9]{1,3})$"
_EXACT_IN_DOUBLE = 2**53
_MEND = "Export the column again as text or integers, or give --verbatim-ids to count it as it is."


def read_ids(
    column: pa.Array, verbatim: bool, uuid_bytes: bool = False, counts: ReadCounts | None = None
) -> pa.Array:
    """Read ids as integers, text or bytes, with a null where one is missing."""
    if pa.types.is_decimal(column.type):  # A decimal is exact, however many digits it has.
        return pc.replace_substring_regex(plain(column), r"\.0+$", "")
    if isinstance(column, pa.ExtensionArray) and (uuid_bytes or not is_uuid(column)):
        column = column.storage
    column = plain(column)
    if pa.types.is_integer(column.type):
        return column
    if pa.types.is_binary(column.type):
        is_filled = pc.greater(pc.binary_length(column), 0)
        return null_unless(is_filled, column) if is_filled.false_count else column
    if pa.types.is_floating(column.type):
        return _ids_from_floats(column, verbatim)
    if not pa.types.is_string(column.type):
        raise wrong_type(column, "integers, text or bytes")
    texts = tidy(column)
    if counts is not None and texts is not column:
        counts.cleaned_ids += count_untidy(column)
    data = bytes_of(texts)
    if verbatim or not ((data == ord(".")).any() or (data == ord("+")).any()):
        return texts
    return rewrite(texts, _FLOAT_TEXT, _integer_text)


def _integer_text(text: str) -> str:
    number = Decimal(text)
    shows_every_digit = int(number.as_tuple().exponent) <= 0
    if not shows_every_digit or abs(number) >= _EXACT_IN_DOUBLE:
        raise UnreadableTextError(
            "a number that a spreadsheet has rounded (like 1.2E+15), so different ids may have "
            f"become one. {_MEND}"
        )
    return str(int(number)) if number == int(number) else text


def _ids_from_floats(column: pa.Array, verbatim: bool) -> pa.Array:
    limit = exact_integer_limit(np.dtype(f"f{column.type.byte_width}").type)
    numbers = column.cast(pa.float64())
    numbers = pc.if_else(pc.is_nan(numbers), None, numbers)
    is_exact = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), float(limit)))
    integers = pc.if_else(is_exact, numbers, None).cast(pa.int64())
    if not is_exact.false_count:
        return integers
    if verbatim:
        return pc.coalesce(integers.cast(pa.string()), numbers.cast(pa.string()))
    raise CellError(
        first_true(pc.invert(is_exact)),
        f"a float that is not whole, or so large that it may have been rounded. {_MEND}",
    )
