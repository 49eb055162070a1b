"""Noticing a folder that was lost, moved or restored from an older backup.

A journal that has gone back in time would draw released rows again. It cannot know that of itself,
so a run also asks what lies outside it: the public files, and a note beside the report file.
"""

import contextlib
import dataclasses
import json
import os
from datetime import date
from pathlib import Path
from typing import Any

from dpsketch_beam.accounts.journal import Entry
from dpsketch_beam.errors import DpSketchError, PrivacyError
from dpsketch_beam.reports.folder import Folder
from dpsketch_beam.reports.publishing import last_day_shown, last_entry_shown
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.state import State
from dpsketch_beam.storage import places


@dataclasses.dataclass(frozen=True)
class Witnesses:
    """They are asked before the journal is read, or another run could seem to be ahead of it."""

    report: Report
    folder: Folder
    note: dict[str, Any]
    day_shown: date | None
    entry_shown: int

    @classmethod
    def asked(cls, report: Report, folder: Folder) -> "Witnesses":
        note = _read_note(report)
        return cls(report, folder, note, last_day_shown(folder), last_entry_shown(folder))

    def check(self, last: Entry | None, state: State) -> None:
        raw, number = self.folder.shown("raw"), last.number if last else 0
        if (self.day_shown or date.min) > (state.through or date.min) or self.entry_shown > number:
            raise PrivacyError(
                f"folder: rows have been published in {self.folder.shown('public')}, and the "
                f"journal in {raw} lacks some of them. Restore all of {raw} from the newest "
                "backup, since to release them again would spend more."
            )
        if not self.note:
            return
        if state.through is None or self.note.get("report", state.name) != state.name:
            raise self._elsewhere_error()
        noted, digest = self.note.get("entry", 0), self.note.get("digest")
        if noted > number or (noted and self._digest_of(last, noted) != digest):
            raise PrivacyError(
                f"folder: this report has released rows through {self.note.get('through')}, and "
                f"{raw} is an older copy, so some would be released again. Restore the newest. "
                f"Only if nobody saw the later rows, delete {_note_path(self.report)} to go on."
            )

    def _digest_of(self, last: Entry | None, number: int) -> str:
        return (
            last if last and last.number == number else self.folder.journal.entry(number)
        ).digest

    def _elsewhere_error(self) -> PrivacyError:
        noted, path = self.note["folder"], _note_path(self.report)
        earlier = noted if places.is_remote(noted) else str(self.report.path.parent / noted)
        has_moved = places.canonical(earlier) != places.canonical(self.folder.root)
        if has_moved and (places.is_remote(noted) or os.path.isdir(f"{earlier}/raw")):
            return PrivacyError(
                f"folder has changed, and the rows released in {earlier} would be released again. "
                "Put it back, or move that folder to the new place. For another report, which "
                "spends a budget of its own on the same people, copy the report file to a new name."
            )
        return PrivacyError(
            f"folder: this report has released rows, and their journal in {earlier} is gone, so "
            "they would be released again. Restore it from a backup. Only if nobody saw those "
            f"rows, or the events were made up, delete {path} to start anew."
        )


def leave_note(report: Report, entry: Entry, state: State) -> None:
    # The report file may be in a place that a run cannot write to.
    with contextlib.suppress(DpSketchError, OSError, ValueError):
        folder = report.folder
        if not places.is_remote(folder):
            folder = os.path.relpath(os.path.realpath(folder), report.path.parent.resolve())
        note = {"version": 2, "folder": folder, "report": state.name, "through": str(state.through)}
        note |= {"entry": entry.number, "digest": entry.digest}
        earlier = _read_note(report)
        if note != earlier and entry.number >= earlier.get("entry", 0):
            with places.whole_file(_note_path(report), private=True) as file:
                file.write(json.dumps(note).encode())


def _read_note(report: Report) -> dict[str, Any]:
    path = _note_path(report)
    try:
        note = json.loads(path.read_bytes())
        if isinstance(note["folder"], str) and isinstance(note.get("entry", 0), int):
            return dict(note)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, LookupError, TypeError):
        pass
    raise DpSketchError(f"{path} is damaged. If folder is as it was, delete that file.")


def _note_path(report: Report) -> Path:
    return report.path.with_name(f".{report.path.name}.folder")
