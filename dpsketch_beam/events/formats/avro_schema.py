"""Checks an Avro file's schema against limits, and gives its dotted names and Arrow types."""

import json
from decimal import Decimal
from itertools import accumulate
from typing import Any

import pyarrow as pa

from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.formats.avro_blocks import damaged_avro
from dpsketch_beam.events.formats.nested_columns import MAX_NESTING, FieldPath, too_deep_error
from dpsketch_beam.events.rows import unchecked_text

# Each use of a named type counts, since a short schema can double at every level.
MAX_TYPES = 100_000

# fastavro would convert every logical type, and fail on a bad one in a column that is not read.
_LOGICAL = "unconvertedLogicalType"
_ARROW_TYPES = {
    "boolean": pa.bool_(),
    "int": pa.int64(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "fixed": pa.binary(),
    "date": pa.date32(),
    "time-millis": pa.time32("ms"),
    "time-micros": pa.time64("us"),
    "timestamp-millis": pa.timestamp("ms", "UTC"),
    "timestamp-micros": pa.timestamp("us", "UTC"),
    "timestamp-nanos": pa.timestamp("ns", "UTC"),
    "local-timestamp-millis": pa.timestamp("ms"),
    "local-timestamp-micros": pa.timestamp("us"),
    "local-timestamp-nanos": pa.timestamp("ns"),
}
_TEXTS = ("string", "enum")
_LONGEST_DECIMAL_BYTES = 32

Type = dict[str, Any]


class AvroSchema:
    """`parsed` is for fastavro. `leaves` has the types that each field may hold besides null."""

    def __init__(self, text: bytes) -> None:
        import fastavro

        self._named: dict[str, Any] = {}
        self._types_seen = 0
        self.leaves: dict[FieldPath, list[Type]] = {}
        try:
            declared = json.loads(text, object_hook=_as_written)
            self.parsed = fastavro.parse_schema(declared, self._named)
            self._walk(self.parsed, (), 0)
        except FormatError:
            raise
        except RecursionError:
            raise too_deep_error() from None
        except Exception as error:  # noqa: BLE001  fastavro checks little, and fails in many ways.
            raise damaged_avro(error) from None
        if self.leaves.pop((), None):
            raise FormatError("its rows are not records. Export it with named fields.")

    def column(self, path: FieldPath, cells: list[Any]) -> pa.Array:
        """Turn a field's cells into the column that Parquet would have held."""
        types = self.leaves[path]
        if any(other[: len(path)] == path != other for other in self.leaves):
            raise _no_column_error(path)
        names = [each.get(_LOGICAL) if _is_known(each) else each["type"] for each in types]
        if all(name in _TEXTS for name in names):
            return _as_texts(cells)
        if names == ["map"]:
            return _as_maps(cells)
        if names == ["decimal"]:
            scale = types[0].get("scale", 0)
            return pa.array([_decimal_text(cell, scale) for cell in cells], pa.string())
        if names == ["uuid"]:
            return pa.ExtensionArray.from_storage(pa.uuid(), pa.array(cells, pa.binary(16)))
        if len(names) == 1 and names[0] in _ARROW_TYPES:
            return pa.array(cells, _ARROW_TYPES[names[0]])
        if {*names} <= {*_TEXTS, "boolean", "int", "long", "double"}:
            return _as_texts(cells)
        raise _no_column_error(path)

    def type_of(self, path: FieldPath) -> pa.DataType:
        """Give the type that `column` makes, but keep the size of bytes that could be a UUID."""
        kind = self.column(path, []).type
        is_sixteen = kind == pa.binary() and self.leaves[path][0].get("size") == 16
        return pa.binary(16) if is_sixteen else kind

    def _walk(self, schema: Any, path: FieldPath | None, depth: int) -> bool:
        """Note the leaves, unless `path` is None. Return whether a value takes any bytes."""
        self._types_seen += 1
        if depth > MAX_NESTING:  # A schema that holds itself ends here too.
            raise too_deep_error()
        if self._types_seen > MAX_TYPES:
            raise FormatError(f"its schema is past the limit of {MAX_TYPES:,} types. Flatten it.")
        if isinstance(schema, list):
            for branch in schema:
                self._walk(branch, path, depth + isinstance(branch, list))
            return True
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        kind = schema["type"]
        if kind in ("record", "error"):
            inner = [
                self._walk(
                    field["type"], None if path is None else (*path, field["name"]), depth + 1
                )
                for field in schema["fields"]
            ]
            return any(inner)
        if kind == "map":
            self._walk(schema["values"], None, depth + 1)
        if kind == "array" and not self._walk(schema["items"], None, depth + 1):
            raise FormatError("it has a list of empty items, which could be endless. Leave it out.")
        if path is not None and kind != "null":
            self.leaves.setdefault(tuple(map(str, path)), []).append(schema)
        return bool(kind != "null" and (kind != "fixed" or schema["size"] > 0))


def _no_column_error(path: FieldPath) -> FormatError:
    return FormatError(
        f"column {'.'.join(path)!r} holds a list or a mix of types. "
        "Choose a column of text or numbers."
    )


def _as_written(declared: Type) -> Type:
    """Hide logical types and defaults from fastavro, which refuses a default of the wrong type.

    Java writes such defaults, and a file that is read by its own schema never uses them.
    """
    kept = ((name, each) for name, each in declared.items() if name != "default")
    return {_LOGICAL if name == "logicalType" else name: each for name, each in kept}


def _is_known(schema: Type) -> bool:
    """Tell whether its logical type fits it. The format says to ignore one that does not."""
    logical, kind = schema.get(_LOGICAL), schema["type"]
    if logical == "decimal":
        scale = schema.get("scale", 0)
        return kind in ("bytes", "fixed") and type(scale) is int and 0 <= scale < 100
    if logical == "uuid":
        return bool(kind == "fixed" and schema["size"] == 16)
    is_time = isinstance(logical, str) and pa.types.is_temporal(
        _ARROW_TYPES.get(logical, pa.null())
    )
    return is_time and kind in ("int", "long")


def _as_texts(cells: list[Any]) -> pa.Array:
    """A number or a truth value means what its text would mean in CSV."""
    texts = (cell if cell is None or type(cell) is str else _json_text(cell) for cell in cells)
    return unchecked_text(
        [None if text is None else text.encode(errors="surrogatepass") for text in texts]
    )


def _json_text(cell: object) -> str:
    """Bytes inside a map become text that is not UTF-8, which is refused only if it is read."""
    return json.dumps(cell, default=lambda _: "\udcff", ensure_ascii=False)


def _as_maps(cells: list[dict[str, Any] | None]) -> pa.Array:
    """Values become text, and a record becomes JSON, so that a dotted name can reach into it."""
    sizes = [len(cell or ()) for cell in cells]
    keys = [key for cell in cells for key in cell or ()]
    values = [value for cell in cells for value in (cell or {}).values()]
    offsets = pa.array(accumulate(sizes, initial=0), pa.int32())
    return pa.MapArray.from_arrays(offsets, _as_texts(keys).view(pa.binary()), _as_texts(values))


def _decimal_text(cell: bytes | None, scale: int) -> str | None:
    if cell is None:
        return None
    if len(cell) > _LONGEST_DECIMAL_BYTES:
        raise FormatError("a decimal has more than 76 digits. Export the column as text.")
    return format(Decimal(f"{int.from_bytes(cell, 'big', signed=True)}E-{scale}"), "f")
