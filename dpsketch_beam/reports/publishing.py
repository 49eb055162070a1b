"""The public files. They come from the journal alone, so making them again shows nothing new."""

import hashlib
import json
import os
from datetime import date, datetime
from typing import Any

from dpsketch_beam.accounts.journal import Entry
from dpsketch_beam.dashboard.page import page_of_table
from dpsketch_beam.metrics.timeline import DAY
from dpsketch_beam.reports.folder import DASHBOARD, RESULTS, Folder
from dpsketch_beam.reports.report_file import Report
from dpsketch_beam.reports.rows import labelled, packed_rows, rows_after, unpacked_rows
from dpsketch_beam.reports.state import State
from dpsketch_beam.storage import places
from dpsketch_beam.storage.result_columns import joined_tables, table_json_chunks
from dpsketch_beam.storage.result_files import write_parquet

ROWS = "rows"
"""An entry's part of this name holds the rows that it released."""
DAYS_SHOWN = 400
_TAIL_BYTES = 2**16
_DIGEST_BYTES = 32


def publish(report: Report, folder: Folder, entry: Entry, state: State) -> None:
    assert state.through is not None
    present = set(folder.public.names("rows/"))
    for number in state.releases:
        if (name := f"rows/{number:08}.parquet") not in present:
            with folder.public.replacing(name) as file:
                write_parquet(file, labelled(_rows_of(folder, entry, number), report))
    rows = labelled(_shown_rows(report, folder, entry, state), report)
    with folder.public.replacing(RESULTS) as file:
        file.writelines(table_json_chunks(rows))
    notice = end_notice(report, state)
    with folder.public.replacing(DASHBOARD) as file:
        file.write(page_of_table(rows, [notice] if notice else []))


def end_notice(report: Report, state: State) -> str | None:
    end = report.privacy.end
    if end is None or state.through is None or state.through + DAY < end:
        return None
    return f"This report has ended. Its last day was {end - DAY}, and it will get no more rows."


def last_day_shown(folder: Folder) -> date | None:
    try:
        if not folder.public.exists(RESULTS):
            return None
        with places.open_file(folder.public.path(RESULTS)) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            end = json.loads(file.read().splitlines()[-1])["window_end"]
        return datetime.fromisoformat(end).date() - DAY
    except (OSError, ValueError, LookupError, TypeError):  # It will be written anew.
        return None


def last_entry_shown(folder: Folder) -> int:
    stems = (name.removeprefix("rows/").partition(".")[0] for name in folder.public.names("rows/"))
    return max((int(stem) for stem in stems if len(stem) == 8 and stem.isdecimal()), default=0)


def _shown_rows(report: Report, folder: Folder, entry: Entry, state: State) -> Any:
    """A copy of the rows that were last shown spares a run the reading of every entry."""
    assert state.through is not None
    first = state.through.toordinal() + 1 - DAYS_SHOWN if report.privacy.renew else 0
    stem = "recent/last-days-" if first else "recent/all-"
    copies, tables, done = folder.raw.names("recent/"), [], 0
    for number in reversed(state.releases):
        if f"{stem}{number:08}" in copies and (rows := _read_copy(folder, stem, number, state)):
            tables, done = [rows], number
            break
    tables += [_rows_of(folder, entry, number) for number in state.releases if number > done]
    rows = rows_after(joined_tables(tables), first)
    if state.releases and done < (last := state.releases[-1]):
        data = packed_rows(rows)
        with folder.raw.replacing(f"{stem}{last:08}", private=True) as file:
            file.writelines([_seal(state, last, data), data])
        for name in (each for each in copies if each[-8:] < f"{last:08}"):
            folder.raw.delete(name)
    return rows


def _read_copy(folder: Folder, stem: str, number: int, state: State) -> Any:
    """Returns None if the copy is damaged or gone. The journal then gives the rows."""
    stored = memoryview(folder.raw.read(f"{stem}{number:08}") or b"")
    seal, data = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return unpacked_rows(data) if seal == _seal(state, number, data) else None


def _seal(state: State, number: int, data: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(f"{state.name} {number} ".encode())
    digest.update(data)
    return digest.digest()


def _rows_of(folder: Folder, last: Entry, number: int) -> Any:
    entry = last if number == last.number else folder.journal.entry(number)
    return unpacked_rows(entry.parts[ROWS])
