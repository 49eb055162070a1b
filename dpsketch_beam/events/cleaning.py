"""From a file's cells to events: filtered, spelled one way, and complete."""

from collections.abc import Callable, Iterable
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
from dpsketch_beam.events.ids import read_ids
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows
from dpsketch_beam.events.times import TimeReader, joined_times
from dpsketch_beam.events.values import read_values
from dpsketch_beam.tables.id_parts import joined_ids
from dpsketch_beam.tables.key_cells import key_reader
from dpsketch_beam.tables.text_cells import CellError


@dataclass
class Tally:
    """Counts for the operator. They are exact, so they must never go into a released result.

    `rows` includes the filtered and skipped rows. A skipped row is counted once, under the first
    thing that it lacks; a missing feature counts as a missing value.
    """

    rows: int = 0
    filtered: int = 0
    missing_ids: int = 0
    missing_times: int = 0
    missing_values: int = 0
    bytes_read: int = 0


@dataclass(frozen=True)
class _Step:
    """`read` makes one column from the cells of these slots."""

    slots: tuple[Slot, ...]
    read: Callable[..., pa.Array]


class Cleaner:
    """Cleans the rows of one file. `whole_file` reads it anew, to look for the date order."""

    def __init__(
        self,
        columns: EventColumns,
        options: ReadOptions,
        whole_file: Callable[[], Iterable[RawRows]],
    ) -> None:
        self._names = columns.wanted()
        filters = {
            condition: _Step((Slot("where", position),), condition.matches)
            for position, condition in enumerate(columns.filters())
        }
        self._filters = [filters[condition] for condition in columns.where]
        self._marks = [[filters[condition] for condition in mark] for mark in columns.marks]
        ids = partial(read_ids, verbatim=options.verbatim_ids, uuid_bytes=options.uuid_bytes)
        self._ids = [_Step((slot,), ids) for slot in self._names if slot.role == "id"]
        self._steps: dict[str, _Step] = {}
        for position, name in enumerate(columns.keys):
            self._steps[name] = _Step((Slot("key", position),), key_reader())
        if slots := tuple(slot for slot in self._names if slot.role == "time"):
            texts = _Step(slots, joined_times)
            times = TimeReader(options, lambda: (self._run(texts, rows) for rows in whole_file()))
            self._steps[TIME_COLUMN] = _Step(slots, lambda *parts: times.read(joined_times(*parts)))
        if columns.feature is not None:
            self._steps[FEATURE_COLUMN] = _Step((Slot("feature"),), ids)
        if columns.value is not None:
            self._steps[VALUE_COLUMN] = _Step((Slot("value"),), read_values)

    def clean(self, rows: RawRows, tally: Tally) -> pa.RecordBatch:
        """Filters come first, so that a row which is left out cannot stop the run."""
        tally.rows += len(rows.cells[Slot("id")])
        if self._filters:
            passes = self._passing(self._filters, rows)
            tally.filtered += passes.false_count
            rows = rows.only(passes)
        cells = {ID_COLUMN: joined_ids([self._run(step, rows) for step in self._ids])}
        cells |= {name: self._run(step, rows) for name, step in self._steps.items()}
        for index, filters in enumerate(self._marks):
            cells[mark_column(index)] = self._passing(filters, rows)
        return _without_missing(pa.RecordBatch.from_pydict(cells), tally)

    def _passing(self, filters: list[_Step], rows: RawRows) -> pa.Array:
        masks = [self._run(step, rows) for step in filters]
        return reduce(pc.and_, masks) if masks else pa.repeat(True, len(rows.cells[Slot("id")]))

    def _run(self, step: _Step, rows: RawRows) -> pa.Array:
        name = " with ".join(repr(self._names[slot]) for slot in step.slots)
        try:
            return step.read(*(rows.cells[slot] for slot in step.slots))
        except CellError as error:
            raise FormatError(f"{rows.place_of(error.row)}, column {name}: {error}") from None
        except pa.ArrowException:  # Its messages quote cells.
            raise FormatError(
                f"column {name} is corrupt, or of a type that --{step.slots[0].role} cannot use. "
                "Export it again as text or numbers."
            ) from None


def _without_missing(batch: pa.RecordBatch, tally: Tally) -> pa.RecordBatch:
    for name in batch.schema.names:
        if missing := batch[name].null_count:
            batch = batch.filter(pc.is_valid(batch[name]))
            if name == ID_COLUMN:
                tally.missing_ids += missing
            elif name == TIME_COLUMN:
                tally.missing_times += missing
            else:
                tally.missing_values += missing
    return batch
