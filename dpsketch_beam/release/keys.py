"""Group keys: their one spelling, and their text."""

import json
import math
from typing import Any

import numpy as np

from dpsketch_beam.errors import DpSketchError

Key = str | int | bytes | bool | float | tuple["Key", ...] | None


def canonical_key(key: object) -> Any:
    """Gives one spelling to keys that Python holds equal and Beam does not: 1, 1.0 and True.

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
    raise key_type_error(key)


def key_text(key: object) -> str:
    """Spells a key as the command line does."""
    if isinstance(key, str):
        return key
    if isinstance(key, bytes):
        return key.decode(errors="backslashreplace")
    return "" if key is None else json.dumps(key, default=_as_json, ensure_ascii=False)


def key_type_error(key: object) -> DpSketchError:
    return DpSketchError(
        f"a key of type {type(key).__name__} cannot be used. Make it text, a 64-bit integer, "
        "bytes, a float, a bool, None, or a tuple of those."
    )


def _as_json(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return key_text(value) if isinstance(value, bytes) else str(value)
