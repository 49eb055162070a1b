"""The version and checksum round every serialized sketch."""

import struct
import zlib

from google.protobuf.message import DecodeError

from dpsketch_beam.errors import FormatError
from dpsketch_beam.wire import sketch_pb2

FORMAT_VERSION = 2
MAX_SKETCH_BYTES = 64 * 2**20
_CHECKSUM = struct.Struct("<BI")
_CHECKSUM_TAG = 0x7D


def seal(message: sketch_pb2.Sketch) -> bytes:
    message.format_version = FORMAT_VERSION
    body = message.SerializeToString()
    if len(body) + _CHECKSUM.size > MAX_SKETCH_BYTES:
        raise _too_large(len(body))
    return body + _CHECKSUM.pack(_CHECKSUM_TAG, zlib.crc32(body))


def unseal(data: bytes) -> sketch_pb2.Sketch:
    if len(data) > MAX_SKETCH_BYTES:
        raise _too_large(len(data))
    message = sketch_pb2.Sketch()
    try:
        message.ParseFromString(data)
    except DecodeError:
        raise corrupt("they are not a protobuf message") from None
    body, checksum = data[: -_CHECKSUM.size], data[-_CHECKSUM.size :]
    intact = checksum == _CHECKSUM.pack(_CHECKSUM_TAG, zlib.crc32(body))
    if intact or message.format_version > FORMAT_VERSION:
        check_version(message.format_version)
    if not intact:
        raise corrupt("the checksum does not match")
    return message


def check_version(version: int, newest: int = FORMAT_VERSION) -> None:
    if version > newest:
        raise FormatError(
            f"format version {version} is newer than this release reads ({newest}). "
            "Upgrade dpsketch-beam."
        )
    if version < 1:
        raise corrupt("they have no format version")


def corrupt(reason: str) -> FormatError:
    return FormatError(
        f"sketch bytes are truncated or corrupt: {reason}. Restore them or build them again."
    )


def _too_large(size: int) -> FormatError:
    return FormatError(f"a sketch of {size:,} bytes is past the limit of {MAX_SKETCH_BYTES:,}.")
