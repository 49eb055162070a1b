"""Reads CSV: by Arrow where a chunk is regular, and record by record where it is not."""

import codecs
import dataclasses
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.files import Contents, EventSource, open_contents
from dpsketch_beam.events.formats import csv_fields
from dpsketch_beam.events.formats.csv_header import Header, find_header
from dpsketch_beam.events.formats.csv_records import RecordSplitter, may_hold_rows, record_end
from dpsketch_beam.events.lines import Chunk, read_chunks
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import (
    RawRows,
    empty_file_error,
    line_among,
    unchecked_text,
)
from dpsketch_beam.events.splitting import split_text

_STAND_IN = "\x1f"


def check_csv(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    _header_of(source, wanted, options).positions(wanted)


def split_csv(source: EventSource, wanted: Wanted, options: ReadOptions) -> list[range]:
    header = cache(partial(_header_of, source, wanted, options))
    return split_text(source, options, lambda lines: record_end(lines, header(), options.quoting))


def read_csv(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """Every cell is read as text, so that no row decides the type of another."""
    with open_contents(source) as contents:
        chunks = _chunks(contents, options)
        if contents.starts_midway:
            header = _header_of(source, wanted, options)
        else:
            start = _first(chunks)
            header = find_header(start, wanted, options)
            chunks = chain([start.after_line(header.line)], chunks)
        positions = header.positions(wanted)
        for chunk in chunks:
            if (cells := _read_regular(chunk, header, positions, options.quoting)) is not None:
                place_of = partial(_place_in, chunk, header, options.quoting)
                yield RawRows(cells, place_of, contents.stored_bytes_read)
                continue
            splitter = RecordSplitter(header, options.quoting)
            for lines, cells in _read_irregular(chain([chunk], chunks), splitter, positions):
                yield RawRows(cells, partial(line_among, lines), contents.stored_bytes_read)


def _header_of(source: EventSource, wanted: Wanted, options: ReadOptions) -> Header:
    with open_contents(source.from_start()) as contents:
        return find_header(_first(_chunks(contents, options)), wanted, options)


def _chunks(contents: Contents, options: ReadOptions) -> Iterator[Chunk]:
    chunks = read_chunks(contents, options.encoding)
    if options.quoting != "backslash":
        return chunks
    return (each._replace(data=csv_fields.with_doubled_quotes(each.data)) for each in chunks)


def _first(chunks: Iterator[Chunk]) -> Chunk:
    start = next(chunks, None)
    if start is None:
        raise empty_file_error()
    return start


def _read_regular(
    chunk: Chunk, header: Header, positions: dict[Slot, int], quoting: str | None
) -> dict[Slot, pa.Array] | None:
    """Read the cells by Arrow, or return None if it might differ from `RecordSplitter`."""
    if header.delimiter == csv_fields.SPACES or _may_repeat_header(chunk.data, header):
        return None
    has_quotes = quoting != "none" and b'"' in chunk.data
    if len(delimiter := header.delimiter.encode()) > 1:  # Arrow takes only one byte.
        if has_quotes or _STAND_IN.encode() in chunk.data:
            return None
        chunk = chunk._replace(data=chunk.data.replace(delimiter, _STAND_IN.encode()))
        header = dataclasses.replace(header, delimiter=_STAND_IN)
    if has_quotes and not _is_strictly_quoted(chunk.data, header.delimiter):
        return None
    table = _parsed(chunk, header, positions.values(), has_quotes)
    if table is None:
        return None
    may_span_lines = has_quotes and table.num_rows < chunk.line_count
    if may_span_lines and quoting is None and _may_be_quoted_otherwise(chunk, header):
        return None
    return {slot: table[str(position)].combine_chunks() for slot, position in positions.items()}


def _parsed(
    chunk: Chunk, header: Header, positions: Iterable[int], has_quotes: bool
) -> pa.Table | None:
    types = {str(position): pa.string() for position in positions}
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(chunk.data),
            pyarrow.csv.ReadOptions(
                column_names=[str(position) for position in range(len(header.fields))],
                use_threads=False,
                block_size=len(chunk.data) + 1,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=header.delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=list(types), column_types=types, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None


def _may_be_quoted_otherwise(chunk: Chunk, header: Header) -> bool:
    """Tell whether a field of several lines could come from a plain or an escaped quote."""
    if rb"\"" in chunk.data:
        return True
    table = _parsed(chunk, header, range(len(header.fields)), has_quotes=True)
    if table is None:
        return True
    columns = [column.combine_chunks().view(pa.binary()) for column in table.columns]
    for cells in columns:
        is_wide = pc.greater_equal(
            pc.count_substring(cells, header.delimiter), header.named_width - 1
        )
        rows = pc.indices_nonzero(pc.and_(is_wide, pc.match_substring(cells, "\n")))
        records = zip(*(column.take(rows).to_pylist() for column in columns), strict=True)
        if any(may_hold_rows(list(fields), header) for fields in records):
            return True
    return False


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
    chunks: Iterator[Chunk], splitter: RecordSplitter, positions: dict[Slot, int]
) -> Iterator[tuple[list[int], dict[Slot, pa.Array]]]:
    """Yield line numbers and cells for each chunk, until a chunk ends where a record does."""
    for current in chunks:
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


def _place_in(chunk: Chunk, header: Header, quoting: str | None, row: int) -> str:
    return line_among([line for line, _ in RecordSplitter(header, quoting).records(chunk)], row)
