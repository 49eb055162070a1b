"""Runs the streaming example as a user would, on a backlog, so that the clock decides nothing."""

import base64
import collections
import datetime
import json
import stat
import sys
from contextlib import contextmanager

import dpsketch_beam as dps
from engines.cache import CHECKOUT
from engines.server import child
from pipelines import replay_flights
from tests.beam_runs import NO_NOISE
from tests.engines.observed import as_bytes, stored_sketches, wait_until, written_rows
from tests.engines.reference import kor_count, one_pass

START, DAYS, DAY_SECONDS = 1_356_998_400, 3, 60
REPLAY = [f"--start={START}", f"--days={DAYS}", f"--day_seconds={DAY_SECONDS}"]
MALFORMED = [
    b"\xff not JSON from secret-id",
    b'{"id": "secret-id", "key": "JFK"}',
    b'{"id": "secret-id", "key": "JFK", "time": "2999-01-01"}',
]


@contextmanager
def running_example(arguments, folder):
    command = [
        *[sys.executable, str(CHECKOUT / "pipelines" / "streaming_counts.py"), *arguments],
        *[f"--output={folder}", f"--window_seconds={DAY_SECONDS}", f"--epsilon={NO_NOISE}"],
        "--max_keys_per_id=3",
    ]
    log = folder / "log"
    with log.open("wb") as output, child(command, output) as process:

        def wait_for(condition, what):
            wait_until(lambda: condition() or process.poll() is not None, what)
            assert process.poll() is None, log.read_text()[-3000:]

        yield wait_for
    assert "secret-id" not in log.read_text()


def dead_letters(folder):
    return [base64.b64decode(row["base64"]) for row in written_rows(folder / "dead-letters")]


def check_output(folder, wait_for, malformed):
    flights = replay_flights.departures(replay_flights.packaged_flights())
    flown = [
        (START + int(day) * DAY_SECONDS, (airport, tail))
        for day, airport, tail in flights
        if day < DAYS
    ]
    events = [(at, event) for at, event in flown if event[1] != "NA"]
    sketches = as_bytes(one_pass(events, dps.KorSketch(), DAY_SECONDS))
    letters = len(malformed) + len(flown) - len(events)
    wait_for(lambda: len(written_rows(folder / "estimates")) >= len(sketches), "all is released")
    wait_for(lambda: as_bytes(stored_sketches(folder / "sketches")) == sketches, "all is stored")
    wait_for(lambda: len(dead_letters(folder)) >= letters, "the dead letters are written")

    tails = collections.defaultdict(set)
    for at, (airport, tail) in events:
        tails[airport, at].add(tail)
    assert sorted(
        (row["key"], _seconds(row["window_start"]), round(row["estimate"]))
        for row in written_rows(folder / "estimates")
    ) == sorted((*group, kor_count(ids)) for group, ids in tails.items())
    unusual = [letter for letter in dead_letters(folder) if letter not in malformed]
    assert set(malformed) <= set(dead_letters(folder))
    assert [json.loads(letter)["id"] for letter in unusual] == [None] * (len(flown) - len(events))
    for private in [*(folder / "dead-letters").iterdir(), *(folder / "sketches").iterdir()]:
        assert stat.S_IMODE(private.stat().st_mode) == 0o600


def check_watched_folder(arguments, folder):
    incoming = folder / "incoming"
    replay_flights.run([f"--folder={incoming}", *REPLAY])
    (incoming / "0.jsonl").write_bytes(b"\n".join(MALFORMED))
    with running_example([f"--folder={incoming}", *arguments], folder) as wait_for:
        check_output(folder, wait_for, MALFORMED)
        (incoming / "later.part").write_bytes(b"a file that comes later\n")
        (incoming / "later.part").rename(incoming / "later.jsonl")
        wait_for(lambda: b"a file that comes later" in dead_letters(folder), "a new file is read")


def _seconds(text):
    return datetime.datetime.fromisoformat(text).timestamp()
