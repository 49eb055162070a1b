"""Splits one CSV record into fields.

The `csv` module will not do: it has a process-wide field limit, no aligned columns, and either
refuses spaces round a quoted field or lets a stray quote swallow the rows after it.
"""

import re
from functools import cache

SPACES = " "

_QUOTED = rb'"(?:[^"]++|"")*+"'
_WORD = re.compile(_QUOTED + rb"(?!\S)|\S+")
_PHRASE = re.compile(_QUOTED + rb"(?!\S)|\S+(?: \S+)*")
_INSIDE_QUOTES = re.compile(rb'(?:[^"]++|"")*+')


class OpenQuoteError(Exception):
    """The text ends inside a quoted field, which may go on in the next line."""


class StrayQuoteError(Exception):
    """A quoted field is followed by more text."""


def split_delimited(record: bytes, delimiter: bytes, has_quoting: bool = True) -> list[bytes]:
    """Split a record into its fields, without their quotes."""
    if not has_quoting or b'"' not in record:
        return record.split(delimiter)
    pattern = _field_pattern(delimiter)
    fields = []
    position = 0
    while match := pattern.match(record, position):
        fields.append(match[2] if match[1] is None else _unquote(match[1]))
        if not match[3]:
            return fields
        position = match.end()
    is_open = _INSIDE_QUOTES.fullmatch(record, record.index(b'"', position) + 1)
    raise OpenQuoteError if is_open else StrayQuoteError


def opens(line: bytes, delimiter: bytes) -> bool:
    """Tell whether a line that starts a record ends inside a quoted field."""
    try:
        split_delimited(line, delimiter)
    except (OpenQuoteError, StrayQuoteError) as error:
        return isinstance(error, OpenQuoteError)
    return False


def stays_open(line: bytes, delimiter: bytes) -> bool:
    """Tell whether a line that starts inside a quoted field also ends inside one."""
    return opens(b'"' + line, delimiter)


def with_doubled_quotes(text: bytes) -> bytes:
    r"""Spark and MySQL write a quote as \", and a backslash before one as \\."""
    return rb"\\".join(part.replace(rb"\"", b'""') for part in text.split(rb"\\"))


def split_aligned(line: bytes, *, at_single_spaces: bool) -> list[re.Match[bytes]]:
    """Find the fields in a line whose columns are set apart by spaces."""
    return list((_WORD if at_single_spaces else _PHRASE).finditer(line))


def aligned_field(match: re.Match[bytes]) -> bytes:
    return _unquote(match[0]) if re.fullmatch(_QUOTED, match[0]) else match[0]


def _unquote(field: bytes) -> bytes:
    return field[1:-1].replace(b'""', b'"')


@cache
def _field_pattern(delimiter: bytes) -> re.Pattern[bytes]:
    end = re.escape(delimiter)
    unquoted = rb"[^%s]*+" % end if len(delimiter) == 1 else rb"(?:(?!%s)(?s:.))*+" % end
    return re.compile(rb'(?: *+(%s) *?|(?! *")(%s))(%s|\Z)' % (_QUOTED, unquoted, end))
