"""Ledger files of versions 1 and 2, which kept tables of their own, as a journal's entries."""

import dataclasses
import hashlib
import json
import sqlite3
from collections.abc import Iterator

from dpsketch_beam.accounts.entry_format import Draft, damaged, decode_head, encode
from dpsketch_beam.accounts.ledger_entry import LedgerEntry, limit_draft, release_draft
from dpsketch_beam.accounts.per_id import Limit, Rule
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.accounts.version_1 import spend_of_old_entry
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.budget import IdSpend

_RELEASES = """
SELECT number, made_at, request, epsilon, delta, keys, key_column, span_start, span_end, clock,
    secret_key, result
FROM releases ORDER BY number"""


def entries_of_old_file(path: str, connection: sqlite3.Connection, version: int) -> list[bytes]:
    """The limits come first, so an older program that adds a release renumbers nothing."""
    if version < 1:
        raise damaged(path, "it states no version")
    entries, last = [], None
    try:
        for made_at, draft in _drafts(connection, version):
            entries.append(encode(draft, last, made_at))
            last = decode_head(entries[-1], len(entries), path)
    except (TypeError, ValueError, AttributeError):
        raise damaged(path, "a row does not hold what a ledger writes") from None
    return entries


def _drafts(connection: sqlite3.Connection, version: int) -> Iterator[tuple[str, Draft]]:
    spends = {}
    if version > 1:
        query = "SELECT set_at, epsilon, delta FROM limits ORDER BY number"
        for set_at, epsilon, delta in connection.execute(query):
            yield set_at, limit_draft(Rule(Limit(float(epsilon), float(delta)), order=None))
        for number, *spend in connection.execute("SELECT * FROM id_spends"):
            spends[number] = IdSpend(*spend)
    for number, *asked, keys, column, start, end, clock, key, result in connection.execute(
        _RELEASES
    ):
        made_at, request, epsilon, delta = asked
        json.loads(request)  # Text that is not JSON is damage.
        span = None if start is None else Window(int(start), int(end))
        coverage = Coverage(keys and tuple(json.loads(keys)), span, column, clock)
        # The ledgers of several folders hold one draw with the same time, request and result.
        draw = hashlib.sha256((made_at + request).encode() + result).hexdigest()[:32]
        entry = LedgerEntry(made_at, request, epsilon, delta, coverage, key, draw=draw)
        spend = spends.get(number) if version > 1 else spend_of_old_entry(entry, result)
        yield made_at, release_draft(dataclasses.replace(entry, per_id=spend), result)
