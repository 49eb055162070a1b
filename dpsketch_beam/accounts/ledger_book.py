"""One ledger: its releases and its limit, as read from its journal in either home."""

import contextlib
import functools
import os

from dpsketch_beam.accounts import ledger_entry
from dpsketch_beam.accounts.entry_format import Draft, Head, damaged
from dpsketch_beam.accounts.journal import Home, Journal
from dpsketch_beam.accounts.ledger_entry import LedgerEntry
from dpsketch_beam.accounts.ledger_places import LEDGER_FILE, is_folder_of_entries
from dpsketch_beam.accounts.old_ledgers import entries_of_old_file
from dpsketch_beam.accounts.per_id import Limit, Rule
from dpsketch_beam.accounts.sqlite_home import SqliteHome
from dpsketch_beam.accounts.store_home import StoreHome
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places
from dpsketch_beam.storage.object_stores import AccessDeniedError
from dpsketch_beam.storage.store import Store


class LedgerBook:
    """Holds no lock. A write succeeds only if nothing was added since the book last read.

    Whatever was checked against `entries` and `rule` therefore still holds when a write succeeds.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.entries: list[LedgerEntry] = []
        self.rule: Rule | None = None
        self._home: Home = (
            StoreHome(Store(path), marks_entries=True)
            if is_folder_of_entries(path)
            else SqliteHome(path, functools.partial(entries_of_old_file, path))
        )
        self._journal = Journal(self._home)
        self._last: Head | None = None
        self._heads_by_draw: dict[str, Head] = {}
        self.read_on()
        if self._last is None and places.is_remote(path):
            _refuse_uploaded_file(os.path.dirname(path))

    @property
    def exists(self) -> bool:
        return self._last is not None or (
            not places.is_remote(self.path) and os.path.isfile(self.path)
        )

    @property
    def limit(self) -> Limit | None:
        return self.rule.limit if self.rule else None

    def read_on(self) -> None:
        """Takes in what other writers have added."""
        for head in self._journal.heads(self._last):
            self._take(head)

    def prepare(self) -> None:
        """Refuses a ledger that cannot be written, while nothing has been drawn for it."""
        self._home.prepare()

    def answers(self, request: str) -> list[LedgerEntry]:
        """Returns the releases for this request, oldest first."""
        return [
            each for each in self.entries if ledger_entry.is_same_request(each.request, request)
        ]

    def holds(self, entry: LedgerEntry) -> bool:
        return entry.draw in self._heads_by_draw

    def result_of(self, entry: LedgerEntry) -> bytes:
        head = self._heads_by_draw[entry.draw]
        stored = self._journal.entry(head.number)
        if stored.digest != head.digest:
            raise damaged(self._home.place(head.number), "it changed while it was being read")
        return stored.parts[ledger_entry.RESULT]

    def add_release(self, entry: LedgerEntry, result: bytes) -> bool:
        """Returns False if another writer came first. The book then holds what that one added."""
        return self._add(ledger_entry.release_draft(entry, result))

    def add_limit(self, rule: Rule) -> bool:
        """Returns False as `add_release` does."""
        return self._add(ledger_entry.limit_draft(rule))

    def _add(self, draft: Draft) -> bool:
        added = self._journal.append(self._last, draft)
        if added is None:
            self.read_on()
        else:
            self._take(added)
        return added is not None

    def _take(self, head: Head) -> None:
        kind = head.fields.get("kind")
        if kind == ledger_entry.RELEASE:
            self.entries.append(ledger_entry.release_from(head.fields))
            self._heads_by_draw[self.entries[-1].draw] = head
        elif kind == ledger_entry.LIMIT:
            self.rule = ledger_entry.rule_from(head.fields)
        else:
            raise FormatError(
                f"{self._home.place(head.number)} is not a release or a limit that this version "
                "knows. Upgrade dpsketch-beam, or check that this is a ledger."
            )
        self._last = head


def _refuse_uploaded_file(folder: str) -> None:
    """A new ledger beside an uploaded one would forget its limit and its spending."""
    for path in (folder, f"{folder}/{LEDGER_FILE}"):
        is_there = False
        # Rights that are limited to the ledger's own folder do not reach these two names.
        with contextlib.suppress(AccessDeniedError):
            is_there = places.is_file(path)
        if is_there:
            raise DpSketchError(
                f"{path} is a file, and a ledger in a bucket is a folder. If it is an SQLite "
                "ledger, keep it on a disk and name it with --ledger. If not, name a folder."
            )
