"""Reads time cells: a whole column at once if it is uniform, or else each distinct text."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.events.options import EPOCH_UNITS, NANOSECONDS_PER_UNIT, ReadOptions
from dpsketch_beam.events.time_numbers import LIKELY_EPOCH_SECONDS, LOOKALIKES
from dpsketch_beam.events.time_text import (
    DAY,
    TIME_RANGE,
    TimeParser,
    date_order_shown,
)
from dpsketch_beam.periods import instants_from_wall
from dpsketch_beam.tables.pandas_periods import with_period_starts
from dpsketch_beam.tables.text_cells import (
    CellError,
    apply_to_distinct,
    as_text,
    plain,
    tidy,
    wrong_type,
)

_INSTANT = pa.timestamp("us", "UTC")
_ISO_TYPES = (_INSTANT, pa.timestamp("us"), pa.timestamp("ns", "UTC"), pa.timestamp("ns"))
_PROBE_ROWS = 16


class TimeReader:
    """Reads one file's time column. `all_cells` reads it anew, to look for the date order."""

    def __init__(
        self, options: ReadOptions, all_cells: Callable[[], Iterable[pa.Array]] | None
    ) -> None:
        self._options = options
        look_ahead = None if all_cells is None else lambda: _find_date_order(all_cells())
        self._parser = TimeParser(options, look_ahead)

    def read(self, column: pa.Array) -> pa.Array:
        """Read instants in UTC, with a null where the time is missing."""
        column = plain(with_period_starts(column))
        if column.type in (pa.string(), pa.binary()) or pa.types.is_time(column.type):
            column = tidy(as_text(column))
        elif pa.types.is_floating(column.type):
            column = column.cast(pa.float64())
            column = pc.if_else(pc.is_nan(column), None, column)
        if not column.null_count:
            return pa.array(self._micros(column), _INSTANT)
        rows = pc.indices_nonzero(column.is_valid()).to_numpy()
        micros = np.zeros(len(column), np.int64)
        try:
            micros[rows] = self._micros(column.drop_null())
        except CellError as error:
            raise CellError(int(rows[error.row]), str(error)) from None
        return pa.array(micros, _INSTANT, mask=column.is_null().to_numpy(zero_copy_only=False))

    def _micros(self, column: pa.Array) -> NDArray[np.int64]:
        if len(column) == 0:
            return np.zeros(0, np.int64)
        if pa.types.is_string(column.type):
            typed = _cast_uniform(column)
        elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            typed = column
        elif pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return self._from_timestamps(column)
        else:
            raise wrong_type(column, "timestamps, dates, numbers or text")
        if typed is not None and pa.types.is_timestamp(typed.type):
            return self._from_timestamps(typed)
        if typed is not None and (micros := self._from_epochs(typed.to_numpy())) is not None:
            is_date = self._options.epoch_unit == "d"  # A date starts at midnight in the time zone.
            return instants_from_wall(micros, self._options.timezone) if is_date else micros
        return self._from_texts(column.cast(pa.string()))

    def _from_timestamps(self, column: pa.Array) -> NDArray[np.int64]:
        if pa.types.is_date32(column.type):
            counts, nanoseconds = column.view(pa.int32()).to_numpy().astype(np.int64), DAY * 1000
        else:
            counts = column.view(pa.int64()).to_numpy()
            nanoseconds = NANOSECONDS_PER_UNIT[getattr(column.type, "unit", "ms")]
        allowed = _counts_in(TIME_RANGE, nanoseconds)
        if int(counts.min()) not in allowed or int(counts.max()) not in allowed:
            row = next(row for row, count in enumerate(counts.tolist()) if count not in allowed)
            raise CellError(row, "a time outside the years 1 to 9999. Mend it, or leave it empty.")
        micros = _to_micros(counts, nanoseconds)
        if getattr(column.type, "tz", None):
            return micros
        return instants_from_wall(micros, self._options.timezone)

    def _from_epochs(self, numbers: NDArray[np.int64 | np.float64]) -> NDArray[np.int64] | None:
        """Convert numbers to microseconds, or return None unless all are times in one unit."""
        low, high = numbers.min().item(), numbers.max().item()
        if not -(2**63) < low <= high < 2**63:
            return None
        if unit := self._options.epoch_unit:
            units, allowed = [EPOCH_UNITS[unit]], TIME_RANGE
        elif any(high >= each.start and low < each.stop for each in LOOKALIKES):
            return None
        else:
            units = list(NANOSECONDS_PER_UNIT.values())
            allowed = range(LIKELY_EPOCH_SECONDS.start * 10**6, LIKELY_EPOCH_SECONDS.stop * 10**6)
        for nanoseconds in units:
            counts = _counts_in(allowed, nanoseconds)
            if counts.start <= low and high < counts.stop:
                if numbers.dtype.kind != "f":
                    return _to_micros(numbers.astype(np.int64, copy=False), nanoseconds)
                whole = np.floor(numbers)
                fraction = np.rint((numbers - whole) * (nanoseconds // 1000)).astype(np.int64)
                return np.asarray(_to_micros(whole.astype(np.int64), nanoseconds) + fraction)
        return None

    def _from_texts(self, texts: pa.Array) -> NDArray[np.int64]:
        moments, indices = apply_to_distinct(texts, self._parser.parse)
        micros = np.array([moment.micros for moment in moments], np.int64)
        for zone in {moment.zone for moment in moments}:
            is_there = np.array([moment.zone == zone for moment in moments])
            micros[is_there] = instants_from_wall(micros[is_there], zone)
        return np.asarray(micros[indices.to_numpy()])


def joined_times(*parts: pa.Array) -> pa.Array:
    """Join a time's parts, such as a date and a clock. It is missing if any part is."""
    if len(parts) == 1:
        return parts[0]
    first, *rest = (tidy(as_text(with_period_starts(part))) for part in parts)
    # Spreadsheets and pandas keep a date as its midnight, and a whole number as a float.
    first = pc.replace_substring_regex(first, r"[ T]00:00(?::00(?:\.0+)?)?$|^(\d+)\.0+$", r"\1")
    rest = [pc.replace_substring_regex(part, r"^(\d+)\.0+$", r"\1") for part in rest]
    return pc.binary_join_element_wise(first, *rest, " ")


def _cast_uniform(texts: pa.Array) -> pa.Array | None:
    """Cast to numbers or timestamps if all the texts have one form, or else return None."""
    if not pc.ascii_is_decimal(texts).false_count:
        types: tuple[pa.DataType, ...] = (pa.int64(),)
    elif _are_decimal_fractions(texts[:_PROBE_ROWS]) and _are_decimal_fractions(texts):
        types = (pa.float64(),)
    else:
        types = _ISO_TYPES
    for kind in types:
        try:
            texts[:_PROBE_ROWS].cast(kind)  # A cast that fails is slow.
            return texts.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _are_decimal_fractions(texts: pa.Array) -> bool:
    # A float holds any whole number of 15 digits exactly.
    return not pc.match_substring_regex(texts, r"^[0-9]{1,15}(?:\.[0-9]+)?$").false_count


def _counts_in(micros: range, nanoseconds: int) -> range:
    return range(micros.start * 1000 // nanoseconds, micros.stop * 1000 // nanoseconds)


def _to_micros(counts: NDArray[np.int64], nanoseconds: int) -> NDArray[np.int64]:
    if nanoseconds == 1000:
        return counts
    return counts // 1000 if nanoseconds == 1 else counts * (nanoseconds // 1000)


def _find_date_order(columns: Iterable[pa.Array]) -> str | None:
    for column in columns:
        # They are read as bytes, since text that is not UTF-8 is reported when its turn comes.
        cells = as_text(column).view(pa.binary())
        dates = pc.extract_regex(cells, r"^\D{0,16}(?P<date>\d\d?[-/. ]\d\d?[-/. ]\d\d)")
        for text in pc.struct_field(dates, "date").drop_null().unique().to_pylist():
            if order := date_order_shown(text.decode()):
                return order
    return None
