"""Reading CSV: by Arrow where a chunk is regular, and record by record where it is not."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events import csv_fields
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.csv_header import Header, find_header
from dpsketch_beam.events.files import Contents, EventSource, open_contents
from dpsketch_beam.events.lines import MAX_LINE_BYTES, Chunk, read_chunks
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import (
    RawRows,
    empty_file_error,
    line_among,
    line_error,
    unchecked_text,
)

_Record = tuple[int, list[bytes]]  # Its first line, and its fields.

_RULE = re.compile(rb"[-=+|`\s]*")
_QUOTE_MEND = 'Put the field in quotes, and write a quote inside it as "".'


def check_csv(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with open_contents(source) as contents:
        header, _ = _open_table(contents, wanted, options)
        header.positions(wanted)


def read_csv(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """Every cell is read as text, so that no row decides the type of another."""
    with open_contents(source) as contents:
        header, chunks = _open_table(contents, wanted, options)
        positions = header.positions(wanted)
        for chunk in chunks:
            if (cells := _read_regular(chunk, header, positions)) is not None:
                yield RawRows(cells, partial(_place_in, chunk, header), contents.stored_bytes_read)
                continue
            for lines, cells in _read_irregular(chunk, chunks, header, positions):
                yield RawRows(cells, partial(line_among, lines), contents.stored_bytes_read)


def _open_table(
    contents: Contents, wanted: Wanted, options: ReadOptions
) -> tuple[Header, Iterator[Chunk]]:
    chunks = read_chunks(contents, options.encoding)
    start = next(chunks, None)
    if start is None:
        raise empty_file_error()
    header = find_header(start, wanted, options.delimiter)
    return header, chain([start.after_line(header.line)], chunks)


def _read_regular(
    chunk: Chunk, header: Header, positions: dict[Slot, int]
) -> dict[Slot, pa.Array] | None:
    """The cells, unless Arrow might read the chunk in any other way than `_RecordSplitter`."""
    if header.delimiter == csv_fields.SPACES or _may_repeat_header(chunk.data, header):
        return None
    has_quotes = b'"' in chunk.data
    if has_quotes and not _is_strictly_quoted(chunk.data, header.delimiter):
        return None
    names = [str(position) for position in range(len(header.fields))]
    types = {names[position]: pa.string() for position in positions.values()}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(chunk.data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(chunk.data) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(
                include_columns=list(types), column_types=types, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return {slot: table[names[position]].combine_chunks() for slot, position in positions.items()}


def _may_repeat_header(data: bytes, header: Header) -> bool:
    """Files joined end to end keep their headers and byte-order marks."""
    line = header.text + b"\n"
    has_mark = codecs.BOM_UTF8[:1] in data and codecs.BOM_UTF8 in data
    return has_mark or data.startswith(line) or b"\n" + line in data


def _is_strictly_quoted(data: bytes, delimiter: str) -> bool:
    end = rf"\x{ord(delimiter):02x}\n"
    pattern = rf'\A(?:(?:"(?:[^"]|"")*"| *(?:[^" {end}][^{end}]*)?)[{end}])*\z'
    return bool(pc.match_substring_regex(pa.scalar(data, pa.binary()), pattern).as_py())


def _read_irregular(
    chunk: Chunk, following: Iterator[Chunk], header: Header, positions: dict[Slot, int]
) -> Iterator[tuple[list[int], dict[Slot, pa.Array]]]:
    """Lines and cells, a chunk at a time, until a chunk ends where a record does."""
    splitter = _RecordSplitter(header)
    for current in chain([chunk], following):
        lines = []
        cells: dict[Slot, list[bytes]] = {slot: [] for slot in positions}
        for line, fields in splitter.records(current):
            lines.append(line)
            for slot, position in positions.items():
                cells[slot].append(fields[position])
        yield lines, {slot: unchecked_text(cells[slot]) for slot in cells}
        if not splitter.open_record:
            return
    raise splitter.unclosed_quote()


def _place_in(chunk: Chunk, header: Header, row: int) -> str:
    return line_among([line for line, _ in _RecordSplitter(header).records(chunk)], row)


class _RecordSplitter:
    """Turns lines into records as wide as the header, keeping one that a chunk cuts short."""

    def __init__(self, header: Header) -> None:
        self.open_record = bytearray()
        self._line = 0
        self._header = header
        self._delimiter = header.delimiter.encode()
        self._width = len(header.fields)
        self._named_width = 1 + max(index for index, name in enumerate(header.fields) if name)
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
        return line_error(
            self._line, f"a quote is not closed. The file may be truncated. If not: {_QUOTE_MEND}"
        )

    def _split(self, text: bytes) -> list[bytes]:
        """The fields; none for a line that is blank, a rule, or not yet a whole record."""
        if self._header.delimiter == csv_fields.SPACES:
            return [] if _RULE.fullmatch(text) else self._split_aligned(text)
        try:
            fields = csv_fields.split_delimited(text, self._delimiter)
        except csv_fields.OpenQuoteError:
            self.open_record += text
            return []
        except csv_fields.StrayQuoteError:
            raise line_error(self._line, f"text follows a closing quote. {_QUOTE_MEND}") from None
        if len(fields) >= self._named_width and not b"".join(fields[self._width :]).strip():
            return fields
        if _RULE.fullmatch(b"".join(fields)):
            return []
        raise self._wrong_width(len(fields))

    def _split_aligned(self, text: bytes) -> list[bytes]:
        matches = csv_fields.split_aligned(text, at_single_spaces=False)
        if len(matches) != self._width:
            words = csv_fields.split_aligned(text, at_single_spaces=True)
            if len(words) != self._width or not self._sit_under_their_names(words):
                raise self._wrong_width(len(matches if len(matches) > 1 else words))
            matches = words
        return [csv_fields.aligned_field(match) for match in matches]

    def _sit_under_their_names(self, words: list[re.Match[bytes]]) -> bool:
        """Otherwise a cell of two words could pass for itself and an empty neighbour."""
        if len(self._aligned_names) != self._width:  # The header itself has single spaces.
            return True
        return all(
            word.start() < name.end() and name.start() < word.end()
            for word, name in zip(words, self._aligned_names, strict=True)
        )

    def _wrong_width(self, count: int) -> FormatError:
        return line_error(
            self._line,
            f"{count} field{'' if count == 1 else 's'} where the header on line "
            f"{self._header.line} has {self._width}. The file may be truncated. If not, mend or "
            "remove the line, quote fields that hold the delimiter, or give --delimiter.",
        )
