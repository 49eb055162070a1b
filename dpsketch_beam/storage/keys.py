"""Group keys: their one spelling, on the wire and as text."""

import json
import math
import re
from typing import Any

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.ids import INT64_MAX, INT64_MIN
from dpsketch_beam.wire import sketch_pb2

Key = str | int | bytes | bool | float | tuple["Key", ...] | None
MAX_KEY_DEPTH = 32
_SURROGATE = re.compile("[\ud800-\udfff]")


def canonical_key(key: object) -> Any:
    """One spelling for keys that Python holds equal and Beam does not, such as 1, 1.0 and True.

    Otherwise one person's row could choose the spelling that is released, or make a group of its
    own beside a public one. So subclasses become their plain type, and other types are refused.
    NaN equals nothing, so it is the null key.
    """
    if key is None or type(key) is str:
        return key
    if isinstance(key, np.generic) and key.dtype.kind in "biufSU":
        key = key.item()
    if isinstance(key, tuple):
        return tuple(map(canonical_key, key))
    if isinstance(key, float):
        return None if math.isnan(key) else int(key) if key.is_integer() else float(key)
    if isinstance(key, int):
        return int.__int__(key)
    if isinstance(key, str):
        return str.__str__(key)  # str() of some enums is their name.
    if isinstance(key, bytes):
        return bytes(key)
    raise _type_error(key)


def write_key(key: object, message: sketch_pb2.GroupKey, depth: int = 0) -> None:
    if depth > MAX_KEY_DEPTH:
        raise DpSketchError(f"a key of tuples nested over {MAX_KEY_DEPTH} deep cannot be stored.")
    message.SetInParent()
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, str):
        if not key.isascii() and _SURROGATE.search(key):
            raise DpSketchError("a key holds a lone surrogate, so it is not text. Use bytes.")
        message.text = key
    elif isinstance(key, bool):
        message.flag = key
    elif isinstance(key, int) and INT64_MIN <= key <= INT64_MAX:
        message.integer = key
    elif isinstance(key, bytes):
        message.binary = key
    elif isinstance(key, float):
        message.real = key
    elif isinstance(key, tuple):
        message.parts.SetInParent()
        for part in key:
            write_key(part, message.parts.keys.add(), depth + 1)
    elif key is not None:
        raise _type_error(key)


def read_key(message: sketch_pb2.GroupKey) -> Key:
    field = message.WhichOneof("value")
    if field == "parts":
        return tuple(read_key(part) for part in message.parts.keys)
    return getattr(message, field) if field else None


def key_text(key: object) -> str:
    """The key as the command line spells it."""
    if isinstance(key, str):
        return key
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return "" if key is None else json.dumps(key, default=_as_json, ensure_ascii=False)


def _type_error(key: object) -> DpSketchError:
    return DpSketchError(
        f"a key of type {type(key).__name__} cannot be used. Make it text, a 64-bit integer, "
        "bytes, a float, a bool, None, or a tuple of those."
    )


def _as_json(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return key_text(value) if isinstance(value, bytes) else str(value)
