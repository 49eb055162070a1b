"""Turns a file's cells into events: filters them, spells them one way, and drops partial rows."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import (
    FEATURE_COLUMN,
    ID_COLUMN,
    TIME_COLUMN,
    VALUE_COLUMN,
    EventColumns,
    Slot,
    mark_column,
)
from dpsketch_beam.events.counts import ReadCounts
from dpsketch_beam.events.debugging import library_error
from dpsketch_beam.events.ids import read_ids
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.properties import read_property
from dpsketch_beam.events.rows import RawRows
from dpsketch_beam.events.times import TimeReader, joined_times
from dpsketch_beam.events.values import read_values
from dpsketch_beam.tables.id_parts import joined_ids
from dpsketch_beam.tables.key_cells import key_reader
from dpsketch_beam.tables.text_cells import CellError


@dataclass(frozen=True)
class _Step:
    """`read` makes one column from the cells of these slots."""

    slots: tuple[Slot, ...]
    read: Callable[..., pa.Array]


class Cleaner:
    """Cleans the rows of one source, and adds to `counts`.

    `outer_columns` has the column that holds each slot which is a property. `whole_file` reads the
    file again from its start, to look for the order of day and month.
    """

    def __init__(
        self,
        columns: EventColumns,
        options: ReadOptions,
        outer_columns: Mapping[Slot, str],
        whole_file: Callable[[], Iterable[RawRows]],
        counts: ReadCounts,
    ) -> None:
        self._names, self._counts = columns.wanted(), counts
        self._properties = {
            slot: self._names[slot].removeprefix(f"{outer}.")
            for slot, outer in outer_columns.items()
        }
        self._is_property_seen: dict[Slot, bool] = {}
        filters = {
            condition: _Step((Slot("where", position),), condition.matches)
            for position, condition in enumerate(columns.filters())
        }
        self._filters = [filters[condition] for condition in columns.where]
        self._marks = [[filters[condition] for condition in mark] for mark in columns.marks]
        features = partial(read_ids, verbatim=options.verbatim_ids, uuid_bytes=options.uuid_bytes)
        ids = partial(features, counts=counts)
        self._ids = [_Step((slot,), ids) for slot in self._names if slot.role == "id"]
        self._steps: dict[str, _Step] = {}
        for position, name in enumerate(columns.keys):
            self._steps[name] = _Step((Slot("key", position),), key_reader())
        if slots := tuple(slot for slot in self._names if slot.role == "time"):
            texts = _Step(slots, joined_times)
            times = TimeReader(options, lambda: (self._run(texts, rows) for rows in whole_file()))
            self._steps[TIME_COLUMN] = _Step(slots, lambda *parts: times.read(joined_times(*parts)))
        if columns.feature is not None:
            self._steps[FEATURE_COLUMN] = _Step((Slot("feature"),), features)
        if columns.value is not None:
            self._steps[VALUE_COLUMN] = _Step((Slot("value"),), read_values)

    @property
    def lacks_a_property(self) -> bool:
        """Tell whether some property was looked for in rows, and found in none."""
        return not all(self._is_property_seen.values())

    def clean(self, rows: RawRows) -> pa.RecordBatch:
        """Filters come first, so that a row which is left out cannot stop the run."""
        self._counts.rows += len(rows.cells[Slot("id")])
        if self._filters:
            passes = self._passing(self._filters, rows)
            self._counts.filtered += passes.false_count
            rows = rows.only(passes)
        cells = {ID_COLUMN: joined_ids([self._run(step, rows) for step in self._ids])}
        cells |= {name: self._run(step, rows) for name, step in self._steps.items()}
        for index, filters in enumerate(self._marks):
            cells[mark_column(index)] = self._passing(filters, rows)
        return _without_missing(pa.RecordBatch.from_pydict(cells), self._counts)

    def _passing(self, filters: list[_Step], rows: RawRows) -> pa.Array:
        masks = [self._run(step, rows) for step in filters]
        return reduce(pc.and_, masks) if masks else pa.repeat(True, len(rows.cells[Slot("id")]))

    def _run(self, step: _Step, rows: RawRows) -> pa.Array:
        name = " with ".join(repr(self._names[slot]) for slot in step.slots)
        try:
            return step.read(*(self._cells(slot, rows) for slot in step.slots))
        except CellError as error:
            raise FormatError(f"{rows.place_of(error.row)}, column {name}: {error}") from None
        except pa.ArrowException as error:
            raise library_error(
                f"column {name} is corrupt, or of a type that --{step.slots[0].role} cannot use. "
                "Export it again as text or numbers.",
                error,
            ) from None

    def _cells(self, slot: Slot, rows: RawRows) -> pa.Array:
        if slot not in self._properties:
            return rows.cells[slot]
        cells = read_property(rows.cells[slot], self._properties[slot])
        if len(cells) and not self._is_property_seen.get(slot):
            self._is_property_seen[slot] = cells.null_count < len(cells)
        return cells


def _without_missing(batch: pa.RecordBatch, counts: ReadCounts) -> pa.RecordBatch:
    for name in batch.schema.names:
        if missing := batch[name].null_count:
            batch = batch.filter(pc.is_valid(batch[name]))
            if name == ID_COLUMN:
                counts.missing_ids += missing
            elif name == TIME_COLUMN:
                counts.missing_times += missing
            else:
                counts.missing_values += missing
    return batch
