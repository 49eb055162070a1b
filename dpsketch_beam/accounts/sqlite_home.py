"""A journal as the rows of one SQLite file."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator

from dpsketch_beam.accounts.entry_format import damaged
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage.store import Store

FILE_VERSION = 3
_APPLICATION_ID = 0x4450534B  # These bytes spell "DPSK".
_LOCK_WAIT_SECONDS = 120
_TABLE = "CREATE TABLE entries (number INTEGER PRIMARY KEY, entry BLOB NOT NULL)"


class SqliteHome:
    def __init__(self, path: str) -> None:
        self._path = path

    def count(self) -> int:
        if not os.path.lexists(self._path):
            return 0
        with self._connected() as connection:
            query = "SELECT count(*), coalesce(max(number), 0) FROM entries"
            count, last = connection.execute(query).fetchone()
        if count != last:
            raise damaged(self._path, "an entry is missing")
        return int(count)

    def read(self, number: int) -> bytes | None:
        with self._connected() as connection:
            query = "SELECT entry FROM entries WHERE number = ?"
            found = connection.execute(query, [number]).fetchone()
        return bytes(found[0]) if found else None

    def create(self, number: int, data: bytes) -> bool:
        if not os.path.lexists(self._path):
            with contextlib.closing(sqlite3.connect(":memory:")) as new:
                new.execute(_TABLE)
                new.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                new.execute(f"PRAGMA user_version = {FILE_VERSION}")
                folder, name = os.path.split(self._path)
                Store(folder).create(name, new.serialize())
        with self._connected() as connection:
            added = connection.execute(
                "INSERT OR IGNORE INTO entries VALUES (?, ?)", [number, data]
            )
            return added.rowcount == 1

    def place(self, number: int) -> str:
        return f"entry {number} of {self._path}"

    @contextlib.contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            connection = sqlite3.connect(self._path, _LOCK_WAIT_SECONDS, isolation_level=None)
            with contextlib.closing(connection):
                connection.execute("PRAGMA synchronous = EXTRA")
                if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                    raise FormatError(f"{self._path} is not a journal. Choose another file.")
                yield connection
        except sqlite3.Error as error:
            raise DpSketchError(f"cannot use {self._path}: {error}.") from None
