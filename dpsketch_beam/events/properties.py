"""Reaches into a map column, or a text column that holds JSON, for a name like `props.browser`."""

import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.formats.json_records import ABSENT, field_of, parse_record
from dpsketch_beam.events.names import find_name, fold
from dpsketch_beam.events.rows import unchecked_text
from dpsketch_beam.tables.text_cells import (
    UnreadableTextError,
    apply_to_distinct,
    as_text,
    plain,
    tidy,
    wrong_type,
)


def may_hold_properties(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    kind = getattr(kind, "storage_type", kind)
    texts = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary())
    return bool(pa.types.is_map(kind) or pa.types.is_null(kind) or kind in texts)


def read_property(column: pa.Array, name: str) -> pa.Array:
    """Read each row's property of this name or dotted path, or null where the row has none."""
    column = plain(column)
    if pa.types.is_map(column.type):
        return _from_map(column, name)
    if pa.types.is_struct(column.type):
        return _from_struct(column, name)
    if column.type not in (pa.string(), pa.binary()):
        raise wrong_type(column, "maps, or of JSON objects as text")
    cells, indices = apply_to_distinct(tidy(as_text(column)), lambda text: _from_json(text, name))
    return unchecked_text(cells).take(indices)


def _from_map(maps: pa.Array, name: str) -> pa.Array:
    """As in a JSON object, a key that is the whole name comes before a path into a value."""
    outer, dot, inner = name.partition(".")
    whole = _values_under(maps, name)
    if not dot:
        return whole
    values = _values_under(maps, outer)
    if pa.types.is_nested(values.type):
        return read_property(values, inner)
    if not may_hold_properties(values.type):
        return whole
    return pc.coalesce(as_text(whole), read_property(values, inner))


def _values_under(maps: pa.Array, name: str) -> pa.Array:
    """Look up this key in each row. The exact key wins over the same key in another case."""
    keys = maps.keys.unique()
    texts = as_text(keys).view(pa.binary()).to_pylist()
    matches = sorted(
        (text != name.encode(errors="replace"), text, place)
        for place, text in enumerate(texts)
        if fold(text.decode(errors="replace")) == fold(name)
    )
    found = [pc.map_lookup(maps, keys[place], "last") for *_, place in matches]
    return pc.coalesce(*found) if found else pa.nulls(len(maps), maps.type.item_type)


def _from_struct(structs: pa.Array, name: str) -> pa.Array:
    outer, dot, inner = name.partition(".")
    place = find_name(outer, [field.name for field in structs.type])
    if place is None:
        return pa.nulls(len(structs), pa.string())
    cells = pc.struct_field(structs, place)
    return read_property(cells, inner) if dot else cells


def _from_json(text: str, name: str) -> bytes | None:
    try:
        cell = field_of(parse_record(0, text.encode()), name)
    except DpSketchError:
        raise UnreadableTextError(
            "the text that should hold this property is not one whole JSON object, or holds it "
            "twice. Mend the cell, or check the name."
        ) from None
    if cell is None or cell is ABSENT:
        return None
    if isinstance(cell, list | dict):
        raise UnreadableTextError(
            "the property holds a list or an object. Name one that holds text or a number."
        )
    return (cell if isinstance(cell, str) else str(cell).lower()).encode(errors="surrogatepass")
