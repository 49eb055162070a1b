"""Reads pandas Periods, which Arrow and Parquet hold as counts of periods since 1970.

It needs no pandas, so a file reads alike whether or not pandas is installed or imported.
"""

import json
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.errors import FormatError

EXTENSION_NAME = "pandas.period"

_FREQUENCY = re.compile(r"[0-9]*([A-Za-z]+)(?:-([A-Z]{3}))?")
_OLDER_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_NUMPY_UNITS = {"D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# Week 0 of those that end on a Sunday began on 22 December 1969.
_FIRST_DAY_OF_WEEK_0 = -10


class _PeriodType(pa.ExtensionType):  # type: ignore[misc]
    """Stands in for pandas' own type where that is not loaded. It is never registered."""

    def __init__(self, metadata: bytes) -> None:
        self._metadata = metadata
        super().__init__(pa.int64(), EXTENSION_NAME)

    def __arrow_ext_serialize__(self) -> bytes:
        return self._metadata

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: Any, metadata: bytes) -> "_PeriodType":
        return cls(metadata)


def is_period(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == EXTENSION_NAME


def as_periods(counts: Any, metadata: bytes) -> Any:
    return _PeriodType(metadata).wrap_array(counts)


def with_period_type(column: Any, field: pa.Field) -> Any:
    """Until pandas has loaded its types, only a field's metadata shows that it holds Periods."""
    metadata = field.metadata or {}
    if column.type == pa.int64() and metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return as_periods(column, metadata.get(b"ARROW:extension:metadata", b""))
    return column


def frequency_of(kind: Any) -> str:
    """Give the frequency of a Period type, as pandas names it: M, Q-DEC, W-SUN."""
    try:
        return str(json.loads(kind.__arrow_ext_serialize__())["freq"])
    except (ValueError, TypeError, KeyError, RecursionError):
        return ""


def with_period_starts(periods: pa.Array) -> pa.Array:
    """Turn Periods into their first dates, or first times if they are shorter than a day.

    Any other column is returned as it is.
    """
    if pa.types.is_dictionary(periods.type) and is_period(periods.type.value_type):
        return with_period_starts(periods.dictionary).take(periods.indices)
    if not is_period(periods.type):
        return periods
    starts, is_null = _starts(periods), np.asarray(periods.storage.is_null())
    if starts.dtype in ("M8[h]", "M8[m]"):
        starts = starts.astype("M8[s]")
    return pa.array(starts, mask=is_null)


def period_texts(periods: pa.ExtensionArray) -> pa.Array:
    """Write each period as pandas prints it: 2024, 2024Q1, 2024-01, 2024-01-31 09:00."""
    distinct = periods.storage.dictionary_encode()
    counts, (unit, _) = distinct.dictionary.to_numpy(), _unit_of(periods.type)
    starts = _starts(periods.type.wrap_array(distinct.dictionary))
    if unit == "Y":
        texts = [str(1970 + count) for count in counts.tolist()]
    elif unit == "Q":
        texts = [f"{1970 + count // 4}Q{count % 4 + 1}" for count in counts.tolist()]
    elif unit == "W":
        texts = [f"{start}/{start + np.timedelta64(6, 'D')}" for start in starts]
    else:
        shown = {"M": "M8[M]", "h": "M8[m]"}.get(unit, starts.dtype)
        texts = starts.astype(shown).astype(str).tolist()
    return pc.replace_substring(pa.array(texts, pa.string()), "T", " ").take(distinct.indices)


def _starts(periods: pa.ExtensionArray) -> NDArray[np.datetime64]:
    unit, end = _unit_of(periods.type)
    counts: NDArray[np.int64] = periods.storage.fill_null(0).to_numpy()
    # Larger counts lie far outside the years 1 to 9999, and would overflow on the way.
    most = 2**62 if unit in ("s", "ms", "us", "ns") else 2**40 if unit in ("h", "min") else 2**22
    if unit != "ns" and len(counts) and not -most < counts.min() <= counts.max() < most:
        raise FormatError("a column of Periods holds one outside the years 1 to 9999. Mend it.")
    if unit in _MONTHS_IN:
        months = counts * _MONTHS_IN[unit] + _MONTHS.index(end or "DEC") - 11
        return months.astype("M8[M]").astype("M8[D]")
    if unit == "W":
        return (7 * counts + _FIRST_DAY_OF_WEEK_0 + _WEEKDAYS.index(end or "SUN")).astype("M8[D]")
    return counts.astype(f"M8[{_NUMPY_UNITS[unit]}]")


def _unit_of(kind: Any) -> tuple[str, str | None]:
    """Give the unit that is counted, and the month or weekday with which a year or a week ends."""
    if match := _FREQUENCY.fullmatch(frequency_of(kind)):
        unit, end = _OLDER_UNITS.get(match[1], match[1]), match[2]
        ends = {"Y": _MONTHS, "Q": _MONTHS, "W": _WEEKDAYS}.get(unit, ())
        if unit in (*_MONTHS_IN, "W", *_NUMPY_UNITS) and end in (None, *ends):
            return unit, end
    raise FormatError(
        "a column holds pandas Periods of business days, or of an unknown frequency. Convert it "
        "with to_timestamp()."
    )
