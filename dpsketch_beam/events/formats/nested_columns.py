"""Finds the wanted columns in a format that has a schema. Structs give dotted names."""

from collections.abc import Iterator, Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.columns import Slot, Wanted
from dpsketch_beam.events.declared import Declared
from dpsketch_beam.events.names import find_name, missing_column
from dpsketch_beam.events.rows import empty_file_error
from dpsketch_beam.tables.pandas_periods import with_period_type

MAX_NESTING = 100

FieldPath = tuple[str, ...]


def find_paths(paths: Sequence[FieldPath], wanted: Wanted) -> dict[Slot, FieldPath]:
    names = [".".join(path) for path in paths]
    found = {}
    for slot, name in wanted.items():
        position = find_name(name, names)
        if position is None:
            raise missing_column(slot, name, names)
        found[slot] = paths[position]
    return found


def paths_in_schema(schema: pa.Schema, wanted: Wanted) -> dict[Slot, FieldPath]:
    if not schema.names:  # pandas and Hive write a table with no rows so.
        raise empty_file_error()
    return find_paths([path for field in schema for path, _ in _leaves(field, ())], wanted)


def types_in_schema(schema: pa.Schema, wanted: Wanted) -> Declared:
    types = dict(leaf for field in schema for leaf in _leaves(field, ()))
    return {slot: types[path] for slot, path in paths_in_schema(schema, wanted).items()}


def outer_names(paths: dict[Slot, FieldPath]) -> list[str]:
    return list(dict.fromkeys(path[0] for path in paths.values()))


def cells_at(batch: pa.RecordBatch, paths: dict[Slot, FieldPath]) -> dict[Slot, pa.Array]:
    if any(batch.schema.get_field_index(name) < 0 for name in outer_names(paths)):
        raise FormatError("its columns are not those of its schema. Export it again.")
    cells = {
        slot: pc.struct_field(batch[path[0]], list(path[1:])) if path[1:] else batch[path[0]]
        for slot, path in paths.items()
    }
    return {
        slot: with_period_type(cells[slot], field_at(batch.schema, path))
        for slot, path in paths.items()
    }


def field_at(schema: pa.Schema, path: FieldPath) -> pa.Field:
    return reduce(lambda outer, name: outer.type.field(name), path[1:], schema.field(path[0]))


def too_deep_error() -> FormatError:
    return FormatError(f"its schema is nested deeper than the limit of {MAX_NESTING}. Flatten it.")


def _leaves(field: pa.Field, outer: FieldPath) -> Iterator[tuple[FieldPath, pa.DataType]]:
    if len(outer) >= MAX_NESTING:
        raise too_deep_error()
    if not pa.types.is_struct(field.type):
        yield (*outer, field.name), field.type
        return
    for inner in field.type:
        yield from _leaves(inner, (*outer, field.name))
