"""The folder that a pipeline names as `record`, which holds the one draw of each of its windows.

`grants/` is a journal with an entry for each range of time that a job has taken. The ranges never
overlap, and all have the same settings. `draws/RANGE/` holds the journals of what was drawn there.
"""

import bisect
import dataclasses
import json
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from dpsketch_beam.accounts.journal import Draft, Entry, Journal
from dpsketch_beam.errors import FormatError, PrivacyError
from dpsketch_beam.periods import Window, format_instant
from dpsketch_beam.storage.store import Store

ROWS, BOUNDS, WINDOWS = "rows", "bounds", "windows"
"""A batch draws its rows, and any bounds that are "auto". A stream draws its windows."""
_VERSION = 1
_MARK = "mark"


class Drawn(NamedTuple):
    data: bytes
    recorded_at: str | None
    """It is None if this call made the draw."""


@dataclasses.dataclass(frozen=True)
class Record:
    """A job sees the folder through this. A `span` of None stands for all time.

    `windows` runs from the first window's start to the last one's end, which may lie past `span`.
    """

    store: Store
    settings: Mapping[str, Any]
    span: Window | None
    windows: Window | None
    mark: bytes | None = None

    @classmethod
    def opened(
        cls, store: Store, settings: Mapping[str, Any], span: Window | None, windows: Window | None
    ) -> "Record":
        """A folder on a disk gets a mark, by which each worker can tell that it has that disk."""
        stated = json.loads(json.dumps(settings, default=str))
        if store.is_remote:
            return cls(store, stated, span, windows)
        store.create(_MARK, secrets.token_hex(16).encode())
        return cls(store, stated, span, windows, store.read(_MARK))

    def find_grant(self) -> Entry | None:
        """Refuses a folder whose draws have other settings, or cover part of this job's time."""
        return self._own_grant(self._grants().entries())

    def grant(self) -> Entry:
        """Takes this job's range of time, unless an earlier run has."""
        if self.mark is not None and self.store.read(_MARK) != self.mark:
            raise PrivacyError(
                f"this worker's {self.store.root} is not the folder that the job was built with, "
                "so each worker could draw its own noise. Keep the record in a bucket, or on a "
                "disk that the workers and the submitting machine share."
            )
        journal = self._grants()
        while not (own := self._own_grant(entries := journal.entries())):
            fields = {
                "version": _VERSION,
                "settings": self.settings,
                "span": self.span,
                "windows": self.windows,
            }
            last = entries[-1] if entries else None
            journal.append(last, Draft(fields | {"name": secrets.token_hex(16)}))
        return own

    def journal(self, drawing: str) -> Journal:
        span = f"{self.span.start}_{self.span.end}" if self.span else "all"
        return Journal.in_store(self.store.within(f"draws/{span}/{drawing}"))

    def once(self, drawing: str, draw: Callable[[], Iterable[bytes]]) -> list[Drawn]:
        """Returns the first result of `draw` that any process stored, even an empty one."""
        self.grant()
        journal = self.journal(drawing)
        if not (entry := journal.last()):
            parts = {str(place): data for place, data in enumerate(draw())}
            if journal.append(None, Draft({}, parts)):
                return [Drawn(data, None) for data in parts.values()]
            entry = journal.entry(1)
        return [Drawn(data, entry.made_at) for data in entry.parts.values()]

    def _grants(self) -> Journal:
        return Journal.in_store(self.store.within("grants"))

    def _own_grant(self, grants: Iterable[Entry]) -> Entry | None:
        for grant in grants:
            if grant.fields["version"] > _VERSION:
                raise FormatError(f"{self.store.root} is a newer record. Upgrade dpsketch-beam.")
            self._check_settings(grant.fields["settings"])
            span, windows = (_window(grant.fields[name]) for name in ("span", "windows"))
            if span == self.span:
                return grant
            if _overlap(windows, self.windows):
                raise PrivacyError(
                    f"the record {self.store.root} has the windows of {_span_text(windows)}, and "
                    f"this job's start and end give those of {_span_text(self.windows)}. Give the "
                    "same start and end to see the recorded values, or a range that shares no "
                    "window."
                )
        return None

    def _check_settings(self, recorded: Mapping[str, Any]) -> None:
        differing = [
            f"{name} ({recorded.get(name)} there, {self.settings.get(name)} here)"
            for name in {**recorded, **self.settings}
            if recorded.get(name) != self.settings.get(name)
        ]
        if differing:
            raise PrivacyError(
                f"the record {self.store.root} was drawn with other settings: "
                f"{'; '.join(differing)}. Keep the settings, or give another folder, which spends "
                "epsilon again."
            )


class ClosedTime:
    """Holds a stream's draws. Each entry closes all the time up to its `through`, for every key.

    A value belongs to the time at which its release closes, in microseconds. Time that an entry
    has closed with no value stays so, and nothing tells whether any event fell in it.
    """

    def __init__(self, record: Record) -> None:
        self._root, self._journal = record.store.root, record.journal(WINDOWS)

    def through(self) -> int | None:
        """Returns the last time that is closed."""
        last = self._journal.last()
        return _through(last) if last else None

    def is_open(self, time: int) -> bool:
        return (through := self.through()) is None or time > through

    def times_with_values(self) -> set[int]:
        return {_closes(name) for entry in self._journal.entries() for name in entry.parts}

    def close(
        self, after: int, through: int, proposed: Iterable[tuple[int, bytes]], run: str | None
    ) -> Iterator[tuple[int, Drawn]]:
        """Yields the values of the time between. Those proposed count only where it was open.

        With `run`, only the run that wrote the last entry may close more.
        """
        proposed = list(proposed)
        while after < through:
            last = self._journal.last()
            if last and _through(last) > after:
                for entry in self._entries_after(after, last.number):
                    yield from _values(entry, after, through, entry.made_at)
                    if (after := _through(entry)) >= through:
                        return
                continue
            if last and last.fields["run"] != run:
                raise begun_by_another_error(self._root)
            own = [(closes, data) for closes, data in proposed if closes > after]
            parts = {f"{closes} {place}": data for place, (closes, data) in enumerate(own)}
            if made := self._journal.append(last, Draft({"through": through, "run": run}, parts)):
                yield from _values(made, after, through, None)
                return

    def _entries_after(self, time: int, count: int) -> Iterator[Entry]:
        numbers, read = range(1, count + 1), self._journal.entry
        first = bisect.bisect_right(numbers, time, key=lambda number: _through(read(number)))
        return map(read, numbers[first:])


def begun_by_another_error(root: str) -> PrivacyError:
    return PrivacyError(
        f"another run began the series in {root}. A running total or a bound across windows "
        "depends on that run's state, so a new run would break the guarantee. Resume from that "
        "job's savepoint, or start a new series in another folder, which spends epsilon again."
    )


def _through(entry: Entry) -> int:
    return int(entry.fields["through"])


def _closes(name: str) -> int:
    return int(name.split()[0])


def _values(
    entry: Entry, after: int, through: int, recorded_at: str | None
) -> Iterator[tuple[int, Drawn]]:
    for name, data in entry.parts.items():
        if after < (closes := _closes(name)) <= through:
            yield closes, Drawn(data, recorded_at)


def _window(edges: list[int] | None) -> Window | None:
    return Window(*edges) if edges else None


def _overlap(first: Window | None, second: Window | None) -> bool:
    return not (first and second) or (first.start < second.end and second.start < first.end)


def _span_text(span: Window | None) -> str:
    return " to ".join(map(format_instant, span)) if span else "all time"
