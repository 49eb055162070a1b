"""Reading one version of a Delta table, through the `deltalake` package.

It runs in a child, since a damaged file can make the package end its process.
"""

import importlib.util
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.formats.isolation import run_isolated
from dpsketch_beam.events.formats.nested_columns import (
    cells_at,
    outer_names,
    paths_in_schema,
    types_in_schema,
)
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after
from dpsketch_beam.storage import places


def delta_source(path: str) -> EventSource:
    """The latest version, which stays the one that is read if the table changes meanwhile."""
    if importlib.util.find_spec("deltalake") is None:
        raise DpSketchError(
            "a Delta table needs the deltalake package. Run: pip install 'dpsketch-beam[delta]'"
        )
    (source,) = run_isolated(_latest_version, path, on_crash=_unreadable())
    return source


def check_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    (schema,) = run_isolated(_schema, source, on_crash=_unreadable())
    return types_in_schema(schema, wanted)


def read_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """The package applies deletions, renamed columns and partitions."""
    return run_isolated(_stretches, source, wanted, on_crash=_unreadable())


def _latest_version(path: str) -> Iterator[EventSource]:
    table = _opened(path, None)
    size = pc.sum(pa.table(table.get_add_actions())["size_bytes"]).as_py()
    yield EventSource(path, size or 0, table_version=table.version())


def _schema(source: EventSource) -> Iterator[pa.Schema]:
    yield pa.schema(_opened(source.path, source.table_version).schema().to_arrow())


def _stretches(source: EventSource, wanted: Wanted) -> Iterator[RawRows]:
    table = _opened(source.path, source.table_version)
    paths = paths_in_schema(pa.schema(table.schema().to_arrow()), wanted)
    rows, total = 0, max(table.count(), 1)
    for batch in pa.RecordBatchReader.from_stream(table.scan(outer_names(paths))):
        place_of = partial(row_after, rows)
        rows += len(batch)
        yield RawRows(cells_at(batch, paths), place_of, source.size * rows // total).compacted()


def _opened(path: str, version: int | None) -> Any:
    from deltalake import DeltaTable

    # The package refuses an endpoint without TLS, which the other readers take as given.
    is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    settings = {"allow_http": "true"} if is_plain_http and places.is_remote(path) else None
    return DeltaTable(places.canonical(path), version, settings)


def _unreadable() -> FormatError:
    return FormatError(
        "cannot read this Delta table: its log or a file is missing, corrupt or out of reach, or "
        "it uses a feature that the installed deltalake lacks. Check the table and your "
        "credentials, or upgrade deltalake."
    )
