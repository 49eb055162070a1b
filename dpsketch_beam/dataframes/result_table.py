"""A release as an Arrow table, with its key columns under their own names and types."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.dataframes.key_columns import KeyColumn
from dpsketch_beam.release.gate import Released
from dpsketch_beam.release.plan import Plan
from dpsketch_beam.storage.result_columns import FIGURES, ROLLED_UP, WINDOW, figures_of, key_cells
from dpsketch_beam.storage.results import clipped

_ARROW_TYPES = {float: pa.float64(), str: pa.string()}


def table_of(
    released: Sequence[Released], plan: Plan, keys: Sequence[KeyColumn], timezone: str
) -> pa.Table:
    """Sorted by key, with each subtotal after its parts, and then by time."""
    shape, span = plan.shape, plan.listing.span
    cells = [key_cells(group.key, len(keys), shape.rollup) for group, _ in released]
    kept = pa.array(map(len, cells), pa.int64())
    columns: dict[str, Any] = {}
    order: list[Any] = []
    for place, key in enumerate(keys):
        columns[key.name] = key.restored([(*each[place : place + 1], None)[0] for each in cells])
        order += [pc.less_equal(kept, place), columns[key.name]]
    if shape.rollup:
        columns[ROLLED_UP] = pc.subtract(len(keys), kept)
    if shape.layout or span:
        windows = [clipped(group.window, span) or () for group, _ in released]
        for side, name in enumerate(WINDOW):
            columns[name] = pa.array([each[side] for each in windows], pa.timestamp("us", timezone))
            order.append(columns[name].cast(pa.int64()))
    figures = [figures_of(estimate) for _, estimate in released]
    for place, (name, kind) in enumerate(FIGURES.items()):
        columns[name] = pa.array([each[place] for each in figures], _ARROW_TYPES[kind])

    if order:
        by = pa.table(order, list(map(str, range(len(order)))))
        places = pc.sort_indices(by, [(name, "ascending") for name in by.schema.names])
        columns = {name: column.take(places) for name, column in columns.items()}
    return pa.table(columns | {key.name: key.finished(columns[key.name]) for key in keys})
