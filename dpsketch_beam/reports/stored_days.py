"""The stored days of a report, and the index that says which version of each source they hold.

A source is sketched again, whole, when its files change. Its day files are written before the
index names them, so a run that is killed in between only does the same work again.
"""

import dataclasses
import functools
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from dpsketch_beam import events
from dpsketch_beam.errors import FormatError
from dpsketch_beam.events.declared import id_forms_of
from dpsketch_beam.reports.day_files import DaySketcher, read_day, suffix_of
from dpsketch_beam.reports.folder import Folder, read_json, sync_folders, write_json
from dpsketch_beam.reports.plans import Breakdown, ReportPlan
from dpsketch_beam.reports.settings import Settings
from dpsketch_beam.reports.sources import Source
from dpsketch_beam.tables.sampling import IdHash

# Rolling windows read each day many times when a run catches up on several nights.
_DAYS_IN_MEMORY = 64


@dataclasses.dataclass(frozen=True)
class Stored:
    version: str
    revision: int
    """Higher for what was sketched later."""
    days: dict[str, list[str]]
    """For each breakdown's name, the days that have a file."""
    is_quiet: bool = False
    """Whether its own date has a file only to show that the day is covered."""
    id_forms: Sequence[int] = ()


@dataclasses.dataclass(frozen=True)
class Sketched:
    """What reading a source found. It is exact, and so for the operator alone."""

    source: Source
    rows: int
    incomplete: int
    unlisted: int
    """Rows outside the report's days or a metric's keys; the most for any metric."""
    days: frozenset[date]
    """Those with an event that counts."""


class StoredDays:
    def __init__(self, plan: ReportPlan, folder: Folder, settings: Settings) -> None:
        self._plan, self._folder, self._settings = plan, folder, settings
        index = read_json(folder.sources)
        self.is_new = index is None or index["settings"] != settings
        if self.is_new:
            index = {"secret": secrets.token_hex(32), "sources": {}}
        # One secret for good: the keys that an id keeps must not depend on when a file changed.
        self._secret = bytes.fromhex(index["secret"])
        self.sources = {name: Stored(**each) for name, each in index["sources"].items()}
        self.sketches = functools.lru_cache(_DAYS_IN_MEMORY)(self._sketches)

    @property
    def revision(self) -> int:
        return max((each.revision for each in self.sources.values()), default=0)

    def holds(self, source: Source, version: str) -> bool:
        return source.name in self.sources and self.sources[source.name].version == version

    def clear(self) -> None:
        """Of what was sketched under other settings, before any release."""
        self._folder.sources.unlink(missing_ok=True)
        for folder in (self._folder.days, self._folder.seen):
            if folder.exists():
                shutil.rmtree(folder)

    def sketch(
        self,
        source: Source,
        version: str,
        parts: Sequence[events.EventSource],
        advance: Callable[[int], None],
    ) -> Sketched:
        plan, read, reading = self._plan, events.Tally(), self._plan.report.events
        sketchers = {
            each: DaySketcher(plan, each, IdHash(self._secret)) for each in plan.breakdowns
        }
        for part in parts:
            for batch in events.read_events(part, reading.columns, reading.reading, read):
                for sketcher in sketchers.values():
                    sketcher.add(batch)
            advance(part.size)

        before, found, written = self._paths(source.name), set(), {}
        for breakdown, sketcher in sketchers.items():
            found |= (days := sketcher.finish())
            days |= {day for day in plan.days.dates if day == source.day}
            for day in days:
                sketcher.write(day, self._path(breakdown, str(day), source.name))
            written[breakdown.name] = sorted(map(str, days))
            sync_folders(self._folder.days / breakdown.name, self._folder.days)
        self.sources[source.name] = Stored(
            version, self.revision + 1, written, source.day not in found, sorted(id_forms_of(parts))
        )
        self._save()
        for path in before - self._paths(source.name):
            path.unlink(missing_ok=True)
        unlisted = max(each.tally.dropped_unlisted for each in sketchers.values())
        incomplete = read.missing_ids + read.missing_times
        return Sketched(source, read.rows, incomplete, unlisted, frozenset(found))

    def days_with_events(self) -> set[date]:
        """Of the days that are kept. For the operator alone."""
        days = {
            day
            for name, stored in self.sources.items()
            for each in stored.days.values()
            for day in each
            if day != name or not stored.is_quiet
        }
        return set(map(date.fromisoformat, days))

    def changed_days(self, breakdown: Breakdown, after_revision: int) -> set[date]:
        later = (each for each in self.sources.values() if each.revision > after_revision)
        return {date.fromisoformat(day) for each in later for day in each.days[breakdown.name]}

    def prune(self, is_needed: Callable[[Breakdown, date], bool]) -> int:
        """Delete the days that are not needed. Gives the number of files."""
        for name, stored in self.sources.items():
            days = {
                each.name: [
                    day
                    for day in stored.days[each.name]
                    if is_needed(each, date.fromisoformat(day))
                ]
                for each in self._plan.breakdowns
            }
            self.sources[name] = dataclasses.replace(stored, days=days)
        self._save()
        kept = {path for name in self.sources for path in self._paths(name)}
        unneeded = set(self._folder.days.glob("*/*.from-*")) - kept
        return remove_files(unneeded)

    def _sketches(self, breakdown: Breakdown, day: date) -> list[tuple[Any, Any]]:
        """Shared between callers, who must not change them."""
        return read_day(self._plan.template, breakdown, list(self._files_of(breakdown, str(day))))

    def _files_of(self, breakdown: Breakdown, day: str) -> Iterator[Path]:
        for name, stored in self.sources.items():
            if day in stored.days[breakdown.name]:
                if not (path := self._path(breakdown, day, name)).exists():
                    raise FormatError(
                        f"{path} is missing, and a release needs it. Restore it, or touch the "
                        "event files that it came from, so that they are sketched again."
                    )
                yield path

    def _paths(self, source: str) -> set[Path]:
        stored = self.sources.get(source)
        return {
            self._path(breakdown, day, source)
            for breakdown in self._plan.breakdowns
            for day in (stored.days[breakdown.name] if stored else ())
        }

    def _path(self, breakdown: Breakdown, day: str, source: str) -> Path:
        return self._folder.days / breakdown.name / f"{day}.from-{source}{suffix_of(breakdown)}"

    def _save(self) -> None:
        sources = {name: vars(each) for name, each in self.sources.items()}
        index = {"settings": self._settings, "secret": self._secret.hex(), "sources": sources}
        write_json(self._folder.sources, index)


def remove_files(paths: Iterable[Path]) -> int:
    doomed = list(paths)
    for path in doomed:
        path.unlink()
    return len(doomed)
