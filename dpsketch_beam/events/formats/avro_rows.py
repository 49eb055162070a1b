"""Reads the wanted fields of an Avro file."""

import io
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from dpsketch_beam.events.columns import Wanted
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.files import EventSource, open_contents
from dpsketch_beam.events.formats.avro_blocks import (
    AvroBlock,
    damaged_avro,
    read_blocks,
    read_header,
)
from dpsketch_beam.events.formats.avro_schema import AvroSchema
from dpsketch_beam.events.formats.nested_columns import FieldPath, find_paths
from dpsketch_beam.events.options import ReadOptions
from dpsketch_beam.events.rows import RawRows, row_after

_BATCH_ROWS = 1 << 12


def check_avro(source: EventSource, wanted: Wanted, options: ReadOptions) -> Declared:
    with open_contents(source) as contents:
        schema = AvroSchema(read_header(contents).schema)
    paths = find_paths(list(schema.leaves), wanted)
    return {slot: schema.type_of(path) for slot, path in paths.items()}


def read_avro(source: EventSource, wanted: Wanted, options: ReadOptions) -> Iterator[RawRows]:
    with open_contents(source) as contents:
        header = read_header(contents)
        schema = AvroSchema(header.schema)
        paths, rows = find_paths(list(schema.leaves), wanted), 0
        for block in read_blocks(contents, header):
            records = _records(block, schema)
            while batch := list(islice(records, _BATCH_ROWS)):
                cells = {slot: _column(batch, path, schema) for slot, path in paths.items()}
                yield RawRows(cells, partial(row_after, rows), contents.stored_bytes_read)
                rows += len(batch)


def _records(block: AvroBlock, schema: AvroSchema) -> Iterator[Any]:
    from fastavro import schemaless_reader

    data = io.BytesIO(block.data)
    try:
        for _ in range(block.records):
            # Bytes that are not UTF-8 matter only in the cells that are read.
            yield schemaless_reader(data, schema.parsed, handle_unicode_errors="surrogateescape")
    except Exception as error:  # noqa: BLE001  fastavro fails in many ways.
        raise damaged_avro(error) from None
    if data.read(1):
        raise damaged_avro()


def _column(records: list[Any], path: FieldPath, schema: AvroSchema) -> pa.Array:
    cells = records
    for name in path:
        cells = [cell.get(name) if type(cell) is dict else None for cell in cells]
    try:
        return schema.column(path, cells)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise damaged_avro(error) from None
