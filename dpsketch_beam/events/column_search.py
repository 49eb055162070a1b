"""Finds where each wanted column's cells come from in one file, and reads them from there.

A name is first a column of the file, then a folder above it, and then a property inside a column.
A key or filter column that is none of these has missing cells, so long as some other file has it.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator

import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.declared import Declared, with_declared
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.formats.detection import Format
from dpsketch_beam.events.names import MissingColumnError, find_name
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.partitions import partitions_of
from dpsketch_beam.events.properties import may_hold_properties
from dpsketch_beam.events.rows import NoRowsError, RawRows, unchecked_text
from dpsketch_beam.tables.text_cells import as_text


def with_columns_found(
    source: EventSource, form: Format, wanted: Wanted, options: ReadOptions
) -> EventSource:
    """Note where each column is. A file that lacks the id, time, feature or value is refused."""
    folders = partitions_of(source)
    names = list(folders)
    # An id never comes from a folder, since messages show paths.
    in_folders = {
        slot: folders[names[position]]
        for slot, name in wanted.items()
        if slot.role != "id" and (position := find_name(name, names)) is not None
    }
    search = _Search(source, form, options)
    try:
        failures = search.add_all({at: name for at, name in wanted.items() if at not in in_folders})
    except NoRowsError:
        return source
    also = f" Its folders give {', '.join(map(repr, names))} (not for --id)." if names else ""
    for slot, failure in failures.items():
        if not slot.may_be_absent:
            raise MissingColumnError(failure + also)
    # The file comes before its folders: its `date` may well be finer than theirs.
    for slot in [] if form.rows_name_their_fields else list(in_folders):
        if search.add({slot: wanted[slot]}) is None:
            del in_folders[slot]
    outer = {slot: name for slot, name in search.columns.items() if name != wanted[slot]}
    declared = {slot: kind for slot, kind in search.declared.items() if slot not in outer}
    return dataclasses.replace(
        with_declared(source, declared, wanted, options),
        fixed_cells=tuple((in_folders | dict.fromkeys(failures)).items()),
        outer_columns=tuple(outer.items()),
        columns_found=tuple(name for slot, name in wanted.items() if slot not in failures),
        columns_lacked=tuple((wanted[slot], text + also) for slot, text in failures.items()),
    )


def check_columns(sources: Iterable[EventSource], known: Collection[str] = ()) -> frozenset[str]:
    """Refuse a column that none of these files has, unless it is `known` from other files.

    Returns the known names together with those that some file has.
    """
    sources = list(sources)
    present = frozenset(known).union(*(source.columns_found for source in sources))
    for source in sources:
        for name, problem in source.columns_lacked:
            if name not in present:
                raise DpSketchError(f"{source}: {problem}")
    return present


def columns_in_file(source: EventSource, form: Format, wanted: Wanted) -> Wanted:
    """Choose the columns to ask the format's reader for."""
    absent = {} if form.rows_name_their_fields else dict(source.fixed_cells)
    own = {slot: name for slot, name in wanted.items() if slot not in absent}
    return own | dict(source.outer_columns)


def read_cells(
    source: EventSource, form: Format, wanted: Wanted, options: ReadOptions
) -> Iterator[RawRows]:
    """Where rows name their own fields, each row by itself falls back on its folder."""
    for rows in form.read(source, columns_in_file(source, form, wanted), options):
        cells, count = dict(rows.cells), len(rows.cells[Slot("id")])
        for slot, text in source.fixed_cells:
            cell = unchecked_text([None if text is None else text.encode(errors="surrogatepass")])
            if slot not in cells:
                zeros = pa.repeat(pa.scalar(0, pa.int32()), count)
                cells[slot] = pa.DictionaryArray.from_arrays(zeros, cell)
            elif text is not None:
                cells[slot] = as_text(cells[slot]).fill_null(cell[0])
        yield dataclasses.replace(rows, cells=cells)


class _Search:
    """Gathers the columns that one file has, with their types if it has a schema."""

    def __init__(self, source: EventSource, form: Format, options: ReadOptions) -> None:
        self._source, self._form, self._options = source, form, options
        self.columns: Wanted = {}
        self.declared: Declared = {}

    def add_all(self, wanted: Wanted) -> dict[Slot, str]:
        """Returns the message for each column that is not there."""
        if (first_failure := self.add(wanted)) is None:
            return {}
        failures = {}
        # The columns that every file needs come first, since they show where a CSV header is.
        for slot in sorted(wanted, key=lambda slot: slot.may_be_absent):
            failure = self.add({slot: wanted[slot]})
            if failure is not None and not self._add_outer_column(slot, wanted[slot]):
                if not slot.may_be_absent:
                    # With all the names to go by, a header is known more surely, and so is shown.
                    return {slot: first_failure if repr(wanted[slot]) in first_failure else failure}
                failures[slot] = failure
        return failures

    def add(self, more: Wanted, must_hold_properties: bool = False) -> str | None:
        """Add all of these columns, or else return the message that says why not."""
        try:
            declared = self._form.check(self._source, self.columns | more, self._options) or {}
        except MissingColumnError as error:
            return str(error)
        kinds = (declared.get(slot, pa.string()) for slot in more)
        if must_hold_properties and not all(map(may_hold_properties, kinds)):
            return "it holds no properties"
        self.columns, self.declared = self.columns | more, declared
        return None

    def _add_outer_column(self, slot: Slot, name: str) -> bool:
        """Add the longest start of a dotted name that is a column with properties inside."""
        while not self._form.rows_name_their_fields and (name := name.rpartition(".")[0]):
            if self.add({slot: name}, must_hold_properties=True) is None:
                return True
        return False
