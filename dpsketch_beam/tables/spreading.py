"""From the groups that events are sketched in to the others that hold them."""

from collections.abc import Iterator

import numpy as np

from dpsketch_beam.release.groups import keys_holding
from dpsketch_beam.release.labels import key_of
from dpsketch_beam.release.layout import Rolling
from dpsketch_beam.tables.group_table import label_array
from dpsketch_beam.tables.part import Part

_COPIED_AT_ONCE = 2**16


def with_subtotals(part: Part, levels: int) -> Iterator[Part]:
    """Yields the part, and then a copy of it under each subtotal of its keys."""
    yield part
    if levels:
        codes, labels = part.groups.key_codes()
        holding = [keys_holding(key_of(label), levels)[1:] for label in labels.to_pylist()]
        for subtotals in zip(*holding, strict=True):
            yield part.with_groups(labels=label_array(subtotals).take(codes)).with_inputs(0)


def rolled(part: Part, layout: Rolling) -> Iterator[Part]:
    """Yields copies of a part's panes, in the rolling windows that hold them."""
    first, stop = layout.holder_places(*part.groups.edges.T)
    counts = np.where(part.groups.edges[:, 0] == part.groups.edges[:, 1], 0, stop - first)
    turns = max(1, _COPIED_AT_ONCE // (len(part.rows) + part.groups.size + 1))
    most = int(counts.max(initial=0))
    for start in range(0, most, turns):
        # In turn t, a pane goes to the t-th of its windows. A small part takes many turns at once.
        turn, places = np.nonzero(np.arange(start, min(start + turns, most))[:, None] < counts)
        is_whole = len(places) == part.groups.size and not turn.any()
        edges = layout.edges.T[first[places] + start + turn]
        yield (part if is_whole else part.take(places)).with_groups(edges=edges)
