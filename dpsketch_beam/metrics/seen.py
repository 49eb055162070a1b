"""The cells that a series has seen. It forgets none, and never moves one to another cohort.

So whatever comes late or is withdrawn, each cell is first seen at one step, and one more id can
only make that step earlier for its one cell. The noise of every series rests on this.
"""

import dataclasses
from datetime import date

from dpsketch_beam.metrics.cells import Pairs, union, without


@dataclasses.dataclass
class Seen:
    """No cell is in two of its sets."""

    older: list[Pairs] = dataclasses.field(default_factory=list)
    """These cells are in no open cohort. Each set is at least twice the size of the next."""
    cohorts: dict[date, Pairs] = dataclasses.field(default_factory=dict)
    """Each open cohort is under the first day of its window."""

    def unseen(self, pairs: Pairs) -> Pairs:
        return without(pairs, [*self.older, *self.cohorts.values()])

    def add_older(self, unseen: Pairs) -> None:
        """Only sets of like size are merged, so a long backfill costs little more for each day."""
        while self.older and len(self.older[-1]) < 2 * len(unseen):
            unseen = union([self.older.pop(), unseen])
        if len(unseen):
            self.older.append(unseen)
