"""Reading a JSON array of objects, by rewriting it as JSON Lines on the way."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.files import Contents, EventSource, open_contents
from dpsketch_beam.events.formats.json_rows import check_fields, rows_of
from dpsketch_beam.events.lines import MAX_LINE_BYTES, Chunk, utf8_blocks
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import LineError, RawRows, renamed_lines

_IS_MARK = np.isin(np.arange(256), list(b'"{}[],'))
_DEPTH_STEP = np.isin(np.arange(256), list(b"{[")).astype(int) - np.isin(
    np.arange(256), list(b"}]")
)
_LINE_ENDS_AS_SPACES = bytes.maketrans(b"\r\n", b"  ")
_MEND = "Write one array of objects, or one object a line."


def check_json_array(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with open_contents(source) as contents:
        try:
            check_fields(_item_chunks(contents, options), wanted)
        except LineError as error:
            raise FormatError(f"item {error.line}: {error.problem}") from None


def read_json_array(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with open_contents(source) as contents:
        rows = rows_of(_item_chunks(contents, options), wanted, contents)
        yield from renamed_lines(rows, "item {}".format)


def _item_chunks(contents: Contents, options: ReadOptions) -> Iterator[Chunk]:
    """Each item of the array as one line."""
    blocks = utf8_blocks(contents, options.encoding)
    start = next(filter(None, map(bytes.lstrip, blocks)), b"")
    if not start.startswith(b"["):
        raise FormatError(f"not a JSON array. {_MEND}")
    number, rest = 1, b""
    for block in chain([start[1:]], blocks):
        data = rest + block
        ends, is_closed = _item_ends(data)
        lines = bytearray(data.translate(_LINE_ENDS_AS_SPACES))
        np.frombuffer(lines, np.uint8)[ends] = ord("\n")
        *items, unfinished = bytes(lines).split(b"\n")
        rest = data[len(data) - len(unfinished) :]
        if len(rest) > MAX_LINE_BYTES or max(map(len, items), default=0) > MAX_LINE_BYTES:
            lengths = enumerate(map(len, [*items, rest]), number)
            raise LineError(
                next(place for place, length in lengths if length > MAX_LINE_BYTES),
                f"longer than the limit of {MAX_LINE_BYTES >> 20} MiB, or not closed. {_MEND}",
            )
        if items:
            yield Chunk(b"\n".join([*map(bytes.strip, items), b""]), number, len(items))
            number += len(items)
        if is_closed:
            if data[ends[-1]] != ord("]") or any(map(bytes.strip, chain([rest], blocks))):
                raise LineError(number - 1, f"the array ends here, and the file does not. {_MEND}")
            return
    raise LineError(number, "the array is not closed, so the file may be truncated.")


def _item_ends(data: bytes) -> tuple[NDArray[np.intp], bool]:
    """Where the commas between items are, and then the array's end if it is in `data`."""
    unescaped = np.frombuffer(data.replace(rb"\\", b"__").replace(rb"\"", b"__"), np.uint8)
    places = np.flatnonzero(_IS_MARK[unescaped])
    places = places[np.cumsum(unescaped[places] == ord('"')) % 2 == 0]
    depths = np.cumsum(_DEPTH_STEP[unescaped[places]])
    commas = places[(unescaped[places] == ord(",")) & (depths == 0)]
    closing = places[depths < 0][:1]
    if len(closing) == 0:
        return commas, False
    return np.append(commas[commas < closing[0]], closing), True
