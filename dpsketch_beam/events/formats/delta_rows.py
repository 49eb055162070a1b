"""Reading one version of a Delta table, through the `deltalake` package."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.files import EventSource
from dpsketch_beam.events.formats.nested_columns import cells_at, outer_names, paths_in_schema
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after
from dpsketch_beam.storage import places


def delta_source(path: str) -> EventSource:
    """The latest version, which stays the one that is read if the table changes meanwhile."""
    with _opened(path, None) as table:
        size = pc.sum(pa.table(table.get_add_actions())["size_bytes"]).as_py()
        return EventSource(path, size or 0, table_version=table.version())


def check_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> None:
    with _opened(source.path, source.table_version) as table:
        paths_in_schema(pa.schema(table.schema().to_arrow()), wanted)


def read_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """The package applies deletions, renamed columns and partitions."""
    with _opened(source.path, source.table_version) as table:
        paths, rows = paths_in_schema(pa.schema(table.schema().to_arrow()), wanted), 0
        total = table.count()
        for batch in pa.RecordBatchReader.from_stream(table.scan(outer_names(paths))):
            place_of = partial(row_after, rows)
            rows += len(batch)
            yield RawRows(cells_at(batch, paths), place_of, source.size * rows // max(total, 1))


@contextmanager
def _opened(path: str, version: int | None) -> Iterator[Any]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise DpSketchError(
            "a Delta table needs the deltalake package. Run: pip install 'dpsketch-beam[delta]'"
        ) from None
    # The package refuses an endpoint without TLS, which the other readers take as given.
    is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    settings = {"allow_http": "true"} if is_plain_http and places.is_remote(path) else None
    try:
        yield DeltaTable(places.canonical(path), version, settings)
    except DpSketchError:
        raise
    except Exception:  # noqa: BLE001  Its errors are of many types, and may quote cells.
        raise FormatError(
            "cannot read this Delta table: its log or a file is missing, corrupt or out of reach, "
            "or it uses a feature that the installed deltalake lacks. Check the table and your "
            "credentials, or upgrade deltalake."
        ) from None
