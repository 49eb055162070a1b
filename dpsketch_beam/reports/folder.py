"""A report's folder, on a disk or in a bucket: where each thing is kept, and how runs share it.

No lock is relied on. A run writes its files under names that hold the number of the entry which it
hopes to append, and they count only once that entry names them by their digest.
"""

import contextlib
import hashlib
import json
import os
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from dpsketch_beam.accounts.journal import Journal
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.reports.state import StoredFile
from dpsketch_beam.storage.store import Store

FOLDER_VERSION = 2
RESULTS, DASHBOARD = "results.jsonl", "dashboard.html"
_MARK = json.dumps({"version": FOLDER_VERSION}).encode()
_LOCK, _LOCK_TRY_SECONDS = "lock", 0.5
_SWEPT = ("days/", "seen/", "index/")
_NUMBERED = re.compile(r".*[./](\d+)-[0-9a-f]{16}\.\w+")
_OF_VERSION_1 = re.compile(
    r"days/[^/]+/[\d-]+\.from-[\w-]+\.(sketch|ids)|seen/metric-\d+/\d+\.sketch"
)


class Folder:
    """Only `public` may be shown. All of `raw` is as sensitive as the events."""

    def __init__(self, root: str) -> None:
        self.root = root.rstrip("/") or root
        self.raw, self.public = Store(root).within("raw"), Store(root).within("public")
        self.journal = Journal.in_store(self.raw.within("journal"))

    def shown(self, name: str) -> str:
        """Gives a file's path as the report file spells the folder."""
        return f"{self.root}/{name}"

    def has_entry(self, number: int) -> bool:
        return self.raw.exists(f"journal/{number:08}.entry")

    def check_own(self) -> None:
        """A run deletes files in `raw`, so nobody else's may be there."""
        signs = (_LOCK, "sources.json", "releases/00001.json")
        if not any(map(self.raw.exists, signs)) and self.raw.names():
            raise DpSketchError(
                f"folder: {self.shown('raw')} holds files that are not a report's. Give the report "
                "a folder of its own."
            )

    def mark(self, releases: int) -> bool:
        """Makes version 0.2.0 refuse the folder, by taking the name of its next release.

        Returns False if that version has just taken the name itself.
        """
        name = f"releases/{releases + 1:05}.json"
        return self.raw.create(name, _MARK) or self.raw.read(name) == _MARK

    def put(self, stem: str, suffix: str, data: bytes, entry: int) -> StoredFile:
        digest = hashlib.sha256(data).hexdigest()
        file = StoredFile(f"{stem}{entry}-{digest[:16]}{suffix}", digest)
        if not self.raw.create(file.name, data) and self.raw.read(file.name) != data:
            with self.raw.replacing(file.name, private=True) as damaged:
                damaged.write(data)
        return file

    def get(self, file: StoredFile, mend: str = "Restore it from a backup.") -> bytes:
        data = self.raw.read(file.name)
        if data is None or hashlib.sha256(data).hexdigest() != file.digest:
            fault = "is missing" if data is None else "is damaged, or is another copy"
            raise FormatError(
                f"{self.shown(f'raw/{file.name}')} {fault}, and a release needs it. {mend}"
            )
        return data

    def sweep(self, kept: Iterable[StoredFile], entry: int) -> int:
        """Deletes what this entry does not name and no later one can, and counts the days."""
        names, days = {each.name for each in kept}, 0
        for name in (each for prefix in _SWEPT for each in self.raw.names(prefix)):
            numbered = _NUMBERED.fullmatch(name)
            is_past = int(numbered[1]) <= entry if numbered else _OF_VERSION_1.fullmatch(name)
            if is_past and name not in names:
                self.raw.delete(name)
                days += name.startswith("days/")
        return days

    def name_ledger(self, ledger: str | None) -> None:
        """Releases from the stored days find the report's ledger through this file."""
        note = ledger and json.dumps({"version": 1, "ledger": ledger}).encode()
        if self.raw.read("ledger.json") == note:
            return
        if not note:
            self.raw.delete("ledger.json")
            return
        with self.raw.replacing("ledger.json", private=True) as file:
            file.write(note)

    @property
    def is_begun(self) -> bool:
        return self.raw.is_remote or self.raw.exists(_LOCK)

    @contextlib.contextmanager
    def taking_turns(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """On a disk a second run waits, which saves its work and lets leftovers be cleared away."""
        if self.raw.is_remote:
            yield
            return
        try:
            os.makedirs(self.root, exist_ok=True)
            Path(self.raw.root).mkdir(mode=0o700, exist_ok=True)
            lock = sqlite3.connect(self.raw.path(_LOCK), _LOCK_TRY_SECONDS, isolation_level=None)
        except (OSError, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or error
            raise DpSketchError(f"folder: cannot write to {self.shown('raw')}: {reason}.") from None
        with contextlib.closing(lock):
            if (is_held := _try_lock(lock)) is False:
                on_wait()
                while (is_held := _try_lock(lock)) is False:
                    pass
            if is_held:
                self._remove_unfinished()
            yield

    def _remove_unfinished(self) -> None:
        raw, public = Path(self.raw.root), Path(self.public.root)
        own = [raw / each for each in ("", "journal", "recent", "index", "seen", "releases")]
        for folder in (public, public / "rows", *own, *raw.glob("days/*/")):
            for path in folder.glob(".dpsketch-*.part"):
                path.unlink(missing_ok=True)


def _try_lock(lock: sqlite3.Connection) -> bool | None:
    """SQLite's lock ends with its process. Returns None on a disk that has no locks."""
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        return False if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else None
    return True
