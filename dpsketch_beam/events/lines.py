"""Turns text in any encoding, and with any line ends, into chunks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.files import Contents
from dpsketch_beam.events.rows import LineError
from dpsketch_beam.tables.text_cells import ENCODING_MEND

MAX_LINE_BYTES = 1 << 20
BLOCK_BYTES = 2 << 20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_MARK_BAD_BYTES = "dpsketch-mark-bad-bytes"
# A lone surrogate stays invalid in UTF-8, so bad bytes matter only in the cells that are read.
codecs.register_error(_MARK_BAD_BYTES, lambda error: ("\udcff", getattr(error, "end", 0)))


class Chunk(NamedTuple):
    """Holds whole lines, each ending in a line feed."""

    data: bytes
    first_line: int
    line_count: int

    def numbered_lines(self, most: int = -1) -> Iterator[tuple[int, bytes]]:
        """Yield each line, without the byte-order mark that joining files leaves before some."""
        for number, line in enumerate(self.data.split(b"\n", most)[:-1], self.first_line):
            yield number, line.removeprefix(codecs.BOM_UTF8)

    def after_line(self, line: int) -> "Chunk":
        skipped = min(max(line + 1 - self.first_line, 0), self.line_count)
        data = self.data.split(b"\n", skipped)[-1]
        return Chunk(data, self.first_line + skipped, self.line_count - skipped)


def read_chunks(contents: Contents, encoding: str | None) -> Iterator[Chunk]:
    """Read text. A byte-order mark overrules `encoding`; with neither, it is UTF-8."""
    line = 1
    rest = b""
    for block in _with_line_feeds(utf8_blocks(contents, encoding)):
        end = block.rfind(b"\n") + 1
        if end:
            data, rest = b"".join([rest, memoryview(block)[:end]]), block[end:]
            _check_line_lengths(data, line)
            line_count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            yield Chunk(data, line, line_count)
            line += line_count
        else:
            rest += block
        _check_line_lengths(rest, line)
    if rest:
        yield Chunk(rest + b"\n", line, 1)


def utf8_blocks(
    contents: Contents, encoding: str | None, first_bytes: int | None = None
) -> Iterator[bytes]:
    """Read the text as UTF-8. A caller that needs only its start may ask for a small block."""
    block = contents.read(first_bytes or BLOCK_BYTES)
    # Only UTF-8 is split into parts.
    encoding, mark = ("utf-8", b"") if contents.starts_midway else _encoding_of(block, encoding)
    block = block[len(mark) :]
    blocks = chain([block], iter(partial(contents.read, BLOCK_BYTES), b""))
    if encoding == "utf-8":
        yield from blocks
        return
    try:
        for text in codecs.iterdecode(blocks, encoding, _MARK_BAD_BYTES):
            yield text.encode(errors="surrogatepass")
    except UnicodeError:
        raise FormatError(f"the text is not {encoding}. {ENCODING_MEND}") from None


def is_plain_utf8(contents: Contents, encoding: str | None) -> bool:
    """Tell whether reading could as well begin after any line feed."""
    return not contents.is_packed and _encoding_of(contents.read(4), encoding)[0] == "utf-8"


def count_lines(contents: Contents) -> int:
    blocks = _with_line_feeds(iter(partial(contents.read, BLOCK_BYTES), b""))
    return sum(block.count(b"\n") for block in blocks)


def _encoding_of(start: bytes, given: str | None) -> tuple[str, bytes]:
    """Find the encoding, and its byte-order mark if the text has one."""
    mark = next(filter(start.startswith, _BYTE_ORDER_MARKS), b"")
    encoding = _BYTE_ORDER_MARKS.get(mark) or given or _unmarked_encoding(start)
    return codecs.lookup(encoding).name, mark


def _unmarked_encoding(start: bytes) -> str:
    """Two ASCII characters in UTF-16 show themselves by their zero bytes."""
    zeros = tuple(byte == 0 for byte in start[:4])
    if zeros == (False, True, False, True):
        return "utf-16-le"
    return "utf-16-be" if zeros == (True, False, True, False) else "utf-8"


def _with_line_feeds(blocks: Iterator[bytes]) -> Iterator[bytes]:
    after_return = False
    for block in blocks:
        is_split_line_end = after_return and block.startswith(b"\n")
        after_return = block.endswith(b"\r")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block[1:] if is_split_line_end else block


def _check_line_lengths(data: bytes, first_line: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        line_end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if line_end < 0:
            raise LineError(
                first_line + data.count(b"\n", 0, start),
                f"longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
                "Write one event a line, as CSV or JSON Lines.",
            )
        start = line_end + 1
