"""One ledger's SQLite file."""

import contextlib
import dataclasses
import json
import os
import sqlite3
from collections.abc import Iterator

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.periods import Window

LEDGER_VERSION = 1
_APPLICATION_ID = 0x4450534B  # "DPSK"
_LOCK_WAIT_SECONDS = 120
_SCHEMA = """
CREATE TABLE releases (
    number INTEGER PRIMARY KEY,
    made_at TEXT NOT NULL,      -- ISO 8601, UTC
    request TEXT NOT NULL,      -- JSON; equal text is the same request
    epsilon REAL NOT NULL,
    delta REAL NOT NULL,
    keys TEXT,                  -- a JSON list, or NULL for all keys
    key_column TEXT NOT NULL,
    span_start INTEGER,         -- microseconds since 1970, or NULL for all time
    span_end INTEGER,
    clock TEXT NOT NULL,
    secret_key TEXT UNIQUE,     -- the fingerprint of a key that has had its one release
    result BLOB NOT NULL
)"""
_FIELDS = (
    "made_at, request, epsilon, delta, keys, key_column, span_start, span_end, clock, secret_key"
)


@dataclasses.dataclass(frozen=True)
class LedgerEntry:
    """One release. `request` is JSON that says what was asked for."""

    made_at: str
    request: str
    epsilon: float
    delta: float
    coverage: Coverage
    secret_key: str | None = None


class LedgerFile:
    """Usable only inside `locked_ledger`."""

    def __init__(self, path: str, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection

    def entries(self) -> list[LedgerEntry]:
        rows = self._connection.execute(f"SELECT {_FIELDS} FROM releases ORDER BY number")
        entries = []
        for made_at, request, epsilon, delta, keys, column, start, end, clock, secret_key in rows:
            span = None if start is None else Window(start, end)
            coverage = Coverage(keys and tuple(json.loads(keys)), span, column, clock)
            entries.append(LedgerEntry(made_at, request, epsilon, delta, coverage, secret_key))
        return entries

    def latest(self, request: str) -> tuple[str, bytes] | None:
        """(When it was made, its result)."""
        query = "SELECT made_at, result FROM releases WHERE request = ? ORDER BY number DESC"
        found: tuple[str, bytes] | None = self._connection.execute(query, [request]).fetchone()
        return found

    def append(self, entry: LedgerEntry, result: bytes) -> None:
        keys, span, column, clock = dataclasses.astuple(entry.coverage)
        values = [entry.made_at, entry.request, entry.epsilon, entry.delta]
        values += [keys and json.dumps(keys), column, *(span or (None, None))]
        values += [clock, entry.secret_key]
        marks = ", ".join("?" * (len(values) + 1))
        self._connection.execute(
            f"INSERT INTO releases ({_FIELDS}, result) VALUES ({marks})", [*values, result]
        )


@contextlib.contextmanager
def locked_ledger(path: str) -> Iterator[LedgerFile]:
    """No other process can change it until the block ends, and then all changes are on disk."""
    try:
        if not os.path.exists(path):
            os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o600))
        connection = sqlite3.connect(path, _LOCK_WAIT_SECONDS, isolation_level=None)
        with contextlib.closing(connection):
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("BEGIN IMMEDIATE")
            _prepare(connection, path)
            yield LedgerFile(path, connection)
            connection.execute("COMMIT")
    except (sqlite3.Error, OSError, OverflowError, json.JSONDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DpSketchError(
            f"cannot use the ledger {path}: {reason}. Nothing was released. "
            "Mend that, or choose another with --ledger."
        ) from None


def _prepare(connection: sqlite3.Connection, path: str) -> None:
    application, version, tables = (
        connection.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if not application and not tables:
        connection.execute(_SCHEMA)
        connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {LEDGER_VERSION}")
    elif application != _APPLICATION_ID:
        raise FormatError(f"{path} is some other database, not a ledger. Choose another file.")
    elif version > LEDGER_VERSION:
        raise FormatError(
            f"the ledger {path} is of the newer version {version}. Upgrade dpsketch-beam."
        )
