"""DoFns that work on many Arrow batches at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.transforms.gather import GroupSketches
from dpsketch_beam.transforms.groups import Group
from dpsketch_beam.transforms.rows import Rows
from dpsketch_beam.transforms.steps.windows import bounds_of

ToRows = Callable[[Any, Window | None], Iterable[Rows]]
Emit = Callable[[Group, Any], Any]

# Python works on each group once a pool, so a pool grows with the groups that the last one had.
_POOLED_ROWS = 2**20
_POOLED_ROWS_A_GROUP = 500
_POOLED_BYTES = 64 * 2**20
_HELD_SKETCH_BYTES = 256 * 2**20
_BYTES_ROUND_A_SKETCH = 500
_SAMPLING_STEP = 16


class PoolingDoFn(beam.DoFn):
    """Pools the named columns of a bundle's batches, and hands them on as `Rows`."""

    def __init__(self, columns: Sequence[str | None], to_rows: ToRows) -> None:
        super().__init__()
        self._columns = list(dict.fromkeys(name for name in columns if name is not None))
        self._to_rows = to_rows

    def consume(self, rows: Rows) -> Iterable[Any]:
        """Gives WindowedValues."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._pool: list[Any] = []
        self._pooled_rows = self._pooled_bytes = 0
        self._row_limit = _POOLED_ROWS
        self._window: Window | None = None

    def process(self, batch: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        table = self._selected(batch)
        if self._pool and (
            bounds_of(window) != self._window or table.schema != self._pool[0].schema
        ):
            yield from self._drain()
        self._window = bounds_of(window)
        self._pool.append(table)
        self._pooled_rows += table.num_rows
        self._pooled_bytes += table.nbytes
        if self._pooled_rows >= self._row_limit or self._pooled_bytes >= _POOLED_BYTES:
            yield from self._drain()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._drain()

    def _drain(self) -> Iterator[Any]:
        pool, self._pool, self._pooled_rows, self._pooled_bytes = self._pool, [], 0, 0
        if pool:
            for rows in self._to_rows(pa.concat_tables(pool), self._window):
                self._row_limit = max(_POOLED_ROWS, _POOLED_ROWS_A_GROUP * len(rows.groups))
                yield from self.consume(rows)

    def _selected(self, batch: Any) -> Any:
        if not isinstance(batch, pa.RecordBatch | pa.Table):
            raise DpSketchError(
                f"expected Arrow record batches or tables, not {type(batch).__name__}."
            )
        if missing := [name for name in self._columns if name not in batch.schema.names]:
            present = ", ".join(batch.schema.names)
            raise DpSketchError(f"there is no column {missing[0]!r}. The columns are: {present}.")
        return pa.table(batch.select(self._columns))


class SketchRows(PoolingDoFn):
    """Sketches each group of a bundle. `emit` makes the output for a group and its sketch."""

    def __init__(
        self,
        columns: Sequence[str | None],
        to_rows: ToRows,
        sketches: GroupSketches,
        emit: Emit,
        id_column: str,
        weight_column: str | None = None,
    ) -> None:
        super().__init__(columns, to_rows)
        self._sketches, self._emit = sketches, emit
        self._id, self._weight = id_column, weight_column

    def start_bundle(self) -> None:
        super().start_bundle()
        self._held: dict[Group, Any] = {}

    def consume(self, rows: Rows) -> Iterator[Any]:
        template: Any = self._sketches.template
        weights = None if self._weight is None else rows.table[self._weight].to_numpy()
        held = self._held
        for group, share in rows.deal(template._hash_rows(rows.table[self._id], weights)):
            if group not in held:
                held[group] = self._sketches.empty(group)
            held[group]._add_rows(share)
        sample = itertools.islice(held.values(), 0, None, _SAMPLING_STEP)
        used = _SAMPLING_STEP * sum(sketch._memory_bytes() for sketch in sample)
        if used + len(held) * _BYTES_ROUND_A_SKETCH > _HELD_SKETCH_BYTES:
            yield from self._let_go()

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        yield from self._let_go()

    def _let_go(self) -> Iterator[Any]:
        while self._held:
            yield self._emit(*self._held.popitem())
