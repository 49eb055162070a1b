"""Cuts any collection of ids into the three shapes that the kernel reads."""

import binascii
import contextlib
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import InvalidIdError
from dpsketch_beam.hashing import ids as encoding

Ids = Iterable[Any]
"""Any iterable of ids, a NumPy array, an Arrow array (chunked or not), or a Series."""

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
    ids = _unwrapped(ids)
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


def _unwrapped(ids: Any) -> Any:
    """The array inside a pandas or Polars column. Anything else is given back as it is."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(
        ids, (pandas.Series, pandas.Index, pandas.api.extensions.ExtensionArray)
    ):
        if isinstance(ids.dtype, np.dtype):
            return ids.to_numpy()
        as_arrow = (pandas.StringDtype, pandas.ArrowDtype, pandas.CategoricalDtype)
        if isinstance(ids.dtype, as_arrow) or ids.dtype.kind in "iuf":
            return _in_arrow(ids, lambda arrow: arrow.array(ids))
    elif polars and isinstance(ids, polars.Series):
        # Not every type: a column of Python objects would go over as their addresses.
        texts = (polars.String, polars.Binary, polars.Categorical, polars.Enum)
        if isinstance(ids.dtype, texts) or ids.dtype.is_numeric():
            return _in_arrow(ids, lambda _: ids.to_arrow())
    return ids


def _in_arrow(ids: Any, convert: Callable[[Any], Any]) -> Any:
    """What Arrow cannot hold, such as mixed categories, is left to be read one id at a time."""
    import pyarrow

    with contextlib.suppress(pyarrow.ArrowException, TypeError, ValueError, OverflowError):
        return convert(pyarrow)
    return ids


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
    if isinstance(ids, arrow.ExtensionArray) and ids.type.extension_name != "arrow.uuid":
        yield from _arrow_columns(ids.storage, arrow)
    elif types.is_dictionary(ids.type):
        # Arrow cannot take from views.
        values = ids.dictionary
        values = values.cast(arrow.large_binary()) if _is_view(values.type) else values
        for indices in _slices(ids.indices):
            yield from _arrow_columns(values.take(indices), arrow)
    elif types.is_run_end_encoded(ids.type):
        from pyarrow import compute

        yield from _arrow_columns(compute.run_end_decode(ids), arrow)
    elif ids.null_count:
        raise encoding.wrong_type_error("NoneType")
    elif types.is_integer(ids.type) or types.is_floating(ids.type):
        yield from _numpy_columns(ids.to_numpy())
    elif ids.type in (arrow.string(), arrow.binary()):
        yield from _text_columns(ids, np.int32)
    elif ids.type in (arrow.large_string(), arrow.large_binary()):
        yield from _text_columns(ids, np.int64)
    elif types.is_fixed_size_binary(ids.type) or _is_view(ids.type):
        for part in _slices(ids):
            yield from _text_columns(part.cast(arrow.large_binary()), np.int64)
    elif types.is_decimal(ids.type):
        yield from (_decimal_column(part, arrow) for part in _slices(ids))
    elif isinstance(ids, arrow.ExtensionArray):
        yield from map(_uuid_column, _slices(ids.storage))
    else:
        raise encoding.wrong_type_error(f"Arrow {ids.type}")


def _is_view(kind: Any) -> bool:
    return str(kind) in ("string_view", "binary_view")


def _slices(ids: Any) -> Iterator[Any]:
    return (ids.slice(at, COLUMN_LENGTH) for at in range(0, len(ids), COLUMN_LENGTH))


def _decimal_column(ids: Any, arrow: Any) -> Column:
    """Integers if all are whole and fit. Otherwise `encode_id` spells or refuses each one."""
    if ids.type.scale >= 0:  # Arrow does not check that scaling up fits.
        with contextlib.suppress(arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
            return np.asarray(ids.cast(arrow.int64()).to_numpy(), np.int64)
    return list(ids.to_pylist())


def _uuid_column(ids: Any) -> Column:
    """Arrays of 16 bytes as canonical text: lower-case hexadecimal, in groups of 8-4-4-4-12."""
    packed = memoryview(ids.buffers()[1])[16 * ids.offset : 16 * (ids.offset + len(ids))]
    digits = np.frombuffer(binascii.hexlify(packed), np.uint8).reshape(-1, 32)
    texts = np.full((len(ids), 36), ord("-"), np.uint8)
    for dashes, (start, end) in enumerate(itertools.pairwise([0, 8, 12, 16, 20, 32])):
        texts[:, start + dashes : end + dashes] = digits[:, start:end]
    return np.arange(0, texts.size + 1, 36, dtype=np.int64), texts.ravel()


def _text_columns(ids: Any, offset_type: type[np.int32] | type[np.int64]) -> Iterator[Column]:
    _, offset_buffer, text = ids.buffers()
    offsets: NDArray[Any] = np.frombuffer(offset_buffer, offset_type, ids.offset + len(ids) + 1)
    for at in range(ids.offset, ids.offset + len(ids), COLUMN_LENGTH):
        yield offsets[at : at + COLUMN_LENGTH + 1], text or b""
