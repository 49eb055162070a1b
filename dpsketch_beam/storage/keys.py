"""Group keys in sketch files."""

import re

import numpy as np

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.ids import INT64_MAX, INT64_MIN
from dpsketch_beam.release.keys import Key, key_type_error
from dpsketch_beam.wire import sketch_pb2

MAX_KEY_DEPTH = 32
_SURROGATE = re.compile("[\ud800-\udfff]")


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
        raise key_type_error(key)


def read_key(message: sketch_pb2.GroupKey) -> Key:
    field = message.WhichOneof("value")
    if field == "parts":
        return tuple(read_key(part) for part in message.parts.keys)
    return getattr(message, field) if field else None
