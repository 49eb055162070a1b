"""A journal as the rows of one SQLite file."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from dpsketch_beam.accounts.entry_format import damaged, head_length
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places
from dpsketch_beam.storage.store import Store

FILE_VERSION = 3
_APPLICATION_ID = 0x4450534B  # These bytes spell "DPSK".
_LOCK_WAIT_SECONDS = 120
_SCHEMA = (
    "CREATE TABLE entries (number INTEGER PRIMARY KEY, head BLOB NOT NULL, parts BLOB NOT NULL)",
    # A second count shows when the last rows, or all of them, have been lost.
    "CREATE TABLE written (entries INTEGER NOT NULL)",
)
# Closing any descriptor of a file drops all of the process's locks on it, so no thread may open a
# new file until the thread that made it has closed it.
_making_a_file = threading.Lock()

OlderReader = Callable[[sqlite3.Connection, int], list[bytes]]
"""Turns a file of the given older version into entries, the same ones each time."""


class SqliteHome:
    """An older file is left as it is by reading, and is migrated with its first new entry."""

    def __init__(self, path: str, read_older: OlderReader | None = None) -> None:
        self._path, self._read_older = os.path.abspath(path), read_older
        self._older: list[bytes] = []

    def count(self) -> int:
        if not self._exists():
            return 0
        with self._transaction() as connection:
            return self._count(connection)

    def heads(self, after: int) -> list[bytes]:
        if not self._exists():
            return []
        with self._transaction() as connection:
            count = self._count(connection)
            if _version(connection) < FILE_VERSION:
                return self._older[after:]
            query = "SELECT CAST(head AS BLOB) FROM entries WHERE number > ? ORDER BY number"
            heads = [head or b"" for (head,) in connection.execute(query, [after])]
        if after + len(heads) != count:
            raise damaged(self._path, "an entry is missing")
        return heads

    def read(self, number: int) -> bytes | None:
        if not self._exists():
            return None
        with self._transaction() as connection:
            if _version(connection) < FILE_VERSION:
                is_there = 0 < number <= (len(self._older) or self._count(connection))
                return self._older[number - 1] if is_there else None
            query = "SELECT CAST(head AS BLOB), CAST(parts AS BLOB) FROM entries WHERE number = ?"
            found = connection.execute(query, [number]).fetchone()
        return b"".join(each or b"" for each in found) if found else None

    def prepare(self) -> None:
        self._make_file()
        with self._transaction(writes=True) as connection:
            # SQLite finds out that it cannot write only once something has changed.
            connection.execute(f"PRAGMA user_version = {_version(connection)}")

    def create(self, number: int, data: bytes) -> bool:
        self._make_file()
        with self._transaction(writes=True) as connection:
            count = self._count(connection)
            if number <= count:
                return False
            if number > count + 1:
                raise damaged(self._path, "an entry is missing")
            if _version(connection) < FILE_VERSION:
                self._migrate(connection)
            _insert(connection, number, data)
            connection.execute("COMMIT")
        return True

    def place(self, number: int) -> str:
        return f"entry {number} of {self._path}"

    def _exists(self) -> bool:
        places.refuse_broken_link(self._path)
        with _making_a_file:
            return os.path.lexists(self._path)

    def _make_file(self) -> None:
        """A new file appears with its tables, so an empty one can only be a damaged one."""
        if self._exists():
            return
        folder, name = os.path.split(self._path)
        with self._explaining(), contextlib.closing(sqlite3.connect(":memory:")) as new:
            os.stat(folder)  # A mistyped folder must not start a second ledger.
            _make_tables(new)
            new.commit()
            with _making_a_file, contextlib.suppress(FileExistsError):
                try:
                    Store(folder).create(name, new.serialize())
                except DpSketchError:
                    # Some disks have no hard links. There, a racer may be refused a half-made file.
                    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                    with open(os.open(self._path, flags, 0o600), "wb") as file:
                        file.write(new.serialize())

    def _count(self, connection: sqlite3.Connection) -> int:
        if (version := _version(connection)) < FILE_VERSION:
            if self._read_older is None:
                raise FormatError(f"{self._path} is a ledger, not a journal. Choose another file.")
            if connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise damaged(self._path, "SQLite finds its pages inconsistent")
            self._older = self._read_older(connection, version)
            return len(self._older)
        query = "SELECT count(*), coalesce(max(number), 0) FROM entries"
        count, last = connection.execute(query).fetchone()
        if count != last or connection.execute("SELECT * FROM written").fetchall() != [(count,)]:
            raise damaged(self._path, "an entry is missing")
        return int(count)

    def _migrate(self, connection: sqlite3.Connection) -> None:
        for table in ("releases", "id_spends", "limits"):
            connection.execute(f"DROP TABLE IF EXISTS {table}")
        _make_tables(connection)
        for number, data in enumerate(self._older, 1):
            _insert(connection, number, data)

    @contextlib.contextmanager
    def _transaction(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        """Whatever the block does not commit is rolled back."""
        with self._explaining():
            address = Path(self._path).as_uri() + "?mode=rw"
            connection = sqlite3.connect(
                address, _LOCK_WAIT_SECONDS, isolation_level=None, uri=True
            )
            with contextlib.closing(connection):
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                self._check_file(connection)
                yield connection

    def _check_file(self, connection: sqlite3.Connection) -> None:
        application, page_bytes = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "page_size")
        )
        size = os.path.getsize(self._path)
        if not size:
            raise FormatError(
                f"the ledger {self._path} is an empty file, so its limit and its spending may have "
                "been lost. Restore it from a copy. If it never held anything, delete it."
            )
        # SQLite refuses a file that lacks whole pages, but reads zeros for the rest of a cut one.
        if size % page_bytes:
            raise damaged(self._path, "it is cut short")
        if application != _APPLICATION_ID:
            raise FormatError(
                f"{self._path} is some other database, not a ledger. Choose another file."
            )
        if (version := _version(connection)) > FILE_VERSION:
            raise FormatError(
                f"the ledger {self._path} is of the newer version {version}. Upgrade dpsketch-beam."
            )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError:
            raise damaged(self._path, "its tables cannot be read") from None
        except (sqlite3.Error, OSError, OverflowError) as error:
            if getattr(error, "sqlite_errorname", "").startswith("SQLITE_CORRUPT"):
                raise damaged(self._path, "it is cut short or corrupt") from None
            reason = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise DpSketchError(
                f"cannot use the ledger {self._path}: {reason}. Nothing was released. "
                "Mend that, and try again."
            ) from None


def _version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _make_tables(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {FILE_VERSION}")
    for table in _SCHEMA:
        connection.execute(table)
    connection.execute("INSERT INTO written VALUES (0)")


def _insert(connection: sqlite3.Connection, number: int, data: bytes) -> None:
    view, split = memoryview(data), head_length(data)
    connection.execute("INSERT INTO entries VALUES (?, ?, ?)", [number, view[:split], view[split:]])
    connection.execute("UPDATE written SET entries = ?", [number])
