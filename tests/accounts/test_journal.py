import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from dpsketch_beam.accounts.journal import Draft, Journal
from dpsketch_beam.accounts.sqlite_home import SqliteHome
from dpsketch_beam.errors import FormatError
from dpsketch_beam.storage.store import Store


@pytest.fixture(params=["folder", "sqlite", "s3"])
def reopen(request, tmp_path):
    if request.param == "sqlite":
        return lambda: Journal(SqliteHome(str(tmp_path / "journal")))
    root = request.getfixturevalue("s3_bucket").url if request.param == "s3" else str(tmp_path)
    return lambda: Journal.in_store(Store(root).within("journal"))


def filled(journal, count=3):
    last = None
    for number in range(count):
        last = journal.append(last, Draft({"n": number}, {"rows": os.urandom(8), "none": b""}))
    return journal


def test_entries_come_back_as_they_were_appended(reopen):
    journal = reopen()
    assert journal.last() is None
    first = journal.append(None, Draft({"keys": ("a", "é")}, {"rows": b"\0\1"}))
    second = journal.append(first, Draft({"secret": 12345}))
    assert (first.number, first.fields, first.parts) == (1, {"keys": ["a", "é"]}, {"rows": b"\0\1"})
    assert reopen().entries() == [first, second]
    assert reopen().last() == journal.last() == second
    assert "secret" not in repr(second)


def test_a_number_is_taken_once_even_by_an_equal_draft(reopen):
    first = reopen().append(None, Draft({}))
    assert reopen().append(None, Draft({})) is None
    assert reopen().entries() == [first]


def test_the_loser_of_a_race_returns_the_winners_value(reopen):
    def draw(last):
        reopen().append(last, Draft({"value": 0}))
        return Draft({"value": 1})

    assert reopen().recall_or_draw(lambda last: last and last.fields["value"], draw) == 0
    assert len(reopen().entries()) == 1


@pytest.mark.parametrize("reopen", ["folder", "sqlite"], indirect=True)
def test_racing_writers_get_one_value(reopen):
    def ask(_):
        return reopen().recall_or_draw(
            lambda last: last and last.parts["value"],
            lambda _: Draft({}, {"value": os.urandom(16)}),
        )

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(ask, range(16)))) == 1


def test_every_flipped_bit_and_every_cut_names_the_file(tmp_path):
    journal, file = filled(Journal.in_store(Store(str(tmp_path))), 1), tmp_path / "00000001.entry"
    whole = file.read_bytes()
    for at in range(len(whole)):
        for bad in (whole[:at], whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]):
            file.write_bytes(bad)
            with pytest.raises(FormatError, match=r"00000001\.entry is damaged"):
                journal.last()


def test_a_gap_is_refused(tmp_path):
    filled(Journal.in_store(Store(str(tmp_path))))
    (tmp_path / "00000002.entry").unlink()
    with pytest.raises(FormatError, match=r"00000002\.entry is damaged: it is missing"):
        Journal.in_store(Store(str(tmp_path))).last()


def test_an_entry_of_another_journal_is_refused(tmp_path):
    ours, _ = (filled(Journal.in_store(Store(str(tmp_path / name)))) for name in "ab")
    os.replace(tmp_path / "b/00000002.entry", tmp_path / "a/00000002.entry")
    with pytest.raises(FormatError, match="after another entry"):
        ours.entries()
