"""Which event files each day has. That is public; their rows are not."""

import dataclasses
import glob
import hashlib
import json
import os
import re
from collections.abc import Collection, Sequence
from datetime import date, timedelta

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.finding import NoFilesError, find_event_files, is_delta_table
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.storage import places

EVERY_DAY = "all"
_DATE = re.compile(r"\{date(?::([^{}]+))?\}")
_ISO = "%Y-%m-%d"
_MISSING_DAYS_NAMED = 5


@dataclasses.dataclass(frozen=True)
class Source:
    """Files that are read together: those of one date, or the one set that holds every day.

    Their events may be of any day. Each counts on the day of its own time.
    """

    day: date | None
    paths: tuple[str, ...]

    @property
    def name(self) -> str:
        return str(self.day or EVERY_DAY)

    def version(self) -> str:
        """Text that changes when a file comes, goes or changes, and not when they all move."""
        files = [each for path in self.paths for each in _versioned_files(path)]
        facts = [(_telling_name(file), places.version(file)) for file in files]
        return hashlib.blake2b(json.dumps(facts).encode(), digest_size=16).hexdigest()


def is_dated(report: Report) -> bool:
    return any(map(_DATE.search, report.events.files))


def check_patterns(report: Report) -> None:
    start, patterns = report.privacy.start, report.events.files
    days = [start + timedelta(at) for at in range((report.privacy.end - start).days + 1)]
    for pattern in patterns:
        if re.search(r"\{.*\}", _DATE.sub("", pattern)):
            raise DpSketchError(
                f"events.files has braces that are not {{date}}: {pattern}. Write {{date}} for "
                "2026-01-31, or give its form, as in {date:%Y/%m/%d}."
            )
        if is_dated(report) and len({_filled(pattern, day) for day in days}) < len(days):
            raise DpSketchError(
                f"events.files gives two days the same path: {pattern}. Put the whole {{date}} in "
                "every path, or in none."
            )
    if report.events.wait_days and not is_dated(report):
        raise DpSketchError(
            "events.wait_days needs {date} in events.files. Add it, or leave it out."
        )


def find_sources(
    report: Report, through: date, stored: Collection[str], empty: Collection[date]
) -> list[Source]:
    """Those up to `through`, but for the `stored` ones whose files have since been removed."""
    if not is_dated(report):
        paths = _paths(report, None)
        if paths is None:
            raise DpSketchError(f"events.files: no file matches {_absent(report, None)}. Check it.")
        return [Source(None, paths)]
    sources, missing, start = _eve(report, stored), [], report.privacy.start
    for day in (start + timedelta(at) for at in range((through - start).days + 1)):
        paths = _paths(report, day, may_lack_some=day in empty)
        if paths is not None and (paths or str(day) not in stored):
            sources.append(Source(day, paths))
        elif str(day) not in stored:
            missing.append(day)
    if missing:
        raise _missing_error(report, missing)
    return sources


def _eve(report: Report, stored: Collection[str]) -> list[Source]:
    """The date before the first, if it has files.

    Where folders follow another zone than the report, they hold the first day's first hours.
    """
    day = date.fromordinal(max(report.privacy.start.toordinal() - 1, 1))
    paths = _paths(report, day, may_lack_some=str(day) not in stored)
    return [Source(day, paths)] if paths and day < report.privacy.start else []


def _missing_error(report: Report, missing: Sequence[date]) -> DpSketchError:
    first, *others = missing
    named = ", ".join(map(str, others[:_MISSING_DAYS_NAMED]))
    more = len(others) - _MISSING_DAYS_NAMED
    also = f" Nor are there any for {named}{f' and {more:,} more' * (more > 0)}." * bool(others)
    return DpSketchError(
        f"there are no events for {first}: no file matches {_absent(report, first)}.{also} "
        "Nothing was released. Run this again when the files are there, or give "
        f"--empty-day {first} if that day really had no events."
    )


def _paths(report: Report, day: date | None, may_lack_some: bool = False) -> tuple[str, ...] | None:
    """None if one of the patterns has no file."""
    found = [_found(pattern) for pattern in _patterns(report, day)]
    if not all(found) and not may_lack_some:
        return None
    return tuple(dict.fromkeys(path for paths in found for path in paths))


def _found(pattern: str) -> list[str]:
    try:
        return find_event_files([pattern])
    except NoFilesError:
        return []


def _absent(report: Report, day: date | None) -> str:
    patterns = _patterns(report, day)
    return next((pattern for pattern in patterns if not _found(pattern)), patterns[0])


def _patterns(report: Report, day: date | None) -> list[str]:
    beside = glob.escape(os.path.dirname(report.path))
    filled = (_filled(pattern, day) if day else pattern for pattern in report.events.files)
    return [
        each if places.is_remote(each) else os.path.join(beside, os.path.expanduser(each))
        for each in filled
    ]


def _filled(pattern: str, day: date) -> str:
    return _DATE.sub(lambda match: day.strftime(match[1] or _ISO), pattern)


def _telling_name(path: str) -> str:
    """With the folders named as column=value, which give its rows a column."""
    *folders, name = path.replace(os.sep, "/").split("/")
    return "/".join([*(folder for folder in folders if "=" in folder), name])


def _versioned_files(path: str) -> list[str]:
    if places.is_file(path) or not is_delta_table(path):
        return [path]
    return places.files_under(f"{path.rstrip('/')}/_delta_log")
