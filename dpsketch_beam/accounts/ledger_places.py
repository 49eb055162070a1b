"""Where ledgers lie: at a place that was named, beside sketch files, or where a report keeps one.

A ledger's path is that of an SQLite file, or of a folder of entries named `.dpsketch-ledger`.
"""

import json
import os
import re
from collections.abc import Iterable

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places
from dpsketch_beam.storage.store import Store

LEDGER_FILE = ".dpsketch-ledger.sqlite"
LEDGER_FOLDER = ".dpsketch-ledger"
_REPORT_NOTE = "ledger.json"
_REPORT_NOTE_VERSION = 1
_DAYS_OF_A_REPORT = re.compile(r"(?<=[/\\]raw)[/\\]days[/\\]")


def is_folder_of_entries(path: str) -> bool:
    return os.path.basename(path) == LEDGER_FOLDER


def ledger_path(given: places.Place) -> str:
    """A folder stands for the ledger in it, and every place in a bucket is a folder."""
    given = os.fspath(given)
    store = Store(given)
    if is_folder_of_entries(store.root):
        return store.root
    if store.is_remote:
        return store.path(LEDGER_FOLDER)
    if not (os.path.isdir(given) or given.endswith(os.sep)):
        return store.root
    # A folder that was copied from a bucket brings its ledger with it.
    found = [name for name in (LEDGER_FILE, LEDGER_FOLDER) if os.path.lexists(store.path(name))]
    if len(found) > 1:
        raise DpSketchError(
            f"{store.root} holds two ledgers, {LEDGER_FILE} and {LEDGER_FOLDER}. Name one of them "
            "with --ledger."
        )
    return store.path(found[0] if found else LEDGER_FILE)


def ledgers_beside(paths: Iterable[str]) -> list[str]:
    """Each folder has one, so that a later request for any of the files sees this one."""
    folders = {os.path.dirname(places.canonical(path)) for path in paths}
    return [ledger_path(os.path.join(folder, "")) for folder in sorted(folders)]


def report_ledgers(paths: Iterable[str]) -> list[str]:
    """Returns the ledgers of the reports whose stored days are among these files."""
    paths = list(paths)
    # A link may lead into a report's folder, or out of it to another disk.
    spellings = {*map(places.canonical, paths), *(Store(path).root for path in paths)}
    raw_folders = {
        path[: days.start()] for path in spellings for days in _DAYS_OF_A_REPORT.finditer(path)
    }
    named = (_ledger_of_report(Store(folder)) for folder in raw_folders)
    return sorted({ledger_path(ledger) for ledger in named if ledger})


def _ledger_of_report(raw: Store) -> str | None:
    data = raw.read(_REPORT_NOTE)
    if data is None:
        return None
    try:
        note = json.loads(data)
        is_newer, ledger = note["version"] > _REPORT_NOTE_VERSION, note.get("ledger")
    except (ValueError, KeyError, TypeError):
        is_newer, ledger = False, None
    if is_newer:
        raise FormatError(f"{raw.path(_REPORT_NOTE)} is of a newer version. Upgrade dpsketch-beam.")
    if not isinstance(ledger, str) or not (places.is_remote(ledger) or os.path.isabs(ledger)):
        raise FormatError(
            f"{raw.path(_REPORT_NOTE)} is damaged, so the report's ledger is unknown. Restore it "
            "from a copy."
        )
    return ledger
