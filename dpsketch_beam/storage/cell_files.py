"""One window's raw KOR sketches as a sketch file, to and from a `CellTable`."""

import io
import itertools

import numpy as np

from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.sketches.kor.sketch import KorSketch
from dpsketch_beam.storage.cell_blocks import block_frames, read_blocks
from dpsketch_beam.storage.file_header import FileHeader, header_frame, read_header_frame
from dpsketch_beam.storage.frames import read_frames, write_frames
from dpsketch_beam.storage.sketch_files import naming, records_in
from dpsketch_beam.tables.cell_table import PLACE_SHIFT, CellTable


def encode_cells(header: FileHeader, window: Window, table: CellTable) -> bytes:
    """Writes a sketch file of version 3. `header` is raw and windowed, and has a KOR template.

    Equal cells give equal bytes, whatever the order of the keys. A key with no cell is left out.
    """
    template = _template_of(header)
    header.check_window(window)
    if not header.keyed and any(key is not NO_KEY for key in table.keys):
        raise MismatchError("a file without keys takes a table whose one key is NO_KEY.")
    if header.keyed:
        if NO_KEY in table.keys:
            raise MismatchError("a file with keys cannot hold NO_KEY.")
        header.check_keys(table.keys)
    file, blocks = io.BytesIO(), block_frames(table, template._grid.cells)
    write_frames(file, itertools.chain([header_frame(header, window)], blocks))
    return file.getvalue()


def decode_cells(data: bytes, name: str) -> tuple[FileHeader, Window, CellTable]:
    """Reads a file of one window's raw KOR sketches, of any version. Errors call it `name`."""
    with naming(name):
        frames = read_frames(io.BytesIO(data))
        header, window = read_header_frame(next(frames, b""))
        template = _template_of(header)
        if window is None:
            records = list(records_in(frames, header, None))
            windows = {each.window for each in records if each.window} or header.enforced.spans
            if windows is None or len(windows) != 1:
                raise DpSketchError("it does not hold exactly one window.")
            (window,) = windows
            table = CellTable.of_sketches(
                (canonical_key(key), sketch)
                for key, _, sketch in records
                if isinstance(sketch, KorSketch)
            )
        else:
            table = _joined(list(read_blocks(frames, template._grid.cells)))
            header.check_keys(table.keys)
    return header, window, table if header.keyed else CellTable([NO_KEY], table.pairs)


def _template_of(header: FileHeader) -> KorSketch:
    if header.published or not header.windowed or not isinstance(header.template, KorSketch):
        raise DpSketchError("only raw KOR sketches in a window can be taken as a table of cells.")
    return header.template


def _joined(blocks: list[CellTable]) -> CellTable:
    keys: list[object] = []
    pairs, start = np.empty(sum(len(block.pairs) for block in blocks), np.uint64), 0
    for block in blocks:
        end = start + len(block.pairs)
        np.add(block.pairs, np.uint64(len(keys)) << PLACE_SHIFT, out=pairs[start:end])
        keys += block.keys
        start = end
    return CellTable(keys, pairs)
