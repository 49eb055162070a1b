"""Reads the cells of a weight or value column, which must be finite numbers."""

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.tables.text_cells import CellError, first_true, plain, shape_of, tidy, wrong_type

_NUMBER = r"^[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|infinity)$"


def read_values(column: pa.Array) -> pa.Array:
    """Read finite float64 numbers, with a null where the value is missing or NaN."""
    column = plain(column)
    if pa.types.is_string(column.type):
        values = _parse(tidy(column))
    elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        values = column.cast(pa.float64(), safe=False)
    else:
        raise wrong_type(column, "numbers")
    if not pc.is_finite(values).false_count:
        return values
    if (is_infinite := pc.is_inf(values)).true_count:
        raise CellError(first_true(is_infinite), "an infinite value. Mend it, or leave it empty.")
    return pc.if_else(pc.is_nan(values), None, values)


def _parse(texts: pa.Array) -> pa.Array:
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        row = first_true(pc.invert(pc.match_substring_regex(texts, _NUMBER, ignore_case=True)))
    raise CellError(
        row,
        f"cannot read a number shaped like {shape_of(texts[row].as_py())}. "
        "Write it as -1234.5, with no unit, thousands separator or decimal comma.",
    )
