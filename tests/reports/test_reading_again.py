"""A metric that is added later counts the events that older files hold of its days."""

import shutil

import pytest

import dpsketch_beam as dps
from dpsketch_beam.accounts.ledger_book import LedgerBook
from tests.reports.shop import HEAD, day, metric

pytestmark = pytest.mark.usefixtures("no_noise")
TEXT = HEAD.replace("delta =", "reserve = 0.6\ndelta =") + metric(
    "Daily", "active", "1d", by=["country"]
)


@pytest.fixture
def shop(new_shop):
    """The first date's files hold ten ids of the fifth day, which is the new metric's first."""
    made = new_shop("shop", TEXT)
    for at in range(5):
        made.write_day(at, [(at, "NO", "web", at)])
    made.write_day(0, [(id, "NO", "web", 4) for id in range(10, 20)], "ahead.csv")
    made.night(3).file.write_text(TEXT + metric("All", "active", "1d"))
    return made


def test_events_that_are_dated_ahead_are_read_again(shop):
    assert shop.night(4).counts("All") == shop.counts("Daily", "NO")[-1:] == [11]


def test_what_a_date_holds_has_no_say_in_whether_it_is_read_again(shop):
    assert f"the files of 5 days from {day(0)} to {day(4)}" in shop.night(4).err


def test_events_ahead_are_noticed_though_every_metric_filters_them_out(new_shop):
    text = TEXT + 'where = "device=app"\n'
    shop = new_shop("filtered", text)
    shop.write_day(0, [(1, "NO", "web", 2)])
    for at in (1, 2):
        shop.write_day(at, [])
    shop.night(1).file.write_text(text + metric("All", "active", "1d"))
    shutil.rmtree(shop.root / "events" / day(0))
    assert f"the files of {day(0)} held events of days up to {day(2)}" in shop.night(2).err


def test_the_operator_hears_if_their_files_are_gone(shop):
    shutil.rmtree(shop.root / "events" / day(0))
    assert f"the files of {day(0)} held events of days up to {day(4)}" in shop.night(4).err


def test_a_copy_of_a_report_is_charged_for_the_terms_that_it_begins(new_shop, tmp_path):
    dps.Ledger(ledger := tmp_path / "ledger.db")
    text = TEXT.replace("end = 2025-01-11", f'renew = "1d"\nledger = "{ledger}"')
    first, second = new_shop("first", text), new_shop("second")
    for at in range(2):
        first.write_day(at, [(at, "NO", "web", at)])
    shutil.copytree(first.night(0).root, second.root, dirs_exist_ok=True)
    first.night(1), second.night(1), first.night(1)
    assert len(LedgerBook(str(ledger)).entries) == 3
