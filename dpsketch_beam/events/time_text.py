"""Reads one time as people write it.

`dateutil.parser.parse` is not used: it fills gaps from today's date, reads a zone's abbreviation
by the machine's own zone, and swaps day and month when the order it was given does not fit.
"""

import re
from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from dateutil.parser import parserinfo

from dpsketch_beam.events.options import EPOCH_UNITS, ReadOptions
from dpsketch_beam.events.time_numbers import is_compact_date, likely_unit
from dpsketch_beam.events.zone_names import offset_of_abbreviation
from dpsketch_beam.periods import find_zone
from dpsketch_beam.tables.text_cells import UnreadableTextError, shape_of

SECOND = 1_000_000
DAY = 86_400 * SECOND
# This holds the microseconds of the years 1 to 9999.
TIME_RANGE = range(-719_162 * DAY, 2_932_897 * DAY)

_NAMES = parserinfo()
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_FLAGS = re.ASCII | re.IGNORECASE
_NUMBER = re.compile(r"[-+]?\d{1,25}(\.\d*)?(e[-+]?\d{1,2})?", _FLAGS)
_ROUNDED = re.compile(r"\d(\.\d{1,5})?E\+\d\d")
_COMPACT = re.compile(
    r"(\d{4})(\d\d)(\d\d)(?:[t _-]?(\d\d)(\d\d)(\d\d)?([.,]\d+)?(z|[-+]\d\d:?(?:\d\d)?)?)?", _FLAGS
)
# This matches a year, and then as many of month, day, hour, minute and second as there are columns.
_PARTS = re.compile(r"\d{4}(?: \d\d?){0,5}|\d{4}-\d\d", _FLAGS)
_CLOCK = r"""
    (?P<hour>\d\d?) (?::(?P<minute>\d\d) (?::(?P<second>\d\d) (?:[.,](?P<fraction>\d+))? )? )?
    \ ?(?:(?P<half>[ap])\.?m\.?(?![a-z]))?
    \ ?(?P<utc>z|utc|gmt)?
    \ ?(?:(?P<sign>[-+])(?P<hours>\d\d|\d(?!\d))(?::?(?P<minutes>\d\d))?)?
    (?: \ ?\[(?P<bracketed>[a-z][\w+/-]{0,40})\]
      | \ (?P<zone>[a-z]+/[\w+/-]{1,40})
      | \ (?![ap]m)(?P<abbreviation>[a-z]{2,5})
      | (?<=\d\d\d\d)\ (?P<remark>\([^()]{1,60}\)|[-+]\d{2,4})
    )?
    (?:\ m=[-+][\d.]+)?  # Go's monotonic clock.
"""
_CLOCK_ALONE = re.compile("t?" + _CLOCK, _FLAGS | re.VERBOSE)
_DATE_AND_CLOCK = re.compile(
    r"(?P<date>.{6,40}?) (?:t|,?\ (?:at|@|-)\ |,?\ |[:_])" + _CLOCK, _FLAGS | re.VERBOSE
)
# C, `date`, Java and git print Tue Jan 2 03:04:05 UTC 2024, or put the zone last.
_YEAR_AFTER_CLOCK = re.compile(
    r"([a-z]+ \d\d?|\d\d? [a-z]+) (\d\d?:\d\d.{0,60}?) (\d{4})( .+)?", _FLAGS
)
_NO_YEAR = re.compile(r"([a-z]{3,9}) \d\d? \d\d?:\d\d(?::\d\d)?", _FLAGS)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}[.,]{0,2} ", _FLAGS)
_LONGEST_TEXT = 200
_YEAR_FIRST = re.compile(r"(\d{4})([-/. ])(\d\d?)\2(\d\d?)", _FLAGS)
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ])(\d\d?)\2(\d{4}|\d\d)", _FLAGS)


class Moment(NamedTuple):
    micros: int
    zone: str  # This zone's clocks show `micros`. It is UTC once an offset has been taken off.


class TimeParser:
    """Reads the times of one file.

    Without --date-order, dates that can be read only one way tell the order of the others.
    A file that shows both orders is refused, so no row can change what another means.
    With no `look_ahead`, every date whose order would need settling is refused.
    """

    def __init__(self, options: ReadOptions, look_ahead: Callable[[], str | None] | None) -> None:
        self._options = options
        self._order = options.date_order
        self._look_ahead = look_ahead

    def parse(self, text: str) -> Moment:
        try:
            moment = self._parse_number(text) if _NUMBER.fullmatch(text) else self._parse_text(text)
            if moment.micros in TIME_RANGE:
                return moment
        except (ValueError, OverflowError):
            pass
        raise UnreadableTextError(
            f"cannot read a time shaped like {shape_of(text)}, or no such time exists. Write it as "
            "2013-01-31T09:30:00-05:00, or check --time."
        )

    def _parse_number(self, text: str) -> Moment:
        if _ROUNDED.fullmatch(text):
            raise UnreadableTextError(
                "a time that a spreadsheet has rounded (like 1.71007E+12), which can be hours out. "
                "Export it again with all its digits."
            )
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
        whole, unit = int(number // 1), self._options.epoch_unit
        if unit is None and whole == number and is_compact_date(str(whole)):
            return self._parse_text(str(whole))
        nanoseconds = EPOCH_UNITS[unit] if unit else likely_unit(whole)
        micros = whole * nanoseconds // 1000 + round((number - whole) * (nanoseconds // 1000))
        return Moment(micros, self._options.timezone if unit == "d" else "UTC")

    def _parse_text(self, text: str) -> Moment:
        if len(text) > _LONGEST_TEXT:
            raise ValueError
        date_text, clock = _split(_rearranged(_bare(text)))
        wall = self._day_of(date_text) * DAY
        if clock is None:
            return Moment(wall, self._options.timezone)
        wall += _time_of_day(clock)
        if (offset := _offset_of(clock)) is not None:
            return Moment(wall - offset, "UTC")
        name = clock["bracketed"] or clock["zone"] or clock["abbreviation"]
        if name is None:
            return Moment(wall, self._options.timezone)
        if "/" in name:
            find_zone(name)
            return Moment(wall, name)
        return Moment(wall - offset_of_abbreviation(name, wall, self._options.timezone), "UTC")

    def _day_of(self, text: str) -> int:
        numeric = _YEAR_LAST.fullmatch(text)
        if numeric is None:
            return _unambiguous_day(text, self._options.date_order is not None)
        if self._order is None and self._look_ahead is None:
            raise ValueError
        first, second = int(numeric[1]), int(numeric[3])
        year = _full_year(numeric[4], self._options.date_order is not None)
        if first != second:
            self._settle_order(_order_shown(first, second))
        day, month = (first, second) if self._order == "dmy" else (second, first)
        return date(year, month, day).toordinal() - _EPOCH_DAY

    def _settle_order(self, shown: str | None) -> None:
        # The whole file settles it, so that all the parts of a split file agree.
        if self._order is None and self._look_ahead is not None:
            self._order = self._look_ahead() or shown
        if self._order is None:
            raise UnreadableTextError(
                "no date in the file shows whether the day or the month comes first "
                "(as with 03/04/2013). Give --date-order dmy or --date-order mdy."
            )
        if shown not in (None, self._order):
            source = "--date-order says" if self._options.date_order else "other dates here are"
            raise UnreadableTextError(
                f"this date can only be {shown}, but {source} {self._order}. "
                "Write all dates in one order, and give that as --date-order."
            )


def date_order_shown(text: str) -> str | None:
    """Give the order of day and month, if the text starts with a date that shows it."""
    numeric = _YEAR_LAST.match(_bare(text))
    return _order_shown(int(numeric[1]), int(numeric[3])) if numeric else None


def _order_shown(first: int, second: int) -> str | None:
    if second <= 12 < first <= 31:
        return "dmy"
    return "mdy" if first <= 12 < second <= 31 else None


def _bare(text: str) -> str:
    """Remove brackets round a time and a weekday before it, and make its spaces plain."""
    if text[:1] + text[-1:] in ("[]", "()", "''", '""'):
        text = text[1:-1]
    # Some systems put a narrow space before AM and PM.
    return _WEEKDAY.sub("", " ".join(text.split()))


def _rearranged(text: str) -> str:
    """Rewrite a time with its whole date first, and with marks between its numbers."""
    if compact := _COMPACT.fullmatch(text):
        return "{}-{}-{}T{:0>2}:{:0>2}:{:0>2}{}{}".format(*compact.groups(""))
    if _PARTS.fullmatch(text):
        parts = re.split("[ -]", text)
        parts += ["", "1", "1", "0", "0", "0"][len(parts) :]
        return "{}-{}-{}T{:0>2}:{:0>2}:{:0>2}".format(*parts)
    if late := _YEAR_AFTER_CLOCK.fullmatch(text):
        return "{0} {2} {1}{3}".format(*late.groups(""))
    if (clock := _CLOCK_ALONE.fullmatch(text)) and (clock["minute"] or clock["half"]):
        raise UnreadableTextError(
            "a time of day, whose date is missing. If another column holds the date, name both: "
            "--time DATE --time CLOCK."
        )
    if (yearless := _NO_YEAR.fullmatch(text)) and _NAMES.month(yearless[1]):
        raise UnreadableTextError("a time whose year is missing. Export it again with the year.")
    return text


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    clock = _DATE_AND_CLOCK.fullmatch(text)
    if clock is None or (clock["remark"] and not clock["sign"]):
        return text, None
    # A bare number at the end is a day or a year, unless the date before it is whole.
    is_whole = _YEAR_FIRST.fullmatch(clock["date"]) and not clock["abbreviation"]
    return (clock["date"], clock) if clock["minute"] or clock["half"] or is_whole else (text, None)


def _time_of_day(clock: re.Match[str]) -> int:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    micros = int((clock["fraction"] or "")[:6].ljust(6, "0"))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    is_end_of_day = (hour, minute, second, micros) == (24, 0, 0, 0)
    if (hour > 23 and not is_end_of_day) or minute > 59 or second > 60:
        raise ValueError
    # A leap second stays in the minute, and so the day, that it ends.
    return ((hour * 60 + minute) * 60 + min(second, 59)) * SECOND + micros


def _offset_of(clock: re.Match[str]) -> int | None:
    if not clock["sign"]:
        return 0 if clock["utc"] else None
    hours, minutes = int(clock["hours"]), int(clock["minutes"] or 0)
    if hours > 23 or minutes > 59:
        raise ValueError
    return (-1 if clock["sign"] == "-" else 1) * (hours * 60 + minutes) * 60 * SECOND


@lru_cache(maxsize=4096)
def _unambiguous_day(text: str, is_year_last: bool) -> int:
    """Count the days since 1970 to a date that starts with its year or names its month."""
    if numeric := _YEAR_FIRST.fullmatch(text):
        return date(int(numeric[1]), int(numeric[3]), int(numeric[4])).toordinal() - _EPOCH_DAY
    if numeric := _COMPACT.fullmatch(text) if len(text) == 8 else None:
        return date(int(numeric[1]), int(numeric[2]), int(numeric[3])).toordinal() - _EPOCH_DAY
    words = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if _NAMES.weekday(words[0]) is not None:
        del words[0]
    (month,) = filter(None, map(_NAMES.month, words))
    day, year = (word for word in words if not _NAMES.month(word))
    if len(day) == 4:
        day, year = year, day
    if not re.fullmatch(r"\d\d? (\d\d){1,2}", f"{day} {year}", re.ASCII):
        raise ValueError
    return date(_full_year(year, is_year_last), month, int(day)).toordinal() - _EPOCH_DAY


def _full_year(digits: str, is_year_last: bool) -> int:
    if len(digits) == 4:
        return int(digits)
    if not is_year_last:
        raise UnreadableTextError(
            "a date with a two-digit year, which could come first or last. "
            "If it is last, give --date-order dmy or --date-order mdy."
        )
    return int(digits) + (1900 if int(digits) >= 69 else 2000)  # POSIX splits them there.
