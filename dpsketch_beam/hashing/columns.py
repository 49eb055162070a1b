"""Cuts any collection of ids into the three shapes that the kernel reads."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import InvalidIdError
from dpsketch_beam.hashing import ids as encoding

Ids = Iterable[Any]
"""Any iterable of ids, a NumPy array, or an Arrow array (chunked or not)."""

Column = list[Any] | NDArray[np.int64] | tuple[NDArray[np.int32] | NDArray[np.int64], Any]
"""Python objects, integers, or text as Arrow holds it: (offsets, bytes)."""

# A column's hashes fit in the second-level cache.
COLUMN_LENGTH = 32_768


def id_columns(ids: Ids) -> Iterator[Column]:
    """The ids in order, in columns of bounded length. Arrays are not copied."""
    if isinstance(ids, str | bytes | bytearray) or not isinstance(ids, Iterable):
        raise InvalidIdError(
            f"expected a collection of ids, not one {type(ids).__name__}. Use add() for one id."
        )
    if (dimensions := getattr(ids, "ndim", 1)) != 1:  # A data frame would give its column names.
        raise InvalidIdError(f"an array of ids must have one dimension, not {dimensions}.")
    # Whoever holds an Arrow array has imported pyarrow; nobody else should pay for it.
    arrow = sys.modules.get("pyarrow")
    if isinstance(ids, np.ndarray):
        yield from _numpy_columns(ids)
    elif arrow and isinstance(ids, arrow.ChunkedArray):
        for chunk in ids.chunks:
            yield from _arrow_columns(chunk, arrow)
    elif arrow and isinstance(ids, arrow.Array):
        yield from _arrow_columns(ids, arrow)
    elif isinstance(ids, list):
        yield from (ids[at : at + COLUMN_LENGTH] for at in range(0, len(ids), COLUMN_LENGTH))
    else:
        remaining = iter(ids)
        while column := list(itertools.islice(remaining, COLUMN_LENGTH)):
            yield column


def column_length(column: Column) -> int:
    return len(column[0]) - 1 if isinstance(column, tuple) else len(column)


def id_texts(ids: Any) -> Any:
    """Ids as an Arrow column, each in the one spelling that `id_text` gives."""
    arrow = sys.modules["pyarrow"]
    parts = []
    for column in id_columns(ids):
        if isinstance(column, tuple):
            # Text that is an integer is already in plain decimal.
            offsets, text = column
            buffers = [None, arrow.py_buffer(offsets.astype(np.int64)), arrow.py_buffer(text)]
            parts.append(arrow.Array.from_buffers(arrow.large_binary(), len(offsets) - 1, buffers))
        elif isinstance(column, list):
            parts.append(arrow.array(_spelled(column), arrow.large_binary()))
        else:
            parts.append(arrow.array(column).cast(arrow.large_string()).cast(arrow.large_binary()))
    return arrow.chunked_array(parts, arrow.large_binary())


def _spelled(ids: list[Any]) -> list[bytes]:
    """`id_text` of each, with short cuts for the usual types."""
    return [
        b"%d" % each
        if type(each) is int
        else each.encode()
        if type(each) is str and each.isascii()
        else encoding.id_text(each)
        for each in ids
    ]


def _numpy_columns(ids: NDArray[Any]) -> Iterator[Column]:
    if ids.dtype.kind not in "iufOSUT" and len(ids):
        raise encoding.wrong_type_error(ids.dtype.name)
    if hasattr(ids, "mask") and np.any(ids.mask):
        raise encoding.wrong_type_error("NoneType")
    for at in range(0, len(ids), COLUMN_LENGTH):
        part = ids[at : at + COLUMN_LENGTH]
        kind = part.dtype.kind
        if kind == "f":
            exact = np.abs(part) < encoding.exact_integer_limit(part.dtype.type)
            if not np.all(exact & (part == np.trunc(part))):
                raise encoding.inexact_float_error()
        if kind in "if" or (kind == "u" and int(part.max()) <= encoding.INT64_MAX):
            yield np.ascontiguousarray(part, dtype=np.int64)
        else:
            yield part.tolist()


def _arrow_columns(ids: Any, arrow: Any) -> Iterator[Column]:
    types = arrow.types
    if not len(ids):
        return
    if isinstance(ids, arrow.ExtensionArray):
        yield from _arrow_columns(ids.storage, arrow)
    elif types.is_dictionary(ids.type):
        yield from _arrow_columns(ids.dictionary_decode(), arrow)
    elif ids.null_count:
        raise encoding.wrong_type_error("NoneType")
    elif types.is_integer(ids.type) or types.is_floating(ids.type):
        yield from _numpy_columns(ids.to_numpy())
    elif ids.type in (arrow.string(), arrow.binary()):
        yield from _text_columns(ids, np.int32)
    elif ids.type in (arrow.large_string(), arrow.large_binary()):
        yield from _text_columns(ids, np.int64)
    elif types.is_fixed_size_binary(ids.type) or str(ids.type) in ("string_view", "binary_view"):
        yield from _text_columns(ids.cast(arrow.large_binary()), np.int64)
    else:
        raise encoding.wrong_type_error(f"Arrow {ids.type}")


def _text_columns(ids: Any, offset_type: type[np.int32] | type[np.int64]) -> Iterator[Column]:
    _, offset_buffer, text = ids.buffers()
    offsets: NDArray[Any] = np.frombuffer(offset_buffer, offset_type, ids.offset + len(ids) + 1)
    for at in range(ids.offset, ids.offset + len(ids), COLUMN_LENGTH):
        yield offsets[at : at + COLUMN_LENGTH + 1], text or b""
