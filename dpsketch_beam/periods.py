"""Calendar windows in any time zone. Times are integer microseconds since the Unix epoch."""

import io
import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache, lru_cache
from importlib import resources
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from dpsketch_beam.errors import DpSketchError

__all__ = [
    "MAX_WINDOWS",
    "Period",
    "Window",
    "find_zone",
    "format_instant",
    "instants_from_wall",
    "parse_instant",
    "parse_span",
]

MAX_WINDOWS = 1_000_000

_SECOND = 1_000_000
_HOUR = 3600 * _SECOND
_DAY = 24 * _HOUR
_UNIT_LENGTHS = {
    "s": _SECOND,
    "m": 60 * _SECOND,
    "h": _HOUR,
    "d": _DAY,
    "w": 7 * _DAY,
    "mo": 2_629_746 * _SECOND,  # This mean Gregorian month is used only to size things.
}
_LONGEST_PERIOD = 10_000 * 12 * _UNIT_LENGTHS["mo"]
_FIRST_MONDAY = 4 * _DAY
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# `datetime` can show these times in every zone.
_EARLIEST = (datetime(1, 1, 3, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LATEST = (datetime(9999, 12, 29, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_TABLE_SLOTS = 1 << 16


class Window(NamedTuple):
    """A window holds the times from `start` up to, and not including, `end`."""

    start: int
    end: int


@dataclass(frozen=True)
class Period:
    """A period cuts time into windows by a zone's wall clock, with no gap or overlap.

    Multiples count from 1970: `3mo` is the quarters and `12mo` the calendar years. When clocks
    go back, periods of up to an hour give the repeated time windows of its own; longer ones
    stretch, so that a day is always one window.
    """

    count: int
    unit: str
    timezone: str = "UTC"
    zone_rules: bytes = field(default=b"", repr=False)
    """The zone's rules travel with the period, so every worker cuts time as the submitter does."""

    def __post_init__(self) -> None:
        if self.unit not in _UNIT_LENGTHS or not 0 < self.length <= _LONGEST_PERIOD:
            raise _bad_period(str(self))
        object.__setattr__(self, "zone_rules", self.zone_rules or _zone_rules(self.timezone))

    @classmethod
    def parse(cls, text: str, timezone: str = "UTC") -> "Period":
        """Read `30s`, `15m`, `1h`, `1d`, `1w` (from Monday), `1mo`, or any other multiple."""
        match = re.fullmatch(r"([0-9]{1,12})([a-z]+)", text.strip())
        if match is None:
            raise _bad_period(text)
        return cls(int(match[1]), match[2], timezone)

    def __str__(self) -> str:
        return f"{self.count}{self.unit}"

    def with_length(self, count: int, unit: str | None = None) -> "Period":
        """Returns a period of another length, by the same clocks."""
        return Period(count, unit or self.unit, self.timezone, self.zone_rules)

    def window_at(self, micros: int) -> Window:
        """Returns the window that holds this time."""
        micros = int(micros)  # NumPy integers would overflow.
        zone = _zone_with(self.zone_rules)
        offset = _offset_at(micros, zone)
        if self.length <= _HOUR:
            return self._short_window_at(micros, offset, zone)
        index = self._index_on_wall(micros + offset)
        # Clocks that went back may show a day that has already ended once.
        while (end := _first_instant_from(self._wall_start(index + 1), zone)) <= micros:
            index += 1
        return Window(_first_instant_from(self._wall_start(index), zone), end)

    def windows_between(self, start: int, end: int) -> list[Window]:
        """Lists in order the windows that overlap the range.

        More than `MAX_WINDOWS` are refused.
        """
        if end - start > MAX_WINDOWS * self.length:
            raise DpSketchError(
                f"the time range holds more than {MAX_WINDOWS:,} windows of {self}. "
                "Use a longer --window, or bring --start and --end closer."
            )
        windows = []
        while start < end:
            windows.append(self.window_at(start))
            start = windows[-1].end
        return windows

    def assign(self, times: NDArray[np.int64]) -> tuple[NDArray[np.int32], list[Window]]:
        """Returns each time's index into the sorted windows that hold at least one of the times."""
        if len(times) == 0:
            return np.zeros(0, np.int32), []
        first = self.window_at(times.min())
        if int(times.max()) < first.end:
            return np.zeros(len(times), np.int32), [first]

        # A cell is a power-of-two stretch no longer than a window. A table around the median
        # gives each cell's first window; the few times beyond the table are searched for.
        shift = self.length.bit_length() - 1
        sample = np.sort(times[:: len(times) // 64 + 1])
        base = (int(sample[len(sample) // 2]) >> shift) - _TABLE_SLOTS // 2
        slots = times >> shift
        slots -= base
        far = np.flatnonzero(slots.view(np.uint64) >= _TABLE_SLOTS)
        slots[far] = _TABLE_SLOTS // 2
        near_cells = _distinct(slots, _TABLE_SLOTS) + base
        cells = np.union1d(near_cells, times[far] >> shift).tolist()
        overlaps = (_windows_of_cell(self, cell, shift) for cell in cells)
        windows = list(dict.fromkeys(chain.from_iterable(overlaps)))

        lasts = np.array([min(window.end, 1 << 63) - 1 for window in windows], np.int64)
        table = np.zeros(_TABLE_SLOTS, np.intp)
        table[near_cells - base] = np.searchsorted(lasts, near_cells << shift)
        codes = table.take(slots)
        codes[far] = np.searchsorted(lasts, times[far])
        while (late := times > lasts.take(codes)).any():
            codes += late
        used = _distinct(codes, len(windows))
        renumbered = np.zeros(len(windows), np.int32)
        renumbered[used] = np.arange(len(used))
        return renumbered.take(codes), [windows[code] for code in used.tolist()]

    @property
    def length(self) -> int:
        """The length is in microseconds. Months vary, and so do days when the clocks change."""
        return self.count * _UNIT_LENGTHS[self.unit]

    @property
    def _origin(self) -> int:
        return _FIRST_MONDAY if self.unit == "w" else 0

    def _index_on_wall(self, wall: int) -> int:
        if self.unit == "mo":
            month = np.datetime64(wall // _DAY, "D").astype("datetime64[M]")
            return int(month.astype(np.int64)) // self.count
        return (wall - self._origin) // self.length

    def _wall_start(self, index: int) -> int:
        if self.unit == "mo":
            day = np.datetime64(index * self.count, "M").astype("datetime64[D]")
            return int(day.astype(np.int64)) * _DAY
        return index * self.length + self._origin

    def _short_window_at(self, micros: int, offset: int, zone: tzinfo) -> Window:
        start = micros - (micros + offset) % self.length
        end = start + self.length
        if _offset_at(start, zone) != offset:
            start = _clock_change_between(start, micros, zone)
        if _offset_at(end - 1, zone) != offset:
            end = _clock_change_between(micros, end - 1, zone)
        return Window(start, end)


def find_zone(timezone: str) -> tzinfo:
    """Finds the zone with this IANA name, from the `tzdata` package and never from the system."""
    return _zone_with(_zone_rules(timezone))


@cache
def zone_name(timezone: str) -> str:
    """Spells a zone's name as the IANA database does, which other libraries need."""
    listed = resources.files("tzdata").joinpath("zones").read_text().split()
    names = {name.lower(): name for name in listed}
    if (name := names.get(str(timezone).lower().removeprefix("posix/"))) is None:
        raise DpSketchError(
            f"unknown time zone {timezone!r}. "
            "Give --timezone an IANA name, such as UTC or America/New_York."
        )
    return name


@cache
def _zone_rules(timezone: str) -> bytes:
    """Returns a TZif file, or nothing for UTC."""
    if timezone == "UTC":
        return b""
    parts = zone_name(timezone).split("/")
    return resources.files("tzdata").joinpath("zoneinfo", *parts).read_bytes()


@cache
def _zone_with(rules: bytes) -> tzinfo:
    return ZoneInfo.from_file(io.BytesIO(rules)) if rules else UTC


def format_instant(micros: int, timezone: str = "UTC") -> str:
    """Writes ISO 8601 with the zone's offset, or in UTC beyond the years 1 to 9999."""
    zone = find_zone(timezone)
    if not _EARLIEST <= micros <= _LATEST:
        seconds, fraction = divmod(int(micros), _SECOND)
        return f"{np.datetime64(seconds, 's')}{f'.{fraction:06}' if fraction else ''}+00:00"
    return (_EPOCH + int(micros) * _MICROSECOND).astimezone(zone).isoformat()


def parse_instant(instant: str | date, timezone: str = "UTC") -> int:
    """Read an ISO 8601 date or date-time.

    With no offset it is the first moment at which the zone's clocks show that time or later,
    so a date is always where its `1d` window starts.
    """
    zone = find_zone(timezone)
    text = str(instant)
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise DpSketchError(
            f"cannot read the time {text!r}. "
            "Write it as 2013-01-31, 2013-01-31T09:30 or 2013-01-31T09:30:00-05:00."
        ) from None
    if moment.tzinfo is not None:
        return (moment - _EPOCH) // _MICROSECOND
    return _first_instant_from((moment.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND, zone)


def instants_from_wall(walls: NDArray[np.int64], timezone: str) -> NDArray[np.int64]:
    """Place wall-clock times in a zone, by the rule of `parse_instant`."""
    zone = find_zone(timezone)
    if zone is UTC or len(walls) == 0:
        return walls
    codes, days = Period(1, "d").assign(walls)
    changes = np.array([_clock_change_near(day, zone) for day in days], np.int64)
    change, old_offset, new_offset = (column[codes] for column in changes.T)
    by_old_clock = walls - old_offset
    by_new_clock = np.maximum(walls - new_offset, change)
    return np.asarray(np.where(by_old_clock < change, by_old_clock, by_new_clock))


def _bad_period(text: str) -> DpSketchError:
    return DpSketchError(
        f"cannot use {text!r} as a window. Give a positive whole number and a unit, "
        "such as 30s, 15m, 1h, 1d, 1w or 1mo, of at most 10,000 years."
    )


@lru_cache(maxsize=1 << 15)  # It holds a year of hours, since one batch's cells recur in the next.
def _windows_of_cell(period: Period, cell: int, shift: int) -> list[Window]:
    return period.windows_between(cell << shift, (cell + 1) << shift)


def _distinct(indices: NDArray[np.intp], limit: int) -> NDArray[np.intp]:
    is_present = np.zeros(limit, np.bool_)
    is_present[indices] = True
    return np.flatnonzero(is_present)


def _offset_at(micros: int, zone: tzinfo) -> int:
    if zone is UTC:
        return 0
    moment = _EPOCH + min(max(micros, _EARLIEST), _LATEST) * _MICROSECOND
    return (moment.astimezone(zone).utcoffset() or timedelta()) // _MICROSECOND


def _clock_change_between(before: int, after: int, zone: tzinfo) -> int:
    """Finds the first instant past `before` with another offset, given that `after` has one."""
    offset = _offset_at(before, zone)
    while after - before > 1:
        middle = (before + after) // 2
        if _offset_at(middle, zone) == offset:
            before = middle
        else:
            after = middle
    return after


def _clock_change_near(walls: Window, zone: tzinfo) -> tuple[int, int, int]:
    """Finds when the offset changes around these wall times, and the offsets before and after.

    No offset is as long as a day, and no zone has changed its clocks twice in three days.
    """
    before, after = walls.start - _DAY, walls.end + _DAY
    old_offset, new_offset = _offset_at(before, zone), _offset_at(after, zone)
    change = after if old_offset == new_offset else _clock_change_between(before, after, zone)
    return change, old_offset, new_offset


def _first_instant_from(wall: int, zone: tzinfo) -> int:
    """Finds the first instant at which the zone's clocks show `wall` or later."""
    change, old_offset, new_offset = _clock_change_near(Window(wall, wall), zone)
    return wall - old_offset if wall - old_offset < change else max(wall - new_offset, change)


def parse_span(
    start: str | date | None, end: str | date | None, timezone: str = "UTC"
) -> Window | None:
    """Returns the range between two ISO 8601 times, or None if neither is given."""
    if start is None and end is None:
        return None
    if start is None or end is None:
        raise DpSketchError("give both start and end, or neither.")
    span = Window(parse_instant(start, timezone), parse_instant(end, timezone))
    if span.start >= span.end:
        raise DpSketchError(f"start ({start}) must come before end ({end}).")
    return span
