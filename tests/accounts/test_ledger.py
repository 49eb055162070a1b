import datetime
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import dpsketch_beam as dps
from dpsketch_beam.accounts.accounting import account
from dpsketch_beam.accounts.ledger_book import LedgerBook
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.spending import Coverage
from dpsketch_beam.privacy import downsampling
from tests.sketches.families import empty, holding

SKETCH = holding(dps.KorSketch(64), range(100))


def test_the_same_request_gets_the_recorded_answer_whatever_the_sketch_now_holds(tmp_path):
    ledger = dps.Ledger(tmp_path / "l")
    first, published = (
        ledger.private_estimate(SKETCH, 1, name="x"),
        ledger.publish(SKETCH, 2, name="x"),
    )
    assert ledger.private_estimate(dps.KorSketch(), 1, name="x") == first
    assert ledger.publish(dps.KorSketch(), 2, name="x") == published
    assert ledger.spent() == 3
    fresh = ledger.publish(SKETCH, 2, name="x", refresh=True)
    assert (fresh != published, ledger.publish(SKETCH, 2, name="x"), ledger.spent()) == (
        True,
        fresh,
        5,
    )


def test_spending_adds_up_only_where_keys_and_times_overlap(tmp_path):
    ledger = dps.Ledger(tmp_path / "l", budget=0.3)
    january, february = ({"start": f"2013-0{n}-01", "end": f"2013-0{n + 1}-01"} for n in (1, 2))
    for scope in ({}, january, february, {"key": "a"}, {"key": "b", **january}):
        ledger.private_estimate(SKETCH, 0.1, name="x", **scope)
    assert (
        ledger.spent(),
        ledger.spent("b", **february),
        ledger.spent("c", "2014-01-01", "2015-01-01"),
    ) == (0.3, 0.2, 0.1)
    with pytest.raises(dps.PrivacyError, match=r"0.2 is spent on these groups and 0.1 is left"):
        ledger.private_estimate(SKETCH, 0.2, name="y", key="c")
    assert ledger.spent("c") == 0.2


def test_a_secret_key_s_release_is_remembered_across_processes(tmp_path, monkeypatch):
    ledger, sketch = dps.Ledger(tmp_path / "l"), empty(dps.HllSketch)
    first = ledger.private_estimate(sketch.copy(), 1, name="x")
    monkeypatch.setattr(downsampling, "_released_keys", set())
    assert ledger.private_estimate(sketch.copy(), 1, name="x") == first
    for again in ({"name": "y"}, {"name": "x", "refresh": True}):
        with pytest.raises(dps.PrivacyError, match="one release"):
            ledger.private_estimate(sketch.copy(), 1, **again)


def test_the_delta_that_is_recorded_is_the_one_that_is_stated(tmp_path):
    sketch = dps.KmvSketch(dps.SecretKey.generate(), 1, 64, min_cardinality=200, downsample=False)
    estimate = dps.Ledger(tmp_path / "l").private_estimate(holding(sketch, range(200)), 1, name="x")
    assert LedgerBook(str(tmp_path / "l")).entries[0].delta == estimate.guarantee.delta > 0


def test_times_may_be_dates(tmp_path):
    ledger, days = dps.Ledger(tmp_path / "l"), [datetime.date(2013, 1, day) for day in (1, 2)]
    ledger.private_estimate(SKETCH, 1, name="x", start=days[0], end=days[1])
    assert ledger.spent(start="2013-01-01T23:00", end=datetime.datetime(2013, 1, 3)) == 1
    assert ledger.spent(start=days[1], end="2013-01-03") == 0


RACER = """
import pathlib, sys, time
from dpsketch_beam.accounts.accounting import account
from dpsketch_beam.accounts.ledger_entry import new_entry
from dpsketch_beam.accounts.spending import Coverage
folder, name = pathlib.Path(sys.argv[1]), sys.argv[2]

def draw():  # Every racer has passed the first check before any records.
    (folder / f"ready-{name}").touch()
    for _ in range(6000):
        if len(list(folder.glob("ready-*"))) < 3:
            time.sleep(0.01)
    return b"result"

account([str(folder / "l")], new_entry({"name": name}, 1.0, 0.0, Coverage()), draw, budget=2)
"""


def test_processes_that_race_cannot_overspend(tmp_path):
    racers = [
        subprocess.Popen([sys.executable, "-c", RACER, tmp_path, name], stderr=subprocess.PIPE)
        for name in "abc"
    ]
    assert sorted(b"over the budget" in racer.communicate()[1] for racer in racers) == [0, 0, 1]
    assert dps.Ledger(tmp_path / "l").spent() == 2


@pytest.mark.parametrize("names", [["a"], ["a", "b"], ["a/.dpsketch-ledger", "b"]])
def test_racers_with_one_request_get_one_answer_and_one_charge(tmp_path, names):
    paths, entry = [str(tmp_path / name) for name in names], new_entry({}, 1.0, 0.0, Coverage())
    all_drawing = threading.Barrier(6, timeout=60)

    def draw():
        all_drawing.wait()
        return os.urandom(16)

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: account(paths, entry, draw, budget=1), range(6)))
    assert len({answer.result for answer in answers}) == 1
    assert sum(answer.recalled_from is None for answer in answers) == 1
    assert [dps.Ledger(path).spent() for path in paths] == [1] * len(paths)


KILLED = """
import os, signal, sys, dpsketch_beam as dps
from dpsketch_beam.accounts import sqlite_home
insert = sqlite_home._insert
def die(*_): os.kill(os.getpid(), signal.SIGKILL)
if sys.argv[2] == "before the commit":
    sqlite_home._insert = lambda file, number, data: die(insert(file, number, data + bytes(10**7)))
die(dps.Ledger(sys.argv[1]).private_estimate(dps.KorSketch(), 2, name="y"))
"""


@pytest.mark.parametrize(("when", "spent"), [("before the commit", 1), ("on return", 3)])
def test_a_kill_loses_no_record(tmp_path, when, spent):
    ledger = dps.Ledger(tmp_path / "l")
    first = ledger.private_estimate(SKETCH, 1, name="x")
    assert (
        subprocess.run([sys.executable, "-c", KILLED, tmp_path / "l", when]).returncode
        == -signal.SIGKILL
    )
    assert (ledger.spent(), ledger.private_estimate(SKETCH, 1, name="x")) == (spent, first)


def test_a_ledger_that_missed_a_shared_release_catches_up(tmp_path):
    paths, entry = [str(tmp_path / name) for name in "ab"], new_entry({}, 1.0, 0.0, Coverage())
    account(paths[:1], entry, lambda: b"first")
    assert account(paths, entry, lambda: b"second").result == b"first"
    assert [dps.Ledger(path).spent() for path in paths] == [1, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 4", "newer version"),
        ("PRAGMA application_id = 1", "other database"),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_this_ledger_is_refused_and_left_alone(tmp_path, change, message):
    path = tmp_path / "l"
    dps.Ledger(path).spent()
    if change:
        sqlite3.connect(path, isolation_level=None).execute(change).connection.close()
    else:
        path.write_text("id,key\n" * 100)
    before = path.read_bytes()
    with pytest.raises(dps.DpSketchError, match=message):
        dps.Ledger(path).private_estimate(SKETCH, 1, name="x")
    assert path.read_bytes() == before
