"""Small Arrow batches to large tables, since some work is done for each group once a table."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from dpsketch_beam.periods import Window
from dpsketch_beam.tables.grouping import Grouping, Rows
from dpsketch_beam.tables.tally import Tally

_POOLED_ROWS_A_GROUP = 100
_POOLED_BYTES_A_ROW = 64
_LEAST_BYTE_LIMIT = 2**26


class BatchPool:
    """A pool grows with the groups that the last one had. A batch too large for it is cut."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping, self._row_limit = grouping, grouping.rows_at_once
        self._byte_limit = max(_POOLED_BYTES_A_ROW * grouping.rows_at_once, _LEAST_BYTE_LIMIT)
        self._tables: list[Any] = []
        self._rows = self._bytes = 0
        self._window: Window | None = None

    def add(self, batch: Any, tally: Tally, window: Window | None = None) -> Iterator[Rows]:
        """Gives rows whenever the pool is full. `window` is the batch's own, if it has one."""
        table = self._grouping.selected(batch)
        if self._tables and (window != self._window or table.schema != self._tables[0].schema):
            yield from self.drain(tally)
        self._window = window
        while table.num_rows:
            taken, table = table.slice(0, self._row_limit), table.slice(self._row_limit)
            self._tables.append(taken)
            self._rows += taken.num_rows
            self._bytes += taken.nbytes
            if self._rows >= self._row_limit or self._bytes >= self._byte_limit:
                yield from self.drain(tally)

    def drain(self, tally: Tally) -> Iterator[Rows]:
        tables, self._tables, self._rows, self._bytes = self._tables, [], 0, 0
        if tables and (rows := self._grouping.rows(pa.concat_tables(tables), tally, self._window)):
            groups = rows.placings[0][0].size
            self._row_limit = max(self._grouping.rows_at_once, _POOLED_ROWS_A_GROUP * groups)
            yield rows
