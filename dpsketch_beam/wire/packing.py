"""Bitmaps to and from bytes. The expected size is always known before anything is unpacked."""

import zlib

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.wire.envelope import corrupt


def deflate(data: bytes | bytearray) -> bytes:
    # Bitmaps hold runs and skewed bytes but no repeated phrases, so Z_RLE is smaller and faster.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return compressor.compress(data) + compressor.flush()


def inflate(data: bytes, size: int, least: int | None = None) -> bytes:
    """Unpacks `size` bytes, or from `least` to `size`.

    A longer stream is never expanded past that.
    """
    decompressor = zlib.decompressobj()
    try:
        plain = decompressor.decompress(data, size + 1)
    except zlib.error:
        raise corrupt("a compressed field does not decompress") from None
    fits = (size if least is None else least) <= len(plain) <= size
    if not fits or not decompressor.eof or decompressor.unused_data:
        raise corrupt(f"a compressed field does not hold the {size:,} bytes that it should")
    return plain


def bitmap_bytes(bits: int) -> int:
    return (bits + 7) // 8


def check_bitmap(bitmap: bytes, bits: int) -> bytes:
    if len(bitmap) != bitmap_bytes(bits) or bitmap[-1] >> (bits % 8 or 8):
        raise corrupt(f"a bitmap does not hold exactly {bits:,} bits")
    return bitmap


def pack_bits(bits: NDArray[np.uint8]) -> bytes:
    return np.packbits(bits, axis=None, bitorder="little").tobytes()


def unpack_bits(bitmap: bytes | bytearray, bits: int) -> NDArray[np.uint8]:
    return np.unpackbits(np.frombuffer(bitmap, np.uint8), count=bits, bitorder="little")
