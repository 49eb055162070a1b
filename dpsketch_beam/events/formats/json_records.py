"""Parses one line of JSON Lines, and finds the fields in it."""

import contextlib
import json
import re
from itertools import accumulate
from typing import Any

from dpsketch_beam.events.formats.nested_columns import MAX_NESTING
from dpsketch_beam.events.names import find_name
from dpsketch_beam.events.rows import LineError
from dpsketch_beam.tables.text_cells import ENCODING_MEND

ABSENT = object()


class DecimalText(str):
    """Keeps a JSON number with a point or an exponent as text: no id may pass through a float."""


_DECODER = json.JSONDecoder(parse_float=DecimalText, parse_constant=str, strict=False)
_ALL_BUT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++')
_SPACES = " \t\r\n"
_MEND = "Write one JSON object a line, or give --input-format."


def parse_record(line: int, text: bytes) -> dict[str, Any]:
    """Parse text that must be exactly one object."""
    record, *others = parse_records(line, text)
    if others:
        raise LineError(line, f"several JSON objects. {_MEND}")
    return record


def parse_records(line: int, text: bytes) -> list[dict[str, Any]]:
    """Parse one or more objects. Some writers put no line end between them."""
    check_nesting(line, text)
    if text.lstrip().startswith(b"["):
        raise LineError(line, "a JSON array. Write one object a line, as `jq -c '.[]'` does.")
    decoded, position = text.decode(errors="surrogateescape").strip(_SPACES), 0
    records: list[dict[str, Any]] = []
    while not records or position < len(decoded):
        while position and decoded[position] in _SPACES:
            position += 1
        try:
            if records and decoded[position] != "{":
                raise ValueError
            record, position = _DECODER.raw_decode(decoded, position)
        except ValueError:
            if text.decode(errors="ignore").encode() != text:  # Shift JIS can hide a backslash.
                raise LineError(line, f"neither JSON nor UTF-8. {ENCODING_MEND}") from None
            problem = f"not a whole JSON object, so perhaps truncated. {_MEND}"
            raise LineError(line, problem) from None
        if not isinstance(record, dict):
            raise LineError(line, f"not a JSON object. {_MEND}")
        records.append(record)
    return records


def check_nesting(line: int, text: bytes) -> None:
    if text.count(b"{") + text.count(b"[") <= MAX_NESTING:
        return
    steps = (1 if bracket in b"{[" else -1 for bracket in _ALL_BUT_BRACKETS.sub(b"", text))
    if any(depth > MAX_NESTING for depth in accumulate(steps)):
        raise LineError(line, f"nested deeper than the limit of {MAX_NESTING}. Flatten it.")


def _decoded(cell: object) -> object:
    """A string that holds a JSON object stands for that object."""
    if isinstance(cell, str) and cell.lstrip().startswith("{"):
        with contextlib.suppress(LineError):
            return parse_record(0, cell.encode(errors="surrogatepass"))
    return cell


def field_of(record: object, name: str) -> object:
    """Find the field with this name or dotted path, in any case, or else return `ABSENT`."""
    if not isinstance(record, dict):
        return ABSENT
    if name in record:
        return record[name]
    outer, dot, inner = name.partition(".")
    if dot and (nested := field_of(_decoded(field_of(record, outer)), inner)) is not ABSENT:
        return nested
    names = list(record)
    position = find_name(name, names)
    return ABSENT if position is None else record[names[position]]
