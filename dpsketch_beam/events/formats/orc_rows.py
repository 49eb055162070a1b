"""Reading the wanted columns of an ORC file, in a child: one wrong byte can crash Arrow here."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource, open_seekable
from dpsketch_beam.events.formats.isolation import run_isolated
from dpsketch_beam.events.formats.nested_columns import (
    cells_at,
    outer_names,
    paths_in_schema,
    types_in_schema,
)
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after

# Arrow reads a whole stripe at once, and a few bytes can stand for very many rows.
MAX_STRIPE_ROWS = 50_000_000

_BATCH_ROWS = 1 << 17


def check_orc(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    ((types, row_count),) = run_isolated(
        _types_and_rows_per_stripe, source, wanted, on_crash=_damaged()
    )
    if row_count > MAX_STRIPE_ROWS:
        raise FormatError(
            f"its stripes hold more than the limit of {MAX_STRIPE_ROWS:,} rows on average. "
            "Write it with smaller stripes."
        )
    return types


def read_orc(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    return run_isolated(_stretches, source, wanted, on_crash=_damaged())


def _types_and_rows_per_stripe(
    source: EventSource, wanted: Wanted
) -> Iterator[tuple[Declared, float]]:
    with _opened(source) as orc:
        yield types_in_schema(orc.schema, wanted), orc.nrows / max(orc.nstripes, 1)


def _stretches(source: EventSource, wanted: Wanted) -> Iterator[RawRows]:
    with _opened(source) as orc:
        paths, rows = paths_in_schema(orc.schema, wanted), 0
        # By number, since Arrow takes a dot in a name for nesting.
        columns = [orc.schema.get_field_index(name) for name in outer_names(paths)]
        for number in range(orc.nstripes):
            stripe = orc.read_stripe(number, columns)
            for start in range(0, len(stripe), _BATCH_ROWS):
                batch = stripe.slice(start, _BATCH_ROWS)
                place_of = partial(row_after, rows)
                rows += len(batch)
                done = source.size * rows // max(orc.nrows, 1)
                yield RawRows(cells_at(batch, paths), place_of, done).compacted()
        if rows != orc.nrows:
            raise _damaged()


@contextmanager
def _opened(source: EventSource) -> Iterator[Any]:
    from pyarrow.orc import ORCFile

    with open_seekable(source) as file:
        try:
            yield ORCFile(file)
        except (pa.ArrowException, OSError, UnicodeError):
            raise _damaged() from None


def _damaged() -> FormatError:
    return FormatError(
        "not ORC, or truncated, corrupt or encrypted. "
        "Copy or export the file again, or give --input-format."
    )
