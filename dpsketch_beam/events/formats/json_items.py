"""Reads JSON that is not one object a line, by rewriting it as JSON Lines on the way.

The items are those of one array, or objects that follow each other with any spacing or none.
"""

import re
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.files import Contents, EventSource, open_contents
from dpsketch_beam.events.formats.json_rows import check_fields, rows_of
from dpsketch_beam.events.lines import MAX_LINE_BYTES, Chunk, utf8_blocks
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import LineError, NoRowsError, RawRows, renamed_lines

_IS_MARK = np.isin(np.arange(256), list(b'"{}[],'))
_DEPTH_STEP = np.isin(np.arange(256), list(b"{[")).astype(int) - np.isin(
    np.arange(256), list(b"}]")
)
_LINE_ENDS_AS_SPACES = bytes.maketrans(b"\r\n", b"  ")
_FIRST_LOOK_BYTES = 16 << 10
_MEND = "Write one array of objects, or one object a line."


def runs_objects_together(source: EventSource, options: ReadOptions) -> bool:
    """Tell whether the first line holds several objects, or starts an indented object.

    Both readers give the same rows for a file that both can read.
    """
    with open_contents(source.from_start()) as contents:
        start = next(utf8_blocks(contents, options.encoding, _FIRST_LOOK_BYTES), b"")
    if b"\n" not in start and len(start) >= _FIRST_LOOK_BYTES // 4:
        with open_contents(source.from_start()) as contents:
            start = next(utf8_blocks(contents, options.encoding), b"")
    line = re.split(rb"[\r\n]", start.lstrip(), maxsplit=1)[0].rstrip()
    ends = _object_ends(line)
    if len(ends):
        return line[ends[0] :].lstrip().startswith(b"{")
    return line.startswith(b"{") and line.endswith((b"{", b"[", b","))


def check_json_items(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with open_contents(source) as contents:
        try:
            if not check_fields(_item_chunks(contents, options), wanted):
                raise NoRowsError
        except LineError as error:
            raise FormatError(f"item {error.line}: {error.problem}") from None


def read_json_items(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with open_contents(source) as contents:
        rows = rows_of(_item_chunks(contents, options), wanted, contents)
        yield from renamed_lines(rows, "item {}".format)


def _item_chunks(contents: Contents, options: ReadOptions) -> Iterator[Chunk]:
    """Rewrite each item as one line."""
    blocks = utf8_blocks(contents, options.encoding)
    start = next(filter(None, map(bytes.lstrip, blocks)), b"")
    if start.startswith(b"["):
        return _array_chunks(chain([start[1:]], blocks))
    if start.startswith(b"{"):
        return _object_chunks(chain([start], blocks))
    raise FormatError(f"not a JSON array. {_MEND}")


def _array_chunks(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    number, rest = 1, b""
    for block in blocks:
        data = rest + block
        ends, is_closed = _item_ends(data)
        lines = bytearray(data.translate(_LINE_ENDS_AS_SPACES))
        np.frombuffer(lines, np.uint8)[ends] = ord("\n")
        *items, rest = bytes(lines).split(b"\n")
        yield from _as_chunk(items, rest, number)
        number += len(items)
        if is_closed:
            if data[ends[-1]] != ord("]") or any(map(bytes.strip, chain([rest], blocks))):
                raise LineError(number - 1, f"the array ends here, and the file does not. {_MEND}")
            return
    raise LineError(number, "the array is not closed, so the file may be truncated.")


def _object_chunks(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    number, rest = 1, b""
    for block in blocks:
        data = rest + block.translate(_LINE_ENDS_AS_SPACES)
        cuts = [0, *_object_ends(data).tolist(), len(data)]
        *items, rest = (data[start:stop] for start, stop in pairwise(cuts))
        yield from _as_chunk(items, rest, number)
        number += len(items)
    if rest.strip():
        raise LineError(number, "not a whole JSON object, so the file may be truncated.")


def _as_chunk(items: list[bytes], unfinished: bytes, number: int) -> Iterator[Chunk]:
    """Yield one chunk if there are any items. `number` is that of the first."""
    if max(map(len, [*items, unfinished])) > MAX_LINE_BYTES:
        lengths = enumerate(map(len, [*items, unfinished]), number)
        raise LineError(
            next(place for place, length in lengths if length > MAX_LINE_BYTES),
            f"longer than the limit of {MAX_LINE_BYTES >> 20} MiB, or not closed. {_MEND}",
        )
    if items:
        yield Chunk(b"\n".join([*map(bytes.strip, items), b""]), number, len(items))


def _item_ends(data: bytes) -> tuple[NDArray[np.intp], bool]:
    """Find the commas between items, then any end of the array, and say whether it ends."""
    places, marks, depths = _structure(data)
    commas = places[(marks == ord(",")) & (depths == 0)]
    closing = places[depths < 0][:1]
    if len(closing) == 0:
        return commas, False
    return np.append(commas[commas < closing[0]], closing), True


def _object_ends(data: bytes) -> NDArray[np.intp]:
    """Find the place after each outermost closing brace."""
    places, marks, depths = _structure(data)
    return np.asarray(places[(marks == ord("}")) & (depths <= 0)] + 1)


def _structure(data: bytes) -> tuple[NDArray[np.intp], NDArray[np.uint8], NDArray[np.intp]]:
    """Find the brackets and commas outside strings: their places, bytes and depths after them."""
    unescaped = np.frombuffer(data.replace(rb"\\", b"__").replace(rb"\"", b"__"), np.uint8)
    places = np.flatnonzero(_IS_MARK[unescaped])
    places = places[np.cumsum(unescaped[places] == ord('"')) % 2 == 0]
    marks = unescaped[places]
    return places, marks, np.cumsum(_DEPTH_STEP[marks])
