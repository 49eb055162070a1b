"""Turns Python values into Arrow columns.

Each value is read by itself, since Arrow's own guess lets one row change how others are read.
"""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.ids import id_text
from dpsketch_beam.release.keys import canonical_key, key_text
from dpsketch_beam.tables.filters import Filter
from dpsketch_beam.tables.key_cells import read_keys

_NOTHING = type(None)


def id_cells(values: Sequence[Any]) -> pa.Array:
    """Make a column of ids, with a null where one is missing."""
    kinds = set(map(type, values)) - {_NOTHING}
    with contextlib.suppress(OverflowError, UnicodeError, pa.ArrowException):
        if kinds in ({int}, {str}):
            return pa.array(values, pa.int64() if int in kinds else pa.large_string())
    texts = [None if is_missing(each) else id_text(each) for each in values]
    return pa.array(texts, pa.large_binary())


def text_cells(values: Sequence[Any]) -> pa.Array:
    """Make a column of keys as the text that a file would hold, or null where one is missing."""
    texts = [each if type(each) is str else cell_text(each) for each in values]
    with contextlib.suppress(UnicodeError):
        return pa.array(texts, pa.string())
    raise DpSketchError("a key holds a lone surrogate, so it is not text. Mend its encoding.")


def cell_text(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if is_missing(value):
        return None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        return re.sub(r"\.0+$", "", format(value, "f"))
    if isinstance(value, UUID) or hasattr(value, "asfreq"):  # A pandas Period has this method.
        return str(value)
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp has this method.
        value = value.to_utc_datetime(has_tz=True)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC)
    if isinstance(value, float | datetime.date | datetime.time):
        return _as_arrow_spells(value)
    return key_text(canonical_key(value))


def passing(condition: Filter, values: Sequence[Any]) -> list[bool]:
    """Tell whether each value passes, as it would in a column of its own type: 1.5 is 1.50."""
    passes: list[bool] = condition.matches(text_cells(values)).to_pylist()
    flags = {at: bool(each) for at, each in enumerate(values) if isinstance(each, bool | np.bool_)}
    fractions = {
        at: float(each)
        for at, each in enumerate(values)
        if isinstance(each, float | np.floating | Decimal) and "." in (cell_text(each) or "")
    }
    for typed in (flags, fractions):
        own = condition.matches(pa.array(list(typed.values()))).to_pylist()
        for at, is_kept in zip(typed, own, strict=True):
            passes[at] = is_kept
    return passes


def is_missing(value: Any) -> bool:
    """None is missing, and so are NaN and NaT, which differ from themselves."""
    can_be_nan = isinstance(value, float | np.floating | Decimal | datetime.datetime)
    return value is None or (can_be_nan and bool(value != value))


@functools.lru_cache(maxsize=2**16, typed=True)
def _as_arrow_spells(value: Any) -> str:
    return str(read_keys(pa.array([value]))[0].as_py())
