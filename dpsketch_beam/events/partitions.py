"""Hive partitions: a folder named `country=NO` is a column of the files below it."""

import dataclasses
import os
import re
from collections.abc import Iterator
from urllib.parse import unquote

import pyarrow as pa

from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.declared import with_declared
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.formats.detection import Format
from dpsketch_beam.events.names import MissingColumnError, find_name
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows
from dpsketch_beam.storage import places
from dpsketch_beam.tables.text_cells import as_text

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_folder_cells(
    source: EventSource, form: Format, wanted: Wanted, options: ReadOptions
) -> EventSource:
    """Check that each wanted column is in the file, or else in a folder above it.

    The file comes first: its `date` may well be finer than its folder's. An id never comes from a
    folder, since messages show paths.
    """
    folders = _partitions(source)
    names = list(folders)
    cells = {
        slot: folders[names[position]]
        for slot, name in wanted.items()
        if slot.role != "id" and (position := find_name(name, names)) is not None
    }
    own = {slot: name for slot, name in wanted.items() if slot not in cells}
    try:
        declared = form.check(source, own, options)
    except MissingColumnError as error:
        also = f" Its folders give {', '.join(map(repr, names))} (not for --id)." if names else ""
        raise MissingColumnError(f"{error}{also}") from None
    for slot in [] if form.rows_name_their_fields else list(cells):
        try:
            found = form.check(source, own | {slot: wanted[slot]}, options)
        except MissingColumnError:
            continue
        del cells[slot]
        declared = found and (declared or {}) | found
    source = with_declared(source, declared, wanted, options)
    return dataclasses.replace(source, folder_cells=tuple(cells.items()))


def columns_in_file(source: EventSource, form: Format, wanted: Wanted) -> Wanted:
    """Where rows name their own fields, each row by itself falls back on its folder."""
    absent = {} if form.rows_name_their_fields else dict(source.folder_cells)
    return {slot: name for slot, name in wanted.items() if slot not in absent}


def read_with_folders(
    source: EventSource, form: Format, wanted: Wanted, options: ReadOptions
) -> Iterator[RawRows]:
    for rows in form.read(source, columns_in_file(source, form, wanted), options):
        cells, count = dict(rows.cells), len(rows.cells[Slot("id")])
        for slot, text in source.folder_cells:
            cell = pa.scalar(text, pa.string())
            if slot in cells:
                cells[slot] = as_text(cells[slot]).fill_null(cell)
            else:
                zeros = pa.repeat(pa.scalar(0, pa.int32()), count)
                cells[slot] = pa.DictionaryArray.from_arrays(zeros, pa.repeat(cell, 1))
        yield dataclasses.replace(rows, cells=cells)


def _partitions(source: EventSource) -> dict[str, str | None]:
    """Of two folders with one name, the nearer holds."""
    path = source.path if places.is_remote(source.path) else os.path.abspath(source.path)
    *folders, _ = re.split(f"[/{re.escape(os.sep)}]", path)
    folders += (source.member or "").split("/")[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder and folder.isprintable())
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}
