"""Reads the ORC timestamps that Arrow gets wrong or refuses, through the slower `pyorc`.

Arrow gives a timestamp as its writer's wall clock, without saying which zone that was. It also
holds only the years 1678 to 2261, though tables often write "never" as 9999-12-31.
"""

import zoneinfo
from functools import reduce
from typing import Any

import pyarrow as pa

from dpsketch_beam.events.formats.nested_columns import FieldPath

_NAMES_OF_UTC = ("", "UTC", "GMT", "Etc/UTC", "Etc/GMT", "Universal", "Zulu")
# This lies past the year 9999, so a larger count is still refused as a time, without overflowing.
_MOST_MICROS = 2**62


class _AsMicros:
    """Converts timestamps for `pyorc`, whose own converter fails near the years 1 and 9999."""

    @staticmethod
    def from_orc(seconds: int, nanoseconds: int, zone: object) -> int:
        return max(-_MOST_MICROS, min(seconds * 10**6 + nanoseconds // 1000, _MOST_MICROS))

    to_orc = None


def writer_zone(file: Any, stripe: int) -> str:
    """Find the zone of the machine that wrote this stripe."""
    import pyorc

    name = pyorc.Reader(file).read_stripe(stripe).writer_timezone
    return "UTC" if name in _NAMES_OF_UTC else str(name)


def is_past_nanoseconds(file: Any, path: FieldPath) -> bool:
    """Ask the file's statistics, since older Arrow lets such a time wrap round in silence."""
    reader = _reader(file, path, "UTC")
    column = reduce(lambda outer, name: outer[name], path, reader.schema)
    known = reader[column.column_id].statistics
    return any(abs(known.get(end) or 0) >= 2**63 // 1000 for end in ("minimum", "maximum"))


def read_timestamps(file: Any, stripe: int, path: FieldPath, zone: str) -> pa.Array:
    """Read one column with no zone: as instants if `zone` is the writer's, else as its clock."""
    cells = _reader(file, path, zone).read_stripe(stripe)
    for _ in path:
        cells = (None if record is None else record[0] for record in cells)
    return pa.array(cells, pa.timestamp("us"))


def _reader(file: Any, path: FieldPath, zone: str) -> Any:
    import pyorc

    kinds = (pyorc.TypeKind.TIMESTAMP, pyorc.TypeKind.TIMESTAMP_INSTANT)
    return pyorc.Reader(
        file,
        column_names=[".".join(path)],
        timezone=zoneinfo.ZoneInfo(zone),
        converters=dict.fromkeys(kinds, _AsMicros),
    )
