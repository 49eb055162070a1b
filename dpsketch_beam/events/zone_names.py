"""Finds the zone that a time names, as in `03:04 CET` or `03:04 Europe/Oslo`."""

from datetime import datetime, timedelta

from dpsketch_beam.periods import find_zone
from dpsketch_beam.tables.text_cells import UnreadableTextError

# These are the hours ahead of UTC, for the common abbreviations that have one meaning. Others have
# several: CST is Chicago, Havana and Beijing, PST is also Manila, and IST is Dublin, Delhi and
# Jerusalem.
_HOURS_AHEAD = {
    **dict.fromkeys(["Z", "UT", "UTC", "GMT", "WET"], 0),
    **{"WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2},
    **{"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
_MICROSECOND = timedelta(microseconds=1)


def offset_of_abbreviation(abbreviation: str, wall_micros: int, timezone: str) -> int:
    """Give an abbreviation's microseconds ahead of UTC. Its meaning in `timezone` comes first."""
    abbreviation = abbreviation.upper()
    if _HOURS_AHEAD.get(abbreviation) != 0:
        wall = datetime(1970, 1, 1, tzinfo=find_zone(timezone)) + wall_micros * _MICROSECOND
        for moment in (wall, wall.replace(fold=1)):
            if moment.tzname() == abbreviation:
                return (moment.utcoffset() or timedelta()) // _MICROSECOND
    if abbreviation not in _HOURS_AHEAD:
        raise UnreadableTextError(
            "a zone's abbreviation that is unknown, or has several meanings, as CST has. Export "
            "the times with an offset, or give as --timezone the zone that uses it; windows then "
            "follow that zone too."
        )
    return int(_HOURS_AHEAD[abbreviation] * 3_600_000_000)
