"""Where a report stands: the last entry of its journal, checked against the report file."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from dpsketch_beam.accounts.journal import Draft, Entry
from dpsketch_beam.errors import FormatError
from dpsketch_beam.reports.folder import FOLDER_VERSION, Folder
from dpsketch_beam.reports.index import Index
from dpsketch_beam.reports.publishing import ROWS
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.rows import packed_rows
from dpsketch_beam.reports.schedule import Schedule
from dpsketch_beam.reports.settings import check_meaning, settings_of
from dpsketch_beam.reports.state import State, StoredFile, packed, unpacked
from dpsketch_beam.reports.version_1 import Migrated, read_version_1
from dpsketch_beam.storage.result_columns import joined_tables

_STATE = "state"


def state_of(entry: Entry) -> State:
    if entry.fields.get("version") != FOLDER_VERSION:
        raise FormatError("the report's folder is of a newer version. Upgrade dpsketch-beam.")
    return unpacked(entry.parts[_STATE], State)


@dataclasses.dataclass
class Standing:
    """A run changes `state` and `index`, and then drafts the next entry from them."""

    report: Report
    folder: Folder
    last: Entry | None
    state: State
    index: Index
    migrated: Migrated | None = None
    """This is set if the folder has no journal yet."""

    @classmethod
    def read(cls, report: Report, folder: Folder, last: Entry | None) -> "Standing":
        """Changes no file."""
        if last is None:
            folder.check_own()
            found = read_version_1(report, folder)
            return cls(report, folder, None, found.state, found.index, found)
        state = state_of(last)
        if state.term is None and state.settings != settings_of(report):
            # Until a row is released anything may change, and the days are sketched anew.
            state = State(settings_of(report), state.name, state.secret)
        check_meaning(report, state)
        index = unpacked(folder.get(state.index), Index) if state.index else Index()
        return cls(report, folder, last, state, index)

    @property
    def number(self) -> int:
        """The next entry has this number."""
        return self.last.number + 1 if self.last else 1

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.report, self.state, self.index)

    def copy_of_schedule(self) -> Schedule:
        """Edits can be tried on this one."""
        return Schedule(self.report, unpacked(packed(self.state), State), self.index)

    def draft(self, rows: list[Any], step: str) -> Draft:
        """Stores the index, which the entry names."""
        state, parts = self.state, {}
        state.index = self.folder.put("index/", ".bin", packed(self.index), self.number)
        if any(map(len, rows)):
            state.releases.append(self.number)
            parts[ROWS] = packed_rows(joined_tables(each for each in rows if len(each)))
        fields = {"version": FOLDER_VERSION, "report": state.name, "step": step}
        fields["through"] = state.through and str(state.through)
        return Draft(fields, {_STATE: packed(state), **parts})

    def files(self) -> Iterator[StoredFile]:
        """Lists every stored file that later draws may depend on."""
        yield from self.index.files()
        yield from filter(None, [self.state.index])
        for seen in self.state.seen.values():
            yield from (*seen.older, *seen.cohorts.values())
