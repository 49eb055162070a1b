"""One ledger's SQLite file."""

import contextlib
import dataclasses
import json
import os
import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.ledger.entry import LedgerEntry, is_same_request
from dpsketch_beam.ledger.per_id import Limit
from dpsketch_beam.ledger.spending import Coverage
from dpsketch_beam.ledger.version_1 import spend_of_old_entry
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.budget import IdSpend

LEDGER_VERSION = 2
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
_ADDED_IN_VERSION_2 = (
    """
CREATE TABLE id_spends (
    number INTEGER PRIMARY KEY, -- of a release; one with no row here is unbounded
    id_epsilon REAL NOT NULL,
    id_delta REAL NOT NULL,
    rho REAL,                   -- NULL if only epsilon and delta are known
    threshold_delta REAL NOT NULL
)""",
    """
CREATE TABLE limits (
    number INTEGER PRIMARY KEY, -- the last row is in force
    set_at TEXT NOT NULL,
    epsilon REAL NOT NULL,
    delta REAL NOT NULL
)""",
)
_FIELDS = (
    "made_at, request, epsilon, delta, keys, key_column, span_start, span_end, clock, secret_key"
)


class Recorded(NamedTuple):
    made_at: str
    result: bytes


class LedgerFile:
    """Usable only inside `locked_ledger`."""

    def __init__(self, path: str, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection

    def entries(self) -> list[LedgerEntry]:
        return list(self._numbered().values())

    def answers(self, request: str) -> Iterator[Recorded]:
        """The latest first."""
        query = "SELECT number, request FROM releases ORDER BY number DESC"
        for number, asked in self._connection.execute(query).fetchall():
            if is_same_request(asked, request):
                yield self._recorded(number)

    def limit(self) -> Limit | None:
        query = "SELECT epsilon, delta FROM limits ORDER BY number DESC LIMIT 1"
        found = self._connection.execute(query).fetchone()
        return None if found is None else Limit(*found)

    def append(self, entry: LedgerEntry, result: bytes) -> None:
        keys, span, column, clock = dataclasses.astuple(entry.coverage)
        values = [entry.made_at, entry.request, entry.epsilon, entry.delta]
        values += [keys and json.dumps(keys), column, *(span or (None, None))]
        values += [clock, entry.secret_key]
        marks = ", ".join("?" * (len(values) + 1))
        added = self._connection.execute(
            f"INSERT INTO releases ({_FIELDS}, result) VALUES ({marks})", [*values, result]
        )
        self._add_spend(added.lastrowid, entry.per_id)

    def set_limit(self, limit: Limit, set_at: str) -> None:
        self._connection.execute("INSERT INTO limits VALUES (NULL, ?, ?, ?)", [set_at, *limit])

    def _numbered(self) -> dict[int, LedgerEntry]:
        spends = {
            number: IdSpend(*spend)
            for number, *spend in self._connection.execute("SELECT * FROM id_spends")
        }
        entries = {}
        query = f"SELECT number, {_FIELDS} FROM releases ORDER BY number"
        for number, *asked, keys, column, start, end, clock, key in self._connection.execute(query):
            made_at, request, epsilon, delta = asked
            span = None if start is None else Window(start, end)
            coverage = Coverage(keys and tuple(json.loads(keys)), span, column, clock)
            entries[number] = LedgerEntry(
                made_at, request, epsilon, delta, coverage, key, spends.get(number)
            )
        return entries

    def _recorded(self, number: int) -> Recorded:
        query = "SELECT made_at, result FROM releases WHERE number = ?"
        return Recorded(*self._connection.execute(query, [number]).fetchone())

    def _add_spend(self, number: int | None, spend: IdSpend | None) -> None:
        if spend is not None:
            values = [number, spend.epsilon, spend.delta, spend.rho, spend.threshold_delta]
            self._connection.execute("INSERT INTO id_spends VALUES (?, ?, ?, ?, ?)", values)

    def _upgrade_from_version_1(self) -> None:
        for table in _ADDED_IN_VERSION_2:
            self._connection.execute(table)
        for number, entry in self._numbered().items():
            self._add_spend(number, spend_of_old_entry(entry, self._recorded(number).result))
        self._connection.execute(f"PRAGMA user_version = {LEDGER_VERSION}")


@contextlib.contextmanager
def locked_ledger(path: str) -> Iterator[LedgerFile]:
    """No other process can change it until the block ends, and then all changes are on disk.

    A version 1 file is upgraded with its first change, and is left as it was by reading.
    """
    try:
        if not os.path.exists(path):
            os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o600))
        connection = sqlite3.connect(path, _LOCK_WAIT_SECONDS, isolation_level=None)
        with contextlib.closing(connection):
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("BEGIN IMMEDIATE")
            ledger, version = LedgerFile(path, connection), _prepared_version(connection, path)
            if version < LEDGER_VERSION:
                ledger._upgrade_from_version_1()
            changes = connection.total_changes
            yield ledger
            only_upgraded = version == 1 and connection.total_changes == changes
            connection.execute("ROLLBACK" if only_upgraded else "COMMIT")
    except (sqlite3.Error, OSError, OverflowError, json.JSONDecodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DpSketchError(
            f"cannot use the ledger {path}: {reason}. Nothing was released. "
            "Mend that, or choose another with --ledger."
        ) from None


def _prepared_version(connection: sqlite3.Connection, path: str) -> int:
    """0 for an empty file, which is given the tables of version 1."""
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
        return 0
    if application != _APPLICATION_ID:
        raise FormatError(f"{path} is some other database, not a ledger. Choose another file.")
    if version > LEDGER_VERSION:
        raise FormatError(
            f"the ledger {path} is of the newer version {version}. Upgrade dpsketch-beam."
        )
    return int(version)
