"""Edits that leave a protobuf message parseable, so that a fuzzer reaches the checks behind it."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import atheris
from google.protobuf.descriptor import FieldDescriptor

_EDGE_REALS = [0.0, -1.0, 0.5, 1.0, 2.0**-32, 5e-324, 1e-160, 1e-30, 1e-12, 1e-9, 1e30, 9e59]
_EDGE_REALS += [9e119, 9e239, 1.7e308, math.inf, math.nan]
_EDGE_INTEGERS = [0, 1, 2, 3, 4, 5, 16, 32, 64, 65, 2**20 + 1, 2**31, 2**62, 2**63, 2**64 - 1]
_EDGE_TEXTS = ["", "1s", "1w", "120000mo", "Pacific/Apia", "America", "../UTC", "__init__/a", "\0"]
_INTEGER_RANGES = {
    FieldDescriptor.CPPTYPE_ENUM: (0, 8),
    FieldDescriptor.CPPTYPE_UINT32: (0, 2**32),
    FieldDescriptor.CPPTYPE_UINT64: (0, 2**64),
    FieldDescriptor.CPPTYPE_INT64: (-(2**63), 2**64),
}


def edit_message(message: Any, source: atheris.FuzzedDataProvider) -> None:
    """Change up to four fields, at any depth."""
    for _ in range(source.ConsumeIntInRange(0, 4)):
        holder, field = source.PickValueInList(list(_fields(message)))
        value = getattr(holder, field.name)
        if hasattr(value, "extend"):
            _edit_list(value, field, source)
        elif not field.message_type:
            setattr(holder, field.name, _new_value(field, value, source))
        elif holder.HasField(field.name):
            holder.ClearField(field.name)
        else:
            value.SetInParent()


def edit_bytes(data: bytes, source: atheris.FuzzedDataProvider) -> bytes:
    """Fill with one pattern, or overwrite, insert or delete a few bytes."""
    inserted = bytes(source.ConsumeBytes(source.ConsumeIntInRange(0, 8)))
    if source.ConsumeIntInRange(0, 3) == 3:
        return (inserted * len(data))[: len(data)]
    start = source.ConsumeIntInRange(0, len(data))
    end = start + (len(inserted) if source.ConsumeBool() else source.ConsumeIntInRange(0, 16))
    return data[:start] + inserted + data[end:]


def _fields(message: Any) -> Iterator[tuple[Any, Any]]:
    for field in message.DESCRIPTOR.fields:
        yield message, field
    for field, value in message.ListFields():
        if field.message_type:
            for part in value if hasattr(value, "extend") else [value]:
                yield from _fields(part)


def _edit_list(values: Any, field: Any, source: atheris.FuzzedDataProvider) -> None:
    start = source.ConsumeIntInRange(0, len(values))
    if source.ConsumeBool():
        del values[start:]
    elif field.message_type:
        values.add()
    elif start == len(values):
        empty = b"" if field.type == FieldDescriptor.TYPE_BYTES else ""
        values.append(_new_value(field, empty, source))
    else:
        value = _new_value(field, values[start], source)
        for place in range(start, len(values)) if source.ConsumeBool() else [start]:
            values[place] = value


def _new_value(field: Any, old: Any, source: atheris.FuzzedDataProvider) -> Any:
    if field.type == FieldDescriptor.TYPE_BOOL:
        return not old
    if field.type == FieldDescriptor.TYPE_BYTES:
        return _edit_stream(old, source) if "zlib" in field.name else edit_bytes(old, source)
    at_edge, word = source.ConsumeBool(), source.ConsumeBytes(8).ljust(8, b"\0")
    if field.type == FieldDescriptor.TYPE_STRING:
        return source.PickValueInList(_EDGE_TEXTS) if at_edge else word.decode(errors="ignore")
    if field.type == FieldDescriptor.TYPE_DOUBLE:
        return source.PickValueInList(_EDGE_REALS) if at_edge else struct.unpack("<d", word)[0]
    least, count = _INTEGER_RANGES[field.cpp_type]
    number = source.PickValueInList(_EDGE_INTEGERS) if at_edge else int.from_bytes(word, "little")
    return (number - least) % count + least


def _edit_stream(stream: bytes, source: atheris.FuzzedDataProvider) -> bytes:
    """zlib has a checksum too, so edit what the stream holds."""
    return zlib.compress(edit_bytes(zlib.decompress(stream) if stream else b"", source))
