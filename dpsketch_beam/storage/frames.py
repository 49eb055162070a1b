"""The framing of a sketch file: a magic word, checksummed frames, and an empty frame to end."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, TypeVar

from google.protobuf.message import DecodeError, Message

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places
from dpsketch_beam.wire.envelope import MAX_SKETCH_BYTES

MAGIC = b"DPSKETCH"
MAX_FRAME_BYTES = MAX_SKETCH_BYTES + 2**20
_WORD = struct.Struct("<I")
_Message = TypeVar("_Message", bound=Message)


def is_sketch_file(path: places.Place) -> bool:
    if not places.is_file(path):
        return False
    with places.open_file(path) as file:
        return file.read(len(MAGIC)) == MAGIC


def write_frames(file: BinaryIO, frames: Iterable[bytes]) -> None:
    """Each checksum covers all frames so far, so a lost or moved frame shows too."""
    file.write(MAGIC)
    checksum = 0
    for frame in frames:
        if len(frame) > MAX_FRAME_BYTES:
            raise DpSketchError(
                f"a file's header or record of {len(frame):,} bytes is past the limit of "
                f"{MAX_FRAME_BYTES:,}. Use fewer or shorter keys."
            )
        checksum = _write_frame(file, frame, checksum)
    _write_frame(file, b"", checksum)


def read_frames(file: BinaryIO) -> Iterator[bytes]:
    """The file is known to be whole only once the last frame has been taken."""
    if file.read(len(MAGIC)) != MAGIC:
        raise FormatError("it is not a sketch file. Those come from `dpsketch sketch`.")
    checksum = 0
    while True:
        prefix = _read_exactly(file, _WORD.size)
        frame = _read_exactly(file, _check_length(_WORD.unpack(prefix)[0]))
        checksum = zlib.crc32(frame, zlib.crc32(prefix, checksum))
        if _read_exactly(file, _WORD.size) != _WORD.pack(checksum):
            raise damaged("corrupt: a checksum does not match")
        if not frame:
            break
        yield frame
    if file.read(1):
        raise damaged("corrupt: bytes follow its end")


def parsed(message: _Message, frame: bytes) -> _Message:
    try:
        message.ParseFromString(frame)
    except DecodeError:
        raise damaged("corrupt: a frame is not a protobuf message") from None
    return message


def damaged(how: str) -> FormatError:
    return FormatError(f"the file is {how}. Restore it or build it again.")


def _write_frame(file: BinaryIO, frame: bytes, checksum: int) -> int:
    body = _WORD.pack(len(frame)) + frame
    checksum = zlib.crc32(body, checksum)
    file.write(body + _WORD.pack(checksum))
    return checksum


def _check_length(length: int) -> int:
    if length > MAX_FRAME_BYTES:
        raise damaged(f"corrupt: a record of {length:,} bytes is past {MAX_FRAME_BYTES:,}")
    return length


def _read_exactly(file: BinaryIO, length: int) -> bytes:
    data = file.read(length)
    if len(data) < length:
        raise damaged("truncated")
    return data
