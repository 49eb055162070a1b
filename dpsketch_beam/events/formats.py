"""Telling which format a file is in."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.csv_rows import check_csv, read_csv
from dpsketch_beam.events.files import EventSource, open_contents
from dpsketch_beam.events.json_rows import check_jsonl, read_jsonl
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.parquet_rows import check_parquet, read_parquet
from dpsketch_beam.events.rows import RawRows, empty_file_error


class Format(NamedTuple):
    """Both functions take the source, the wanted names, and the options."""

    check: Callable[[EventSource, Wanted, ReadOptions], None]
    read: Callable[[EventSource, Wanted, ReadOptions], Iterator[RawRows]]


_FORMATS = {
    "csv": Format(check_csv, read_csv),
    "jsonl": Format(check_jsonl, read_jsonl),
    "parquet": Format(check_parquet, read_parquet),
}
_OTHER_MAGIC = {
    b"\x1f\x8b": "a gzip file inside another archive",
    b"PK\x03\x04": "a zip file inside another archive",
    b"BZh91AY": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"\x28\xb5\x2f\xfd": "a Zstandard file",
    b"\xd0\xcf\x11\xe0": "an Excel file",
    b"Obj\x01": "an Avro file",
    b"ARROW1\0": "an Arrow file",
    b"SQLite format 3": "an SQLite database",
}
# Allows for a byte-order mark, and for the zero bytes of UTF-16.
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xfe\xff\0\s]*(?:\[[\0\s]*)?\{[\0\s]*["}]')


def format_of(source: EventSource, options: ReadOptions) -> Format:
    """By --input-format, else by the first bytes, else by the name."""
    with open_contents(source) as contents:
        start = contents.read(4096)
    if not start:
        raise empty_file_error()
    if options.input_format is not None:
        return _FORMATS[options.input_format]
    for magic, kind in _OTHER_MAGIC.items():
        if start.startswith(magic):
            raise FormatError(f"this is {kind}. Unpack or export it to CSV, JSON Lines or Parquet.")
    if start[257:262] == b"ustar" and b"\0" in start[:257]:
        raise FormatError("this is a tar file. Unpack it first.")
    name = (source.member or source.path).lower().removesuffix(".gz")
    if start.startswith(b"PAR1\x15"):
        return _FORMATS["parquet"]
    if _JSON_START.match(start) or name.endswith((".jsonl", ".ndjson", ".json")):
        return _FORMATS["jsonl"]
    is_parquet = name.endswith(".parquet") or (start.startswith(b"PAR") and b"\0" in start)
    return _FORMATS["parquet" if is_parquet else "csv"]
