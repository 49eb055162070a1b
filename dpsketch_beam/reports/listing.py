"""Which event files a date has. Their names and sizes are public, and their rows are not."""

import dataclasses
import glob
import hashlib
import json
import os
import re
from collections.abc import Sequence
from datetime import date

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.finding import NoFilesError, find_event_files, is_delta_table
from dpsketch_beam.metrics.timeline import DAY, Span
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.storage import places

_DATE = re.compile(r"\{date(?::([^{}]+))?\}")
_ISO = "%Y-%m-%d"
# A year that is left out of a path shows within this many days, and one of two digits never does.
_DAYS_COMPARED = 800


@dataclasses.dataclass(frozen=True)
class DateFiles:
    """Holds the files that one pattern matches for one date."""

    paths: tuple[str, ...]
    names: list[str]
    """These are digests of the names, which stay the same when all the files move."""
    version: str
    """This changes when a file comes, goes or changes."""
    size: int

    @classmethod
    def of(cls, paths: Sequence[str]) -> "DateFiles":
        files = [each for path in paths for each in _versioned_files(path)]
        facts = [(_telling_name(file), places.version(file)) for file in files]
        names = sorted({_digest(name, 8) for name, _ in facts})
        size = sum(map(places.size, files))
        return cls(tuple(paths), names, _digest(json.dumps(facts), 16), size)


def is_dated(report: Report) -> bool:
    """Pipelines deliver by date, so a report with no files counts as dated."""
    return not report.events.files or any(map(_DATE.search, report.events.files))


def check_patterns(report: Report) -> None:
    events, privacy = report.events, report.privacy
    end = privacy.start + _DAYS_COMPARED * DAY if privacy.renew else privacy.end or privacy.start
    days = Span(report.origin, min(end, privacy.end or end) + DAY).days()
    patterns = [("files", each) for each in events.files] + [("ready", events.ready or "{date}")]
    for field, pattern in patterns:
        if re.search(r"\{.*\}", _DATE.sub("", pattern)):
            raise DpSketchError(
                f"events.{field} has braces that are not {{date}}: {pattern}. Write {{date}} for "
                "2026-01-31, or give its form, as in {date:%Y/%m/%d}."
            )
        if is_dated(report) and len({_filled(pattern, day) for day in days}) < len(days):
            raise DpSketchError(
                f"events.{field} gives two days the same path: {pattern}. Put the whole {{date}} "
                "in every path, or in none."
            )
    for field in ("wait_days", "ready"):
        if getattr(events, field) and not (events.files and is_dated(report)):
            raise DpSketchError(
                f"events.{field} needs {{date}} in events.files. Add it, or leave {field} out."
            )


def place_of(report: Report, pattern: str, day: date | None) -> str:
    """Fills in the date. A local pattern is relative to the report file."""
    filled = _filled(pattern, day) if day else pattern
    if places.is_remote(filled):
        return filled
    return os.path.join(glob.escape(os.path.dirname(report.path)), os.path.expanduser(filled))


def list_files(report: Report, pattern: str, day: date | None) -> DateFiles:
    try:
        return DateFiles.of(find_event_files([place_of(report, pattern, day)]))
    except NoFilesError:
        return DateFiles.of([])


def is_ready(report: Report, day: date | None) -> bool:
    marker = report.events.ready
    return marker is None or bool(places.match(place_of(report, marker, day)))


def _filled(pattern: str, day: date) -> str:
    return _DATE.sub(lambda match: day.strftime(match[1] or _ISO), pattern)


def _telling_name(path: str) -> str:
    """Folders that are named as column=value belong to it, since they give its rows a column."""
    *folders, name = path.replace(os.sep, "/").split("/")
    return "/".join([*(folder for folder in folders if "=" in folder), name])


def _versioned_files(path: str) -> list[str]:
    if places.is_file(path) or not is_delta_table(path):
        return [path]
    return places.files_under(f"{path.rstrip('/')}/_delta_log")


def _digest(text: str, size: int) -> str:
    return hashlib.blake2b(text.encode(errors="surrogateescape"), digest_size=size).hexdigest()
