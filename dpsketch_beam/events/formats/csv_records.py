"""Reads CSV record by record. This decides what a file means; Arrow only goes faster."""

import codecs
import re
from collections.abc import Iterator

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.formats import csv_fields
from dpsketch_beam.events.formats.csv_header import Header
from dpsketch_beam.events.lines import MAX_LINE_BYTES, Chunk
from dpsketch_beam.events.rows import LineError

_Record = tuple[int, list[bytes]]  # It holds the number of its first line, and its fields.

_RULE = re.compile(rb"[-=+|`\s]*")
_QUOTE_MEND = (
    "If quotes in this file are ordinary text, give --quoting none. If a quoted field holds one "
    'as \\", give --quoting backslash. Otherwise write it there as "".'
)


def may_hold_rows(fields: list[bytes], header: Header) -> bool:
    """Tell whether a quoted field's lines would all be rows, if its quotes were ordinary text."""
    for position, field in enumerate(fields):
        if b"\n" in field:
            first, *middle, last = (
                line.split(header.delimiter.encode()) for line in field.split(b"\n")
            )
            filled = (row for row in middle if b"".join(row).strip())
            rows = [fields[:position] + first, *filled, last + fields[position + 1 :]]
            if all(map(header.fits, rows)):
                return True
    return False


def record_end(lines: bytes, header: Header, quoting: str | None) -> int | None:
    """Find where a record ends in these lines, whether or not they begin inside quotes.

    A wrong answer could not change a count: the part before it would end in an open quote, which
    is refused.
    """
    if quoting == "none" or header.delimiter == csv_fields.SPACES:
        return 0
    delimiter, length, last_opening = header.delimiter.encode(), 0, 0
    for line in lines.splitlines(keepends=True) if b'"' in lines else []:
        length += len(line)
        if b'"' in line:
            text = line.rstrip(b"\r\n").removeprefix(codecs.BOM_UTF8)
            if quoting == "backslash":
                text = csv_fields.with_doubled_quotes(text)
            if csv_fields.opens(text, delimiter):
                last_opening = length
            elif not csv_fields.stays_open(text, delimiter):
                return length
    # No record is this long, even with two bytes to each line end.
    return len(lines) if len(lines) - last_opening > 2 * MAX_LINE_BYTES else None


class RecordSplitter:
    """Turns lines into records as wide as the header, keeping one that a chunk cuts short."""

    def __init__(self, header: Header, quoting: str | None) -> None:
        self._quoting = quoting
        self.open_record = bytearray()
        self._line = 0
        self._header = header
        self._delimiter = header.delimiter.encode()
        self._width = len(header.fields)
        self._aligned_names = csv_fields.split_aligned(header.text, at_single_spaces=False)

    def records(self, chunk: Chunk) -> Iterator[_Record]:
        for number, text in chunk.numbered_lines():
            if self.open_record:
                self.open_record += b"\n" + text
                if len(self.open_record) > MAX_LINE_BYTES:
                    raise self.unclosed_quote()
                if csv_fields.stays_open(text, self._delimiter):
                    continue
                text, self.open_record = bytes(self.open_record), bytearray()
            else:
                self._line = number
            if text and text != self._header.text and (fields := self._split(text)):
                yield self._line, fields

    def unclosed_quote(self) -> FormatError:
        return LineError(
            self._line, f"a quote is not closed. The file may be truncated. {_QUOTE_MEND}"
        )

    def _split(self, text: bytes) -> list[bytes]:
        """Split a record. A blank line, a drawn rule or an unfinished record has no fields."""
        if self._header.delimiter == csv_fields.SPACES:
            return [] if _RULE.fullmatch(text) else self._split_aligned(text)
        try:
            fields = csv_fields.split_delimited(text, self._delimiter, self._quoting != "none")
        except csv_fields.OpenQuoteError:
            if not (fields := self._split_escaped(text)):
                self.open_record += text
            return fields
        except csv_fields.StrayQuoteError:
            if fields := self._split_escaped(text):
                return fields
            raise LineError(self._line, f"text follows a closing quote. {_QUOTE_MEND}") from None
        if self._quoting is None and b"\n" in text and may_hold_rows(fields, self._header):
            raise LineError(
                self._line,
                "a quoted field runs over lines that look like rows. If they are rows, and quotes "
                "are ordinary text, give --quoting none. If it is one field, give --quoting "
                "double.",
            )
        if self._header.fits(fields):
            return fields
        if _RULE.fullmatch(b"".join(fields)):
            return []
        if escaped := self._split_escaped(text):
            return escaped
        raise self._wrong_width(len(fields), has_quotes=b'"' in text)

    def _split_escaped(self, text: bytes) -> list[bytes]:
        r"""Split one line that is a whole record only if \" stands for a quote."""
        if self._quoting is not None or b"\n" in text or rb"\"" not in text:
            return []
        try:
            doubled = csv_fields.with_doubled_quotes(text)
            fields = csv_fields.split_delimited(doubled, self._delimiter)
        except (csv_fields.OpenQuoteError, csv_fields.StrayQuoteError):
            return []
        return fields if len(fields) == self._width else []

    def _split_aligned(self, text: bytes) -> list[bytes]:
        matches = csv_fields.split_aligned(text, at_single_spaces=False)
        if len(matches) != self._width:
            words = csv_fields.split_aligned(text, at_single_spaces=True)
            if len(words) != self._width or not self._sit_under_their_names(words):
                raise self._wrong_width(len(matches if len(matches) > 1 else words))
            matches = words
        return [csv_fields.aligned_field(match) for match in matches]

    def _sit_under_their_names(self, words: list[re.Match[bytes]]) -> bool:
        """Check the words' places, or a cell of two words could fill its empty neighbour."""
        if len(self._aligned_names) != self._width:  # The header itself has single spaces.
            return True
        return all(
            word.start() < name.end() and name.start() < word.end()
            for word, name in zip(words, self._aligned_names, strict=True)
        )

    def _wrong_width(self, count: int, has_quotes: bool = False) -> FormatError:
        names = (
            "--column-names" if self._header.is_given else f"the header on line {self._header.line}"
        )
        quoting = " If quotes are ordinary text, give --quoting none." * has_quotes
        return LineError(
            self._line,
            f"{count} field{'' if count == 1 else 's'} where {names} has {self._width}. The file "
            "may be truncated. If not, mend or remove the line, quote fields that hold the "
            f"delimiter, or give --delimiter.{quoting}",
        )
