"""Parses and applies row filters, such as `event=purchase` and `country!=NO,SE`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.tables.text_cells import CellError, is_boolean

_Rows = TypeVar("_Rows", pa.Table, pa.RecordBatch)

_COMPARISON = re.compile(r"([^=]*[^=!<>~\s])\s*(!?=)(.*)", re.DOTALL)
# A bare value that looks like SQL or Python would match no row, and give a count of zero.
_VALUE = re.compile(r"""\s*(?:"((?:[^"]|"")*)"\s*|(?![\s'"<>~(\[])([^,=]*))(,|\Z)""")


@dataclass(frozen=True)
class Filter:
    """Keeps the rows whose `column` is one of `values`, or none of them if `is_negated`.

    Cells and values are compared as keys are spelled, so `7` matches 7.0, and "" a missing cell.
    """

    column: str
    values: tuple[str, ...]
    is_negated: bool = False

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """Read `column=a,b` or `column!=a,b`. A value may be in double quotes, as in CSV."""
        comparison = _COMPARISON.fullmatch(text) if isinstance(text, str) else None
        values = _split_values(comparison[3]) if comparison else None
        if comparison is None or values is None:
            # The text is not repeated, since a filter may list ids.
            raise DpSketchError(
                "cannot read a filter. Write --where as column=a,b or column!=a,b, once for each "
                'column. Put a value in "double quotes" if it holds = or a comma, or starts with '
                "a quote or a bracket."
            )
        spelled = read_keys(pa.array(values, pa.string())).to_pylist()
        return cls(comparison[1].strip(), tuple(sorted(set(spelled))), comparison[2] == "!=")

    def __str__(self) -> str:
        """Write a text that parses to this filter."""
        quoted = ('"' + value.replace('"', '""') + '"' for value in self.values)
        return f"{self.column}{'!=' if self.is_negated else '='}{','.join(quoted)}"

    def matches(self, cells: pa.Array) -> pa.Array:
        """Tell whether each cell passes, with no nulls. A cell that is no key is a `CellError`."""
        keys = read_keys(cells)
        texts, listed = keys.dictionary, pa.array(self.values, pa.string())
        kind = getattr(cells.type, "value_type", cells.type)
        if pa.types.is_decimal(kind) or pa.types.is_floating(kind):  # Here 1.5 is 1.50.
            texts, listed = (
                pc.replace_substring_regex(each, r"(\.[0-9]*[1-9])0+$", r"\1")
                for each in (texts, listed)
            )
        elif is_boolean(kind):  # Python writes True.
            listed = pc.ascii_lower(listed)
        is_listed = pc.is_in(texts, listed)
        return (pc.invert(is_listed) if self.is_negated else is_listed).take(keys.indices)


def parse_filters(where: str | Iterable[str] | None) -> tuple[Filter, ...]:
    """Parse a `where` argument, which is one text, several, or None."""
    return tuple(map(Filter.parse, [where] if isinstance(where, str) else where or ()))


def apply_filters(rows: _Rows, filters: Iterable[Filter]) -> _Rows:
    """Keep the rows of a table or record batch that pass every filter."""
    masks = [_mask(rows, each) for each in filters]
    return rows.filter(reduce(pc.and_, masks)) if masks else rows


def _mask(rows: pa.Table | pa.RecordBatch, condition: Filter) -> pa.Array:
    if rows.schema.names.count(condition.column) != 1:
        raise DpSketchError(
            f"a filter needs exactly one column named {condition.column!r}. "
            f"The columns are: {', '.join(rows.schema.names)}."
        )
    column = rows[condition.column]
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    try:
        return pa.chunked_array(map(condition.matches, chunks), pa.bool_()).combine_chunks()
    except CellError as error:
        problem = str(error)
    except pa.ArrowException:  # Its messages quote cells.
        problem = "its type cannot be written as text. Choose a column of text or numbers."
    raise DpSketchError(f"cannot filter on the column {condition.column!r}: {problem}")


def _split_values(text: str) -> list[str] | None:
    if re.search("[\ud800-\udfff]", text):  # Python keeps undecodable bytes as these.
        return None
    values, position = [], 0
    while match := _VALUE.match(text, position):
        values.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        if not match[3]:
            return values
        position = match.end()
    return None
