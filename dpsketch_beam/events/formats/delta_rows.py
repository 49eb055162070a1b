"""Reads one version of a Delta table, through the `deltalake` package.

It runs in a child, since a damaged file can make the package end its process.
"""

import importlib.util
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError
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

_UNREADABLE = (
    "cannot read this Delta table: its log or a file is missing, corrupt or out of reach, or it "
    "uses a feature that the installed deltalake lacks. Check the table and your credentials, or "
    "upgrade deltalake."
)


def delta_source(path: str) -> EventSource:
    """Choose the latest version. That one is read even if the table changes meanwhile."""
    if importlib.util.find_spec("deltalake") is None:
        raise DpSketchError(
            "a Delta table needs the deltalake package. Run: pip install 'dpsketch-beam[delta]'"
        )
    (source,) = run_isolated(_latest_version, path, on_crash=_UNREADABLE)
    return source


def check_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    (schema,) = run_isolated(_schema, source, on_crash=_UNREADABLE)
    return types_in_schema(schema, wanted)


def read_delta(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    """The package applies deletions, renamed columns and partitions."""
    return run_isolated(_stretches, source, wanted, on_crash=_UNREADABLE)


def _latest_version(path: str) -> Iterator[EventSource]:
    with _opened(path, None) as table:
        yield EventSource(path, _total(table, "size_bytes"), table_version=table.version())


def _schema(source: EventSource) -> Iterator[pa.Schema]:
    with _opened(source.path, source.table_version) as table:
        yield pa.schema(table.schema().to_arrow())


def _stretches(source: EventSource, wanted: Wanted) -> Iterator[RawRows]:
    with _opened(source.path, source.table_version) as table:
        paths = paths_in_schema(pa.schema(table.schema().to_arrow()), wanted)
        # The package's own count() fails where only some files have a deletion vector.
        rows, total = 0, max(_total(table, "num_records"), 1)
        for batch in pa.RecordBatchReader.from_stream(table.scan(outer_names(paths))):
            place_of = partial(row_after, rows)
            rows += len(batch)
            yield RawRows(cells_at(batch, paths), place_of, source.size * rows // total).compacted()


def _total(table: Any, statistic: str) -> int:
    return int(pc.sum(pa.table(table.get_add_actions())[statistic]).as_py() or 0)


@contextmanager
def _opened(path: str, version: int | None) -> Iterator[Any]:
    """The package takes %20 in a path for a space, and would look in another folder."""
    from deltalake import DeltaTable

    path = places.canonical(path)
    if places.is_remote(path):
        if unquote(path) != path:
            raise DpSketchError(
                "the deltalake package cannot read a table in a bucket whose path holds an escape "
                "such as %20. Copy the table to a disk, or to a path without %."
            )
        # The package refuses an endpoint without TLS, which the other readers take as given.
        is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
        settings = {"allow_http": "true"} if is_plain_http else None
        yield DeltaTable(quote(path, safe="/:="), version, settings)
    elif unquote(path) == path:
        yield DeltaTable(path, version)
    else:
        with tempfile.TemporaryDirectory() as alias:
            for name in os.listdir(path):
                os.symlink(os.path.join(path, name), os.path.join(alias, name))
            yield DeltaTable(alias, version)
