"""From the groups that events are sketched in to the others that hold them."""

from collections.abc import Iterator

import numpy as np

from dpsketch_beam.release.groups import keys_holding
from dpsketch_beam.release.labels import key_of
from dpsketch_beam.release.layout import Rolling, windows_holding
from dpsketch_beam.tables.group_table import edges_of, label_array
from dpsketch_beam.tables.part import Part


def with_subtotals(part: Part, levels: int) -> Iterator[Part]:
    """The part, and a copy of it under each shorter start of its keys."""
    yield part
    if levels:
        codes, labels = part.groups.key_codes()
        holding = [keys_holding(key_of(label), levels)[1:] for label in labels.to_pylist()]
        for subtotals in zip(*holding, strict=True):
            yield part.with_groups(labels=label_array(subtotals).take(codes)).with_inputs(0)


def rolled(part: Part, layout: Rolling) -> Iterator[Part]:
    """From panes to the rolling windows that hold them."""
    codes, panes = part.groups.window_codes()
    holders = [windows_holding(pane, layout) if pane else [] for pane in panes]
    for turn in range(max(map(len, holders), default=0)):
        edges = edges_of([each[turn] if turn < len(each) else None for each in holders])[codes]
        places = np.flatnonzero(edges[:, 0] != edges[:, 1])
        moved = part.with_groups(edges=edges)
        yield moved if len(places) == part.groups.size else moved.take(places)
