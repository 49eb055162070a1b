import csv
import io
import json
import os
import pty
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps

FIELDS = "key window_start window_end estimate low high epsilon delta unit"
EXACT = "count events.csv --id user --epsilon 1e6 --format json"
DAILY = f"{EXACT} --key site --time seen --window 1d"


def test_counts_by_key_and_day(dpsketch):
    done = dpsketch(DAILY)
    assert done.counts == {
        (site, f"2013-01-0{day}"): 10 * (day - 4) for site in "ab" for day in (5, 6, 7)
    }
    assert list(done.rows[0])[:9] == FIELDS.split()
    assert done.rows[0]["window_end"] == "2013-01-06T00:00:00+00:00"
    assert (done.rows[0]["delta"], done.rows[0]["unit"]) == (1e-8, "id in each group")
    assert "121 rows, and skipped 1 that lack an id" in done.err
    assert os.listdir() == ["events.csv"]


def test_the_operator_is_told_of_rows_that_a_misspelt_key_leaves_out(dpsketch):
    assert "Left out 60 outside" in dpsketch(f"{EXACT} --key site --keys a,bb").err
    assert "Left out" not in dpsketch(f"{EXACT} --key site --keys a,b").err


def test_one_count_of_shards_in_several_formats(dpsketch):
    Path("events.jsonl").write_text('{"user": 0}\n{"user": "100"}\n')
    pq.write_table(pa.table({"user": [100.0, 101.0, None]}), "events.parquet")
    (row,) = dpsketch(EXACT.replace("events.csv", "'events.*'")).rows
    assert (row["key"], row["window_start"], round(row["estimate"]), row["delta"], row["unit"]) == (
        None,
        None,
        37,
        0,
        "id",
    )


def test_public_groups_are_all_shown_and_say_what_they_cover(dpsketch):
    done = dpsketch(
        f"{EXACT} --key site --time seen --window 1w --keys a,z --start 2013-01-06 --end 2013-01-08"
    )
    assert done.counts == {
        ("a", "2013-01-06"): 20,
        ("a", "2013-01-07"): 30,
        ("z", "2013-01-06"): 0,
        ("z", "2013-01-07"): 0,
    }
    assert (done.rows[1]["window_end"][:10], done.rows[1]["delta"]) == ("2013-01-08", 0)


def test_windows_follow_the_zone_across_a_clock_change(dpsketch):
    Path("events.csv").write_text(
        "user,seen\n1,2013-03-10 00:00\n2,2013-03-11T03:59Z\n3,2013-03-11T04:00Z\n"
    )
    (row,) = dpsketch(f"{EXACT} --time seen --window 1d --timezone America/New_York").rows
    assert (row["window_start"], row["window_end"], round(row["estimate"])) == (
        "2013-03-10T00:00:00-05:00",
        "2013-03-11T00:00:00-04:00",
        2,
    )


def test_bounds_make_the_whole_id_the_unit(dpsketch):
    done = dpsketch(
        f"{DAILY} --max-keys-per-id 1 --max-windows-per-id 1 "
        "--keys a,b --start 2013-01-05 --end 2013-01-08"
    )
    assert (sum(done.counts.values()), done.rows[0]["unit"]) == (35, "id")


def test_running_totals(dpsketch):
    rows = dpsketch(
        f"{EXACT} --time seen --window 1d --running --start 2013-01-04 --end 2013-01-09"
    ).rows
    assert [round(row["estimate"]) for row in rows] == [0, 15, 25, 35, 35]
    assert {(row["window_start"][:10], row["running"]) for row in rows} == {("2013-01-04", True)}


@pytest.mark.parametrize("family", ["hll", "kmv"])
def test_a_secret_hash_count_makes_its_own_key(dpsketch, family):
    rows = dpsketch(f"{EXACT} --key site --keys a,b --sketch {family}").rows
    assert [
        row["estimate"] < 30 + 600 and "key stays secret" in row["guarantee"] for row in rows
    ] == [True] * 2
    assert os.listdir() == ["events.csv"]


def test_keys_stay_text_everywhere(dpsketch):
    keys = ["<script>[red]x", "=SUM(A1)", "\x1b[2Jwiped", '\'a,"b"\nc']
    Path("events.jsonl").write_text(
        "".join(json.dumps({"u": n, "k": key}) + "\n" for key in keys for n in range(3))
    )
    line = "count events.jsonl --id u --key k --epsilon 1e6 --ledger l --format"
    assert [row["key"] for row in dpsketch(f"{line} json").rows] == sorted(keys)
    cells = [
        row["key"] for row in csv.DictReader(io.StringIO(dpsketch(f"{line} csv").out, newline=""))
    ]
    assert cells == ["\x1b[2Jwiped", "''a,\"b\"\nc", "<script>[red]x", "'=SUM(A1)"]
    table = dpsketch(f"{line} table").out
    assert "\x1b" not in table
    assert all(
        text in table
        for text in ("<script>[red]x", r"\x1b[2Jwiped", r"\nc", "Differential privacy")
    )


def test_a_ledger_is_optional(dpsketch, refused):
    line = "count events.csv --id user --epsilon 1 --ledger l --budget 1.5"
    first, again = (dpsketch(line).out.splitlines() for _ in range(2))
    assert first == [each for each in again if "was recorded at" not in each] != again
    assert "0.5 is left" in refused(f"{line} --refresh")
    assert "--budget needs --ledger" in refused(f"{EXACT} --budget 1")


def test_arguments_after_the_dashes_go_to_beam(dpsketch, refused):
    assert dpsketch(f"{EXACT} -- --runner=BundleBasedDirectRunner").counts == {(None, None): 35}
    assert "Beam refused" in refused(f"{EXACT} -- --runner=Nonesuch")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--key person", "user, site, seen"),
        ("--epsilon 0", "epsilon must be"),
        ("--epsilon nan", "epsilon must be"),
        ("--key site --delta 2", "delta must be"),
        ("--key site --delta 0", "Give delta"),
        ("--time site --window 1d", "line 2, column 'site'"),
        ("--window 1d", "needs --time"),
        ("--time seen --window fortnight", "fortnight"),
        ("--time seen --window 1d --timezone Mars", "Mars"),
        ("--time seen --start 2013-01-02", "both start and end"),
        ("--time seen --start 2013-01-02 --end 2013-01-01", "must come before"),
        ("--keys a", "needs --key"),
        ("--running", "--running needs"),
        ("--sketch hll --seed 1", "--seed does not apply"),
        ("--sketch hll --key-file lost.key", "lost.key"),
        ("--buckets 3", "buckets must be"),
        ("lost.csv", "lost.csv"),
    ],
)
def test_bad_input_gets_one_message(refused, options, message):
    assert message in refused(f"{EXACT} {options}").replace(
        "'user', 'site', 'seen'", "user, site, seen"
    )


def test_a_fault_late_in_the_data_leaves_no_sketch_file_and_shows_no_id(refused):
    with open("events.csv", "a") as file:
        file.write("secret-ann,a,the day after\n")
    message = refused("sketch events.csv --id user --time seen --window 1d --out s")
    assert "events.csv: line 123" in message
    assert "secret-ann" not in message


def test_output_is_utf_8_in_any_locale(dpsketch):
    dps.write_sketches("s", [("Zürich", None, dps.KorSketch().publish(1.0))])
    line = [sys.executable, "-m", "dpsketch_beam", "estimate", "s", "--format", "csv"]
    done = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "Zürich" in done.stdout.decode()


def test_the_installed_command_shows_progress_on_a_terminal(dpsketch):
    reader, terminal = pty.openpty()
    line = [sys.executable, "-m", "dpsketch_beam", *EXACT.split()]
    done = subprocess.run(
        line,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        check=True,
    )
    assert b"Reading events" in os.read(reader, 2**16)
    assert round(json.loads(done.stdout)["estimate"]) == 35
    os.close(reader)
    os.close(terminal)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--key site --keys a --keys=b", "--keys is given 2 times"),
        ("--key site --key site", "--key names one column twice"),
        ("--where site", "cannot read a filter"),
        ("--where town=a", "no column 'town'. Give --where one of"),
        ("--key site -- --max-keys-per-id 1", "--max-keys-per-id is after --"),
    ],
)
def test_no_option_is_dropped_in_silence(refused, options, cause):
    assert cause in refused(f"count events.csv --id user --epsilon 1 {options}")


def test_the_version_is_the_installed_one(dpsketch):
    assert dpsketch("--version").out == f"dpsketch {metadata.version('dpsketch-beam')}\n"


def test_a_glob_passes_over_spark_s_marker(dpsketch, tmp_path):
    (tmp_path / "_SUCCESS").touch()
    assert dpsketch("count '*' --id user --epsilon 1e6 --format json").counts == {(None, None): 35}
