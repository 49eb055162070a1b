"""Unpacks the blocks of an Avro file, within limits.

`fastavro.reader` is not used: it unpacks a block whatever its size, and needs more packages for
Snappy and Zstandard.
"""

import io
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.debugging import library_error
from dpsketch_beam.events.files import UNPACKERS, UNPACKING_ERRORS, Contents, check_expansion

MAGIC = b"Obj\x01"
MAX_HEADER_BYTES = 1 << 20
MAX_BLOCK_BYTES = 64 << 20

_SYNC_BYTES = 16
_LONGEST_NUMBER = 10
_STREAM_CODECS = {b"bzip2": "bzip2", b"xz": "xz", b"zstandard": "zstd"}


class AvroHeader(NamedTuple):
    schema: bytes
    codec: bytes
    sync: bytes


class AvroBlock(NamedTuple):
    records: int
    data: bytes


def read_header(contents: Contents) -> AvroHeader:
    if contents.read(len(MAGIC)) != MAGIC:
        raise damaged_avro()
    texts: list[bytes] = []
    room = MAX_HEADER_BYTES
    while count := _read_long(contents):
        if count < 0:  # Then the entries' size in bytes follows.
            _read_long(contents)
        for _ in range(2 * abs(count)):
            texts.append(_read_sized(contents, room, "header", MAX_HEADER_BYTES))
            room -= len(texts[-1]) + 1
    entries = dict(zip(texts[::2], texts[1::2], strict=True))
    sync = contents.read(_SYNC_BYTES)
    if len(sync) < _SYNC_BYTES:
        raise damaged_avro()
    return AvroHeader(entries.get(b"avro.schema", b""), entries.get(b"avro.codec", b"null"), sync)


def read_blocks(contents: Contents, header: AvroHeader) -> Iterator[AvroBlock]:
    unpacked_bytes = 0
    while first := contents.read(1):
        records = _read_long(contents, first)
        packed = _read_sized(contents, MAX_BLOCK_BYTES, "block", MAX_BLOCK_BYTES)
        if contents.read(_SYNC_BYTES) != header.sync:
            raise damaged_avro()
        try:
            data = _unpacked(packed, header.codec)
        except (*UNPACKING_ERRORS, pa.ArrowException) as error:
            raise damaged_avro(error) from None
        if len(data) > MAX_BLOCK_BYTES:
            raise _too_large("block", MAX_BLOCK_BYTES)
        if not 0 <= records <= len(data):
            raise damaged_avro()
        unpacked_bytes += len(data)
        check_expansion(contents.stored_bytes_read, unpacked_bytes)
        yield AvroBlock(records, data)


def damaged_avro(cause: Exception | None = None) -> FormatError:
    return library_error(
        "not Avro, or truncated or corrupt. Copy or export the file again, or give --input-format.",
        cause,
    )


def _unpacked(packed: bytes, codec: bytes) -> bytes:
    """Unpack a block, and stop one byte past the limit."""
    if codec == b"null":
        return packed
    if codec == b"deflate":
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, MAX_BLOCK_BYTES + 1)
    if codec == b"snappy":
        size = _read_unsigned(io.BytesIO(packed))
        if size > MAX_BLOCK_BYTES:
            raise _too_large("block", MAX_BLOCK_BYTES)
        data: bytes = pa.decompress(packed[:-4], size, "snappy", asbytes=True)
        if zlib.crc32(data) != int.from_bytes(packed[-4:], "big"):
            raise damaged_avro()
        return data
    if codec not in _STREAM_CODECS:
        raise FormatError("its compression is unknown. Write it with snappy, deflate or zstandard.")
    with UNPACKERS[_STREAM_CODECS[codec]](io.BytesIO(packed)) as stream:
        return bytes(stream.read(MAX_BLOCK_BYTES + 1))


def _read_sized(contents: Contents, room: int, what: str, limit: int) -> bytes:
    size = _read_long(contents)
    if size > room:
        raise _too_large(what, limit)
    if size < 0 or len(data := contents.read(size)) < size:
        raise damaged_avro()
    return data


def _read_long(contents: Contents, first: bytes = b"") -> int:
    zigzag = _read_unsigned(contents, first)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _read_unsigned(stream: Contents | io.BytesIO, first: bytes = b"") -> int:
    """Read seven bits from each byte, lowest first. The eighth says that more follow."""
    digits = first or stream.read(1)
    while (
        digits and digits[-1] > 127 and len(digits) < _LONGEST_NUMBER and (more := stream.read(1))
    ):
        digits += more
    if not digits or digits[-1] > 127:
        raise damaged_avro()
    return sum((digit & 127) << 7 * place for place, digit in enumerate(digits))


def _too_large(what: str, limit: int) -> FormatError:
    return FormatError(
        f"an Avro {what} is past the limit of {limit >> 20} MiB, or is corrupt. Export it again."
    )
