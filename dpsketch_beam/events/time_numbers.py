"""Tells from a number's size alone what time it stands for."""

from dpsketch_beam.events.options import NANOSECONDS_PER_UNIT
from dpsketch_beam.tables.text_cells import UnreadableTextError

# These are the seconds from 1990 to 2100, within which a number's size tells its unit.
LIKELY_EPOCH_SECONDS = range(631_152_000, 4_102_444_800)
# Some numbers are as likely to be something else. Each entry says what, the unit and the years.
LOOKALIKES = {
    range(1_970_010_100, 2_100_000_000): ("YYYYMMDDHH", "s", "2032 to 2036"),
    range(631 * 10**15, 663 * 10**15): (".NET ticks", "ns", "1990"),
}
# Smaller numbers fall before March 1973 in every unit, which events hardly do.
_SMALLEST_EPOCH = 10**8
# These are the days from 1990 to 2039. A spreadsheet's numbers for the days since 1970 are larger.
_LIKELY_DAYS = range(7_305, 25_567)
_EXPORT = "export it as 2013-01-31T09:30"


def is_compact_date(digits: str) -> bool:
    """Tell whether these are YYYY, YYYYMMDD, YYYYMMDDHHMM or YYYYMMDDHHMMSS."""
    return len(digits) in (4, 8, 12, 14) and digits.startswith(("19", "20"))


def likely_unit(number: int) -> int:
    """Guess the unit of a time since 1970, and return its length in nanoseconds."""
    for numbers, (other, unit, years) in LOOKALIKES.items():
        if number in numbers:
            raise UnreadableTextError(
                f"a number that could be {other}, or a time in {years} counted from 1970. If it is "
                f"{other}, {_EXPORT}. Only if the events are from {years}, give "
                f"--epoch-unit {unit}."
            )
    for nanoseconds in NANOSECONDS_PER_UNIT.values():
        if number * nanoseconds // 10**9 in LIKELY_EPOCH_SECONDS:
            return nanoseconds
    if 0 <= number < _SMALLEST_EPOCH:
        days = "If it counts days since 1970, give --epoch-unit d. " * (number in _LIKELY_DAYS)
        raise UnreadableTextError(
            f"a number too small to be a whole time. {days}If it is a part of one, give --time "
            "once for each part: year, month, day, and then any hour, minute and second. If it is "
            f"a spreadsheet's day number or counts from some other start, {_EXPORT}."
        )
    raise UnreadableTextError(
        "a number that is no time from 1990 to 2099, counted from 1970. If it counts from another "
        f"start, {_EXPORT}. Only if the events are from outside those years, give --epoch-unit "
        "s, ms, us or ns."
    )
