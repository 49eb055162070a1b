"""Tells which format a file is in."""

import re
from collections.abc import Callable
from typing import NamedTuple

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource, open_contents, packing_of
from dpsketch_beam.events.formats import avro_blocks, log_rows
from dpsketch_beam.events.formats.avro_rows import check_avro, read_avro
from dpsketch_beam.events.formats.csv_rows import check_csv, read_csv, split_csv
from dpsketch_beam.events.formats.delta_rows import check_delta, read_delta
from dpsketch_beam.events.formats.json_items import (
    check_json_items,
    read_json_items,
    runs_objects_together,
)
from dpsketch_beam.events.formats.json_rows import check_jsonl, read_jsonl
from dpsketch_beam.events.formats.orc_rows import check_orc, read_orc
from dpsketch_beam.events.formats.parquet_rows import check_parquet, read_parquet, split_parquet
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import empty_file_error
from dpsketch_beam.events.splitting import Read, keep_whole, split_at_lines, with_file_lines


class Format(NamedTuple):
    """`check` fails if a wanted column is absent, and gives their types if there is a schema.

    `split` gives the parts of a large file.
    """

    check: Callable[[EventSource, Wanted, ReadOptions], Declared | None]
    read: Read
    split: Callable[[EventSource, Wanted, ReadOptions], list[range]] = keep_whole
    rows_name_their_fields: bool = False


_JSON_ITEMS = Format(check_json_items, read_json_items, rows_name_their_fields=True)
_FORMATS = {
    "csv": Format(check_csv, with_file_lines(read_csv), split_csv),
    "jsonl": Format(check_jsonl, with_file_lines(read_jsonl), split_at_lines, True),
    "json": _JSON_ITEMS,
    "parquet": Format(check_parquet, read_parquet, split_parquet),
    "orc": Format(check_orc, read_orc),
    "avro": Format(check_avro, read_avro),
    "log": Format(
        log_rows.check_access_log, with_file_lines(log_rows.read_access_log), split_at_lines
    ),
    "w3c": Format(log_rows.check_w3c_log, log_rows.read_w3c_log, rows_name_their_fields=True),
}
_DELTA = Format(check_delta, read_delta)
_OTHER_MAGIC = {
    b"PK\x03\x04": "a zip file inside another archive",
    b"\x04\x22\x4d\x18": "an LZ4 file",
    b"\xd0\xcf\x11\xe0": "an Excel file",
    b"ARROW1\0": "an Arrow file",
    b"SQLite format 3": "an SQLite database",
}
_PACKED_SUFFIX = re.compile(r"\.(gz|bz2|xz|zst|zstd|br)$")
_START_BYTES = 4096
# pandas writes a frame with no columns as a line end, or as a pair of quotes.
_NOTHING = re.compile(rb'(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?(?:"")?\s*')
_TEXT_STARTS = {
    "jsonl": re.compile(rb'\s*\{\s*["}]'),
    "json": re.compile(rb'\s*\[\s*(?:\{\s*["}]|\]\s*$)'),
    "log": log_rows.ACCESS_LOG_START,
    "w3c": log_rows.W3C_LOG_START,
}
_SUFFIXES = {"jsonl": "jsonl", "ndjson": "jsonl", "json": "jsonl"}
_SUFFIXES |= {"parquet": "parquet", "orc": "orc", "avro": "avro"}


def format_of(source: EventSource, options: ReadOptions) -> Format:
    """Tell the format by --input-format, or else by the first bytes, or else by the name."""
    if source.table_version is not None:
        return _DELTA
    with open_contents(source.from_start()) as contents:
        start = contents.read(_START_BYTES)
    if len(start) < _START_BYTES and _NOTHING.fullmatch(start):
        raise empty_file_error()
    name = options.input_format or _format_name(source, start, options)
    if name == "jsonl" and runs_objects_together(source, options):
        return _JSON_ITEMS
    return _FORMATS[name]


def _format_name(source: EventSource, start: bytes, options: ReadOptions) -> str:
    _check_readable(start)
    # A load balancer's log is also a table of aligned columns, which these flags ask for.
    is_table = options.column_names is not None or options.delimiter is not None
    if log_rows.LOAD_BALANCER_START.match(start) and not is_table:
        return "log"
    name = _PACKED_SUFFIX.sub("", (source.member or source.path).lower())
    return _format_shown(start) or _SUFFIXES.get(name.rpartition(".")[2], "csv")


def _check_readable(start: bytes) -> None:
    kind = next((kind for magic, kind in _OTHER_MAGIC.items() if start.startswith(magic)), None)
    if packing := packing_of(start):
        kind = f"{packing} data inside another archive"
    if kind is not None:
        raise FormatError(f"this is {kind}. Unpack or export it to CSV, JSON Lines or Parquet.")
    if start[257:262] == b"ustar" and b"\0" in start[:257]:
        raise FormatError("this is a tar file. Unpack it first.")


def _format_shown(start: bytes) -> str | None:
    is_binary = min(start) < ord("\t")  # A CSV file may well start with ORCID or PARTY.
    if start.startswith(b"PAR1\x15") or (start.startswith(b"PAR") and b"\0" in start):
        return "parquet"
    if start.startswith(b"ORC") and is_binary:
        return "orc"
    if start.startswith(avro_blocks.MAGIC):
        return "avro"
    # The byte-order mark, and the zero bytes of UTF-16, are left out.
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    return next((name for name, shape in _TEXT_STARTS.items() if shape.match(text)), None)
