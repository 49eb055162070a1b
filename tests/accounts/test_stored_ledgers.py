"""Ledgers that users have stored open whole, and older files migrate."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import dpsketch_beam as dps
from dpsketch_beam.accounts import sqlite_home
from dpsketch_beam.accounts.ledger_book import LedgerBook

FIXTURES = Path(__file__).parents[1] / "fixtures"
SKETCH = dps.KorSketch(64)


@pytest.mark.parametrize(
    ("name", "value"), [("ledger.sqlite", 109.92903573984121), ("entries", 101.6386394743891)]
)
def test_version_3_keeps_its_limit_its_spending_and_its_answers(tmp_path, name, value):
    stored = FIXTURES / "ledger-v3" / name
    if stored.is_dir():
        ledger = dps.Ledger(shutil.copytree(stored, tmp_path / ".dpsketch-ledger"))
    else:
        ledger = dps.Ledger(shutil.copy(stored, tmp_path))
    when = {"start": "2013-01-01", "end": "2013-02-01"}
    assert ledger.private_estimate(SKETCH, 0.2, name="estimate", key="大阪", **when).value == value
    assert (ledger.limit, ledger.spent("大阪"), ledger.spent("other")) == ((2, 1e-6), 1.2, 1)
    with pytest.raises(dps.PrivacyError, match="adding up Renyi"):
        ledger.private_estimate(SKETCH, 1, name="another")


def contents(path):
    book = LedgerBook(path)
    return book.rule, [(entry, book.result_of(entry)) for entry in book.entries]


@pytest.mark.parametrize("name", ["v1/ledger.sqlite", "v1/commands.sqlite", "v2/ledger.sqlite"])
def test_a_migration_is_whole_or_does_not_happen(tmp_path, monkeypatch, name):
    path = str(shutil.copy(FIXTURES / name, tmp_path))
    rule, releases = contents(path)
    with monkeypatch.context() as broken:
        broken.setattr(sqlite_home, "_insert", lambda file, *_: file.execute("disk full"))
        with pytest.raises(dps.DpSketchError, match="cannot use the ledger"):
            dps.Ledger(path).private_estimate(SKETCH, 0.01, name="new")
    assert Path(path).read_bytes() == (FIXTURES / name).read_bytes()

    dps.Ledger(path).private_estimate(SKETCH, 0.01, name="new")
    rule_after, releases_after = contents(path)
    assert (rule_after, releases_after[:-1]) == (rule, releases)
    with closing(sqlite3.connect(path)) as file:
        # Programs that read version 2 refuse any higher number.
        assert file.execute("PRAGMA user_version").fetchone() == (3,)


def test_a_release_that_an_older_program_adds_during_a_draw_is_kept(tmp_path, monkeypatch):
    path = shutil.copy(FIXTURES / "v1/ledger.sqlite", tmp_path)
    ledger, estimate = dps.Ledger(path), dps.KorSketch.private_estimate
    before = ledger.spent()

    def racing(sketch, epsilon):
        with closing(sqlite3.connect(path, isolation_level=None)) as file:
            file.execute(
                "INSERT INTO releases (made_at, request, epsilon, delta, key_column, clock, result)"
                " VALUES ('2026', '{}', 5, 0, '', '', x'')"
            )
        return estimate(sketch, epsilon)

    monkeypatch.setattr(dps.KorSketch, "private_estimate", racing)
    ledger.private_estimate(SKETCH, 1, name="new")
    assert ledger.spent() == before + 6
