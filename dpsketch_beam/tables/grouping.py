"""Finds the group of every row of an Arrow table."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY, Listing
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.release.labels import TEXT_MARK, key_of
from dpsketch_beam.release.layout import Layout, timezone_of
from dpsketch_beam.tables.codes import Codes, dictionary_codes, joint_codes
from dpsketch_beam.tables.filters import Filter, apply_filters
from dpsketch_beam.tables.group_table import GroupTable, edges_of, label_array
from dpsketch_beam.tables.id_parts import joined_ids
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.tables.key_types import check_listed_in_type
from dpsketch_beam.tables.pandas_periods import is_period, with_period_starts, with_period_type
from dpsketch_beam.tables.tally import Tally, warn_once
from dpsketch_beam.tables.text_cells import count_untidy, is_boolean, plain
from dpsketch_beam.tables.windowing import assign_windows, micros_in

CLEANED_ID_COLUMN = "dpsketch:id"
"""The readers of event files give their ids this name."""

_UNLISTED_KEYS_LOOKED_AT = 100
_JOINED_ID = "dpsketch:joined id"
_WindowCodes = tuple[Codes, Sequence[Window | None]]
"""Holds each row's code, and the windows. A code one past the last means no window."""


@dataclasses.dataclass(frozen=True)
class Columns:
    """Names the columns to read. A row that lacks any but a key is skipped."""

    id: str
    keys: tuple[str, ...] = ()
    time: str | None = None
    others: tuple[str, ...] = ()
    """These hold a weight, or a vector's feature and value."""
    where: tuple[Filter, ...] = ()
    id_parts: tuple[str, ...] = ()
    """These make an id of several columns. `Grouping.rows` joins them into the column `id`."""

    @classmethod
    def named(
        cls,
        id: str | Iterable[str],
        keys: tuple[str, ...] = (),
        time: str | None = None,
        others: tuple[str, ...] = (),
        where: tuple[Filter, ...] = (),
    ) -> "Columns":
        """Build one from an `id` that may name several columns."""
        ids = id_names(id)
        if len(ids) == 1:
            return cls(ids[0], keys, time, others, where)
        return cls(_JOINED_ID, keys, time, others, where, ids)

    @property
    def ids(self) -> tuple[str, ...]:
        """List the columns of the input that make the id."""
        return self.id_parts or (self.id,)

    @functools.cached_property
    def needed(self) -> list[str]:
        return list(dict.fromkeys(filter(None, [*self.ids, self.time, *self.others])))

    @functools.cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.needed, *self.keys, *(f.column for f in self.where)]))

    def selected(self, batch: Any) -> Any:
        """Make a table of just these columns."""
        if not isinstance(batch, pa.RecordBatch | pa.Table):
            raise DpSketchError(
                f"expected Arrow record batches or tables, not {type(batch).__name__}."
            )
        names = self.names
        if missing := [name for name in names if name not in batch.schema.names]:
            present = ", ".join(batch.schema.names)
            raise DpSketchError(f"there is no column {missing[0]!r}. The columns are: {present}.")
        chosen = batch.select(names)
        # pa.table() would go through Arrow's C interface, where version 18 crashes on view types.
        table = chosen if isinstance(chosen, pa.Table) else pa.Table.from_batches([chosen])
        return _with_plain_types(table, self)


def column_names(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """List the columns of an option that names one, several or none."""
    names = (given,) if isinstance(given, str) else tuple(() if given is None else given)
    if not all(isinstance(name, str) for name in names):
        raise DpSketchError("give each column's name as text, and not its values or a list.")
    if len(set(names)) < len(names):
        raise DpSketchError("a column is named twice. Name each once.")
    return names


def id_names(given: str | Iterable[str]) -> tuple[str, ...]:
    """List the one or more columns that an `id` option names."""
    if isinstance(given, set | frozenset):
        raise DpSketchError("the order of an id's columns matters. Give a list, and not a set.")
    if not (names := column_names(given if isinstance(given, Iterable) else [given])):
        raise DpSketchError("id is empty. Give the name of a column, or a list of names.")
    return names


class Rows(NamedTuple):
    """Holds rows, and the group that each goes to. `table[name]` is a column."""

    table: Any
    placings: Sequence[tuple[GroupTable, Codes]]
    """These give groups and each row's code among them, once for each window a row can be in.

    A code one past the last group leaves the row out.
    """


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Places rows in groups. Without a time column, a row is in its batch's own window."""

    columns: Columns
    layout: Layout | None = None
    listing: Listing = dataclasses.field(default_factory=Listing)
    tuple_keys: bool = False
    """Under a rollup, a key is a tuple even with one key column."""
    rows_at_once: int = 2**20
    """About this many rows are pooled for each call."""

    def selected(self, batch: Any) -> Any:
        """Select the columns in use. Only the schema, and never a row, can cause a refusal."""
        table = self.columns.selected(batch)
        for place, name in enumerate(self.columns.keys if self.listing.keys else ()):
            kind = table[name].type
            if (name, str(kind)) not in self._checked_types:
                check_listed_in_type(name, kind, self._listed_parts(place))
                self._checked_types.add((name, str(kind)))
        return table

    def rows(self, table: Any, tally: Tally, window: Window | None = None) -> Rows | None:
        """Filter the rows and place them in groups. Return None if no row is left."""
        columns, given = self.columns, table.num_rows
        table = apply_filters(table, columns.where)
        tally.dropped_by_where += given - table.num_rows
        table, times = _complete_rows(table, columns, tally), None
        if columns.time is not None:
            times = micros_in(table[columns.time], columns.time, timezone_of(self.layout))
            if (span := self.listing.span) and not (
                inside := (times >= span.start) & (times < span.end)
            ).all():
                tally.dropped_unlisted += len(times) - int(np.count_nonzero(inside))
                table, times = table.filter(inside), times[inside]
        if not table.num_rows:
            return None
        if self.layout is not None and times is not None:
            return self.placed(
                table, *self._key_codes(table), assign_windows(self.layout, times), tally
            )
        by_window = self.own_windows([window], np.zeros(table.num_rows, np.int32), tally)
        return self.placed(table, *self._key_codes(table), [by_window], tally)

    def placed(
        self,
        table: Any,
        by_key: Codes,
        labels: Any,
        by_window: Iterable[_WindowCodes],
        tally: Tally,
    ) -> Rows:
        """Place rows, given each one's code among the keys' labels and among the windows."""
        is_listed = self._listed(labels)
        if not is_listed.all():
            tally.dropped_unlisted += int(np.count_nonzero(~is_listed[by_key]))
        return Rows(table, [_placing(by_key, labels, is_listed, *each) for each in by_window])

    def own_windows(
        self, windows: Sequence[Window | None], codes: Codes, tally: Tally
    ) -> _WindowCodes:
        """Code rows that come in `windows`. A window that the layout lacks is left out."""
        if (layout := self.layout) is None:
            return np.zeros(len(codes), np.int32), [None]
        planned = {window: window and layout.planned(window) for window in set(windows)}
        places = {window: place for place, window in enumerate(set(filter(None, planned.values())))}
        left_out = len(places)
        codes = np.array([places.get(planned[each], left_out) for each in windows], np.int32)[codes]  # type: ignore[arg-type]
        if unplanned := int(np.count_nonzero(codes == left_out)):
            tally.count_unplanned(unplanned)
        return codes, list(places)

    def _key_codes(self, table: Any) -> tuple[Codes, Any]:
        """Return each row's code, and the labels of the keys that the codes stand for."""
        names = self.columns.keys
        if not names:
            return np.zeros(table.num_rows, np.int32), label_array([NO_KEY])
        codes, values = _key_values(table[names[0]], self._listed_parts(0))
        if len(names) == 1 and not self.tuple_keys:
            return codes, _labels_of(values)
        keys = [(key,) for key in _keys_of(values)]
        for place, name in enumerate(names[1:], 1):
            more_codes, values = _key_values(table[name], self._listed_parts(place))
            more = _keys_of(values)
            codes, firsts, seconds = joint_codes(codes, len(keys), more_codes, len(more))
            pairs = zip(firsts.tolist(), seconds.tolist(), strict=True)
            keys = [(*keys[first], more[second]) for first, second in pairs]
        return codes, label_array(keys)

    def _listed_parts(self, place: int) -> Iterator[Any]:
        """Yield the listed values of one key column."""
        return (key[place] if type(key) is tuple else key for key in self.listing.keys or ())

    def _listed(self, labels: Any) -> NDArray[np.bool_]:
        if self.listing.keys is None:
            return np.ones(len(labels), bool)
        is_listed = pc.is_in(labels, self._listed_labels)
        for label in labels.filter(pc.invert(is_listed))[:_UNLISTED_KEYS_LOOKED_AT].to_pylist():
            warn_if_listed_as_another_type(self.listing, key_of(label))
        return np.asarray(is_listed.to_numpy(zero_copy_only=False))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _checked_types(self) -> set[tuple[str, str]]:
        return set()

    @functools.cached_property
    def _listed_labels(self) -> Any:
        return label_array(self.listing.keys or ())


def warn_if_listed_as_another_type(listing: Listing, key: Any) -> None:
    """Warn of an unlisted key, such as 1, that is listed as "1": every count would be zero."""
    if key is not None and (listed := listing.key_that_reads_as(key)) is not None:
        kinds = [_kind_of(each) for each in (key, listed)]
        if kinds[0] == kinds[1]:
            warn_once(
                "Keys are being dropped that are listed in another spelling, such as 1 or True "
                "for true. List them as the events spell them."
            )
            return
        warn_once(
            f"Keys of type {kinds[0]} are being dropped, though keys that read the same are "
            f"listed as {kinds[1]}. Give both one type."
        )


def _kind_of(key: Any) -> str:
    return f"({', '.join(map(_kind_of, key))})" if type(key) is tuple else type(key).__name__


def _placing(
    by_key: Codes,
    labels: Any,
    is_listed: NDArray[np.bool_],
    by_window: Codes,
    windows: Sequence[Window | None],
) -> tuple[GroupTable, Codes]:
    window_count = len(windows) + bool(by_window.max() == len(windows))
    codes, key, window = joint_codes(by_key, len(labels), by_window, window_count)
    is_kept = is_listed[key] & (window < len(windows))
    if not is_kept.all():
        places = np.where(is_kept, np.cumsum(is_kept) - 1, np.count_nonzero(is_kept))
        codes, key, window = places.astype(np.int32)[codes], key[is_kept], window[is_kept]
    return GroupTable(labels.take(key), edges_of(windows)[window]), codes


def _key_values(column: Any, listed: Iterable[Any]) -> tuple[Codes, Any]:
    """Return each row's code, and the values, of which the last may be null."""
    if isinstance(column.type, pa.BaseExtensionType) and column.type.extension_name == "arrow.uuid":
        column = pa.chunked_array([_as_text(chunk) for chunk in column.chunks])
    if pa.types.is_nested(column.type):
        raise DpSketchError("a key column holds lists or structs. Choose one of text or numbers.")
    codes, values = dictionary_codes(column)
    if pa.types.is_decimal(values.type):
        # 2.00 is spelled 2, as in files, unless it is listed with the digits of its column.
        declared = [f"{each:f}" for each in values.to_pylist()]
        wanted, texts = set(listed), _as_text(values).to_pylist()
        values = pa.array(
            [a if a in wanted else b for a, b in zip(declared, texts, strict=True)], pa.string()
        )
    elif pa.types.is_temporal(values.type):
        values = values.cast(pa.string())
    if column.null_count:
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return codes, values


def _as_text(cells: Any) -> Any:
    """Spell cells as the readers of files do."""
    return pc.if_else(cells.is_valid(), read_keys(cells).dictionary_decode(), None)


def _keys_of(values: Any) -> list[Any]:
    return list(map(canonical_key, values.to_pylist()))


def _labels_of(values: Any) -> Any:
    if values.null_count or values.type not in (pa.string(), pa.large_string()):
        return label_array(_keys_of(values))
    mark, nothing = (pa.scalar(each, pa.large_binary()) for each in (TEXT_MARK, b""))
    return pc.binary_join_element_wise(mark, values.cast(pa.large_binary()), nothing)


def _with_plain_types(table: Any, columns: Columns) -> Any:
    """Replace the types that Arrow cannot filter or encode, and those that hide their meaning."""
    wide = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    for place, field in enumerate(table.schema):
        column = given = table[place]
        if pa.types.is_run_end_encoded(field.type):
            column = pc.run_end_decode(column)
        if column.type in (pa.string_view(), pa.binary_view()):
            column = column.cast(wide[column.type])
        if field.name not in columns.ids:
            column = with_period_type(column, field)
            kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
            if is_period(kind) or (is_boolean(kind) and kind != pa.bool_()):
                is_time = field.name == columns.time and field.name not in columns.keys
                convert = with_period_starts if is_time else plain
                column = pa.chunked_array(map(convert, column.chunks or [column.combine_chunks()]))
            elif kind == pa.float16():
                column = column.cast(pa.float32())
        if column is not given:
            table = table.set_column(place, field.name, column)
    return table


def _warn_of_untidy_ids(ids: Any, name: str) -> None:
    if name == CLEANED_ID_COLUMN or ids.type not in (pa.string(), pa.large_string()):
        return
    with contextlib.suppress(pa.ArrowInvalid):  # Text that is not UTF-8 is still an id.
        if any(map(count_untidy, ids.chunks)):
            warn_once(
                "Some ids have spaces round them, or are spelled like NA. They are counted as they "
                "are, though an event file's reader would trim or skip them. Clean them first if "
                "they are not ids of their own."
            )


def _complete_rows(table: Any, columns: Columns, tally: Tally) -> Any:
    given = table.num_rows
    for name in columns.needed:
        column = table[name]
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
            table = table.set_column(table.schema.get_field_index(name), name, column)
        if column.null_count or pa.types.is_floating(column.type):
            table = table.filter(pc.invert(pc.is_null(column, nan_is_null=True)))
    for name in columns.ids:
        if table[name].type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
            lengths = pc.binary_length(table[name])
            if pc.min(lengths).as_py() == 0:  # Empty text is a missing id, as it is in a file.
                table = table.filter(pc.greater(lengths, 0))
        _warn_of_untidy_ids(table[name], name)
    if columns.id_parts:
        table = table.append_column(columns.id, joined_ids([table[name] for name in columns.ids]))
    tally.skipped_incomplete += given - table.num_rows
    return table
