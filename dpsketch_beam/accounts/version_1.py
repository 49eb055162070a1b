"""What one id spent in a release of a version 1 ledger, which recorded only a group's share."""

import io
import json
from typing import Any, NamedTuple

from dpsketch_beam.accounts.ledger_entry import LedgerEntry
from dpsketch_beam.accounts.per_id import spend_of_repeats
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Period
from dpsketch_beam.privacy import guarantee as units
from dpsketch_beam.privacy.budget import IdSpend
from dpsketch_beam.sketches.base import PublishedSketch
from dpsketch_beam.storage.results import rows_of
from dpsketch_beam.storage.sketch_files import read_records


class _Group(NamedTuple):
    has_key: bool
    window: object
    unit: str


def spend_of_old_entry(entry: LedgerEntry, result: bytes) -> IdSpend | None:
    """Returns None unless the request and its result show a bound."""
    try:
        request = json.loads(entry.request)
        # From Python a ledger released one sketch at a time.
        parts = _parts(entry, request, _groups(request, result)) if "files" in request else 1
    except (DpSketchError, KeyError, json.JSONDecodeError):
        return None
    return None if parts is None else spend_of_repeats(entry.epsilon, entry.delta, parts)


def _groups(request: dict[str, Any], result: bytes) -> list[_Group]:
    if request["command"] != "publish":
        rows = rows_of(result)
        return [_Group(row["key"] is not None, row["window_start"], row["unit"]) for row in rows]
    return [
        _Group(key is not None, window, sketch.guarantee.unit)
        for key, window, sketch in read_records(io.BytesIO(result), "a recorded result")[1]
        if isinstance(sketch, PublishedSketch)
    ]


def _parts(entry: LedgerEntry, request: dict[str, Any], groups: list[_Group]) -> int | None:
    """Counts how many of the guarantee's units one id can be in."""
    if not groups:  # Every group was withheld, so the unit is not on record.
        return None
    keys = len(request.get("keys") or ()) if groups[0].has_key else 1
    windows = 1 if groups[0].window is None else _windows(entry, request, groups)
    by_unit = {
        units.ID: 1,
        units.ID_IN_EACH_KEY: keys,
        units.ID_IN_EACH_WINDOW: windows,
        units.ID_IN_EACH_GROUP: keys * windows,
    }
    return by_unit.get(groups[0].unit) or None


def _windows(entry: LedgerEntry, request: dict[str, Any], groups: list[_Group]) -> int:
    """Counts the listed windows, or returns 0 if nothing lists them."""
    span, window = entry.coverage.span, request.get("window")
    if span is None:
        return 0
    if request.get("keys") or not groups[0].has_key:  # With no threshold, every window is shown.
        return len({group.window for group in groups})
    if window in (None, "all"):
        return int(window == "all")
    period = Period.parse(window, request.get("timezone") or "UTC")
    return len(list(period.windows_between(*span)))
