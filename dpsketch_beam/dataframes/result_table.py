"""A release as an Arrow table, with its key columns under their own names and types."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.dataframes.key_columns import KeyColumn
from dpsketch_beam.storage.result_columns import WINDOW
from dpsketch_beam.storage.results import ROLLED_UP, ResultRows

_ARROW_TYPES = {float: pa.float64(), str: pa.string(), bool: pa.bool_()}


def table_of(rows: ResultRows, keys: Sequence[KeyColumn], has_windows: bool) -> pa.Table:
    """Rows are sorted by key, with each subtotal after its parts, and then by time."""
    labels = rows.labels
    cells, codes = rows.keys.mapped(labels.key_cells)
    kept = pa.array(map(len, cells), pa.int64()).take(codes)
    columns: dict[str, Any] = {}
    order: list[Any] = []
    for place, key in enumerate(keys):
        values = key.restored([each[place] if place < len(each) else None for each in cells])
        columns[key.name] = values.take(codes)
        order += [pc.less_equal(kept, place), columns[key.name]]
    if labels.rollup:
        columns[ROLLED_UP] = pc.subtract(len(keys), kept)
    if has_windows:
        (windows, codes), instant = rows.covered_windows(), pa.timestamp("us", labels.timezone)
        for side, name in enumerate(WINDOW):
            columns[name] = pa.array([each[side] for each in windows], instant).take(codes)
            order.append(columns[name].cast(pa.int64()))
    kinds = labels.flat_fields()
    for name, column in rows.flat().items():
        columns[name] = pa.array(column.values, _ARROW_TYPES[kinds[name]]).take(column.codes)

    if order:
        by = pa.table(order, list(map(str, range(len(order)))))
        places = pc.sort_indices(by, [(name, "ascending") for name in by.schema.names])
        columns = {name: column.take(places) for name, column in columns.items()}
    return pa.table(columns | {key.name: key.finished(columns[key.name]) for key in keys})
