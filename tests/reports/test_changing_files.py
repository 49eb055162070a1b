"""Event files that come late, go, or are written again."""

import shutil

import pytest

from dpsketch_beam import events
from dpsketch_beam.cli.main import run
from dpsketch_beam.reports import step
from tests.reports.shop import day

pytestmark = pytest.mark.usefixtures("no_noise")


def in_norway(ids, at):
    return [(id, "NO", "web", at) for id in ids]


def delete_day(shop, at):
    shutil.rmtree(shop.root / "events" / day(at))


def under_events(shop, line):
    shop.edit("[privacy]", f"{line}\n[privacy]")


@pytest.mark.parametrize(("choice", "rolling"), [("add", 21), ("replace", 11)])
def test_a_small_file_in_place_of_a_dates_files_needs_a_choice(shop, choice, rolling):
    delete_day(shop.night(2), 2)
    shop.write_day(2, in_norway([99], 2), "late.csv")
    assert "events.new_files" in shop.refused("--through", day(3))
    under_events(shop, f'new_files = "{choice}"')
    shop.write_day(1, [])
    shop.write_day(3, in_norway(range(20, 30), 3))
    assert shop.night(3).counts("Rolling")[-1] == rolling
    assert (f"some ids of {day(1)}, {day(2)} are no longer" in shop.err) == (choice == "replace")


def test_files_add_once_a_run_has_found_their_date_empty(shop):
    delete_day(shop.night(2), 2)
    shop.night(2).write_day(2, in_norway(range(100, 110), 2))
    shop.write_day(1, [])
    assert shop.night(3).counts("Rolling")[-1] == 15 + 10


def test_a_rewrite_under_other_names_replaces_the_date(shop):
    delete_day(shop.night(2), 2)
    shop.write_day(2, in_norway(range(10, 20), 2), "part-b.csv")
    assert "Warning" not in shop.night(2).err
    delete_day(shop, 2)
    shop.write_day(2, in_norway([*range(10, 19), 99], 2), "part-c.csv")
    assert f"some ids of {day(2)} are no longer" in shop.night(3).err
    assert shop.counts("Rolling")[-1] == 21


def test_each_pattern_changes_by_itself(shop):
    shop.edit('"events/{date}/*.csv"', '["events/{date}/a*.csv", "events/{date}/b*.csv"]')
    shop.write_day(1, in_norway([100], 1), "b.csv")
    shop.night(1, "--empty-day", day(0))
    (shop.root / "events" / day(1) / "a.csv").unlink()
    shop.write_day(0, in_norway([101], 0), "also.csv")
    shop.write_day(1, in_norway([100, 102], 1), "b.csv")
    shop.write_day(2, [], "b.csv")
    assert shop.night(2).counts("Rolling") == [20 + 3]


def test_a_date_is_missing_until_it_is_ready_and_then_may_be_empty(shop):
    under_events(shop, 'ready = "events/{date}/_SUCCESS"')
    assert f"{day(0)}/_SUCCESS" in shop.refused("--through", day(0))
    (shop.root / "events" / day(1) / "a.csv").unlink()
    for at in range(4):
        (shop.root / "events" / day(at) / "_SUCCESS").touch()
    assert shop.night(2).counts("Daily", "NO") == [10, 0, 10]
    (shop.root / "events" / day(2) / "_SUCCESS").unlink()
    shop.write_day(2, [])  # Its job is writing it again.
    assert shop.night(3).counts("Rolling")[-1] == 15


def test_under_renew_only_the_last_dates_are_listed_again(shop):
    shop.edit("end = 2025-01-11", 'renew = "1mo"')
    under_events(shop, "look_back_days = 2")
    shop.night(2)
    for at in (1, 2):
        shop.write_day(at, in_norway([100 + at], at), "late.csv")
    assert f"files of {day(2)}, {day(3)}." in shop.night(3).err


def test_a_file_that_is_replaced_during_a_backfill_is_read_again(shop, monkeypatch):
    read, once = events.read_events, [lambda: shop.write_day(2, in_norway(range(40), 2))]

    def replacing(*arguments):
        while once:
            once.pop()()
        return read(*arguments)

    monkeypatch.setattr(events, "read_events", replacing)
    assert shop.night(2).counts("Daily", "NO") == [10, 10, 40]


def test_a_long_backfill_keeps_what_it_had_sketched_when_it_fails(shop, monkeypatch):
    monkeypatch.setattr(step, "_SECONDS_BETWEEN_ENTRIES", -1)
    (path := shop.root / "events" / day(3) / "a.csv").write_text(path.read_text() + "u,NO,web,x\n")
    shop.night(4, status=2).write_day(3, in_norway(range(15, 25), 3))
    assert f"files of {day(3)}, {day(4)}." in shop.night(4).err
    assert shop.counts("Total") == [10, 15, 20, 25, 30]


def test_a_listed_key_that_events_spell_otherwise_is_pointed_out(shop):
    shop.write_day(1, [(1, "se", "web", 1), (2, "no", "web", 1), (3, "US", "web", 1)])
    (warning,) = (line for line in shop.night(1).err.splitlines() if "Warning" in line)
    assert "no event has had 'SE', which keys.country lists, but some have had 'se'" in warning
    shop.write_day(2, [(1, "SE", "web", 2)])
    assert "Warning" not in shop.night(2).err


def test_a_stored_day_holds_unlisted_keys_and_states_its_filter(shop, capsys):
    under_events(shop, 'where = "device=web"')
    shop.write_day(0, [(1, "US", "web", 0), (2, "US", "app", 0)])
    days = str(shop.night(0).raw / "days/by-country/*.sketch")
    assert run(["estimate", days, "--window=all", "--epsilon=1", "--keys=US", "--format=json"]) == 0
    shown = capsys.readouterr().out
    assert ('"estimate": 1.0' in shown, '"where": "device=web"' in shown) == (True, True)


def test_an_id_may_be_several_columns(shop):
    shop.edit('id = "user"', 'id = ["user", "device"]')
    shop.write_day(0, [(1, "NO", "web", 0), (1, "NO", "app", 0), (1, "NO", "app", 0)])
    assert shop.night(0).counts("Total") == [2]
