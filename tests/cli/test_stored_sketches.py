import os
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import dpsketch_beam as dps
from dpsketch_beam.cli.event_input import spelled_as_in_files
from dpsketch_beam.periods import Period, Window, parse_instant
from dpsketch_beam.privacy import downsampling
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord, write_sketch_file
from dpsketch_beam.tables.key_cells import read_keys
from dpsketch_beam.tables.text_cells import MISSING_MARKS
from tests.sketches.families import holding

SKETCH = "sketch events.csv --id user --key site --time seen --window 1d"
EXACT = "--epsilon 1e6 --format json"


@pytest.fixture
def days(dpsketch):
    dpsketch(f"{SKETCH} --out days")


def test_days_merge_into_weeks_and_into_one(dpsketch, days):
    dpsketch("merge days days --window 1w --out out/weeks")
    weeks = {
        (site, monday): n for site in "ab" for monday, n in (("2012-12-31", 20), ("2013-01-07", 30))
    }
    assert dpsketch(f"estimate out/weeks {EXACT}").counts == weeks
    assert dpsketch(f"estimate days --window 1w {EXACT}").counts == weeks
    assert dpsketch(f"estimate days --window all --merge-keys {EXACT}").counts == {(None, None): 35}
    assert {Path(name).stat().st_mode & 0o777 for name in ("days", "out/weeks")} == {0o600}


def test_public_groups_are_all_estimated_and_the_rest_are_dropped(dpsketch, days):
    done = dpsketch(f"estimate days {EXACT} --keys a,z --start 2013-01-07 --end 2013-01-09")
    assert done.counts == {
        ("a", "2013-01-07"): 30,
        ("a", "2013-01-08"): 0,
        ("z", "2013-01-07"): 0,
        ("z", "2013-01-08"): 0,
    }
    assert {row["delta"] for row in done.rows} == {0}


def test_stored_keys_that_python_holds_equal_are_one_key(dpsketch):
    parts = [(key, None, holding(dps.KorSketch(), [n])) for n, key in enumerate([1.0, True, 1])]
    dps.write_sketches("parts", parts)
    assert dpsketch(f"estimate parts --keys 1 {EXACT}").counts == {("1", None): 3}
    assert dpsketch(f"estimate parts {EXACT}").counts == {("1", None): 3}


def test_keys_are_found_and_charged_as_the_event_file_spelled_them(dpsketch, refused):
    Path("versions.csv").write_text("user,version\n1,2.0\n2,2.0\n3,N/A\n4,null\n5,null\n")
    dpsketch("sketch versions.csv --id user --key version --out versions")
    for missing in ("N/A", "null"):
        found = dpsketch(f"estimate versions --keys 2.0,{missing} {EXACT}").counts
        assert found == {("2.0", None): 2, (missing, None): 3}
    assert "2e+06 is spent" in refused(f"estimate versions --keys 2 {EXACT} --budget 2e6")


@pytest.mark.parametrize("key", sorted(MISSING_MARKS - {""}))
def test_no_mark_of_a_missing_key_takes_the_short_cut(key):
    assert spelled_as_in_files([key]) == read_keys(pa.array([key])).to_pylist()


def test_weeks_do_not_go_into_years_whichever_of_them_hold_data(dpsketch, refused):
    dpsketch("sketch events.csv --id user --time seen --window 1w --out weeks")
    assert "cut through the stored windows" in refused("estimate weeks --window 12mo --epsilon 1")


@pytest.mark.parametrize("command", ["merge", "publish --epsilon 1"])
def test_part_of_a_window_is_not_stored_as_the_whole(refused, days, command):
    line = f"{command} days --window 1w --start 2013-01-05 --end 2013-01-07 --out weeks"
    assert "falls inside a window of 1w" in refused(line)


def test_windows_that_overlap_do_not_hide_in_a_merge(dpsketch, refused, days):
    dpsketch("merge days --window 1w --out weeks")
    assert "released twice" in refused("merge days weeks --out both")


def test_no_output_replaces_a_file_of_another_kind(dpsketch, refused, days):
    dpsketch("publish days --epsilon 1 --out public")
    assert "would replace published" in refused("merge days --out public")
    Path("results").write_text(dpsketch(f"estimate days {EXACT}").out)
    assert "would replace" in refused("dashboard results --out days")
    for _ in range(2):
        dpsketch("dashboard results --out page")


def test_a_norm_is_named_and_is_not_charted_as_a_count(dpsketch, refused):
    dpsketch("sketch events.csv --id user --sketch sjlt --feature site --out vector")
    dpsketch("publish vector --epsilon 1 --out public")
    for name in ("vector", "public"):
        done = dpsketch(f"estimate {name} --epsilon 1 --format json")
        assert [row["measure"] for row in done.rows] == ["squared_norm"]
    Path("norms").write_text(done.out)
    assert "not a count" in refused("dashboard norms --out page")


def test_times_by_different_clocks_do_not_tell_releases_apart(dpsketch, refused):
    def count(day, zone):
        span = f"--start 2013-01-0{day} --end 2013-01-0{day + 1} --timezone {zone}"
        return f"count events.csv --id user --time seen {span} --epsilon 1 --ledger l --budget 2"

    for day in (1, 2, 3):
        dpsketch(count(day, "UTC"))
    assert "now 2." in dpsketch(count(6, "Asia/Tokyo")).err
    assert "2 is spent" in refused(count(6, "Europe/Oslo"))


def test_small_groups_are_withheld(dpsketch, days):
    assert dpsketch("estimate days --epsilon 0.01 --delta 1e-20 --format json").rows == []


def test_integer_keys_from_python_meet_the_command_line_s_text(dpsketch):
    parts = [(7, None, dps.KorSketch()), ("7", None, dps.KorSketch())]
    for number, (_, _, sketch) in enumerate(parts):
        sketch.add(number)
    dps.write_sketches("s", parts)
    assert dpsketch(f"estimate s --keys 7 {EXACT}").counts == {("7", None): 2}


def test_asking_again_is_free_and_days_and_weeks_cost_both(dpsketch, refused, days):
    line = "estimate days --epsilon 2 --budget 5 --format json"
    first = dpsketch(line)
    dpsketch("sketch events.csv --id site --key site --time seen --window 1d --out days")
    again = dpsketch(line)
    recalled = [row | {"recorded_at": again.rows[0]["recorded_at"]} for row in first.rows]
    assert (again.rows, "recorded at" in again.err) == (recalled, True)
    dpsketch("merge days --window 1w --out weeks")
    assert "is now 4" in dpsketch("estimate weeks --epsilon 2 --budget 5").err
    assert "1 is left" in refused(f"{line} --refresh")
    assert "1 is left" in refused("publish days --epsilon 2 --budget 5 --out p")
    assert [(row["source"], row["epsilon"]) for row in dpsketch("ledger --format json").rows] == [
        ("days", 2),
        ("weeks", 2),
    ]
    assert "any one group is 4" in dpsketch("ledger days").out


def test_files_in_two_folders_are_charged_in_both(dpsketch, refused, days):
    dpsketch("merge days --out other/days")
    dpsketch("estimate days other/days --epsilon 1")
    assert "0 is left" in refused("estimate other/days --epsilon 1 --budget 1")


def test_whether_a_release_is_refused_does_not_depend_on_which_windows_hold_data(
    dpsketch, refused, days
):
    dpsketch("merge days --window 1w --keys z --out weeks")
    assert "cut through" in refused("estimate weeks --window 1mo --epsilon 1")
    assert "released twice" in refused("estimate days weeks --epsilon 1")
    dps.write_sketches("blank", [])
    assert len(dpsketch(f"estimate blank days {EXACT}").rows) == 6


def test_keys_are_disjoint_only_within_the_same_files(dpsketch, refused, days):
    dpsketch("merge days --out copy")
    for key in "ab":
        dpsketch(f"estimate days --keys {key} --epsilon 1 --budget 1")
    assert "any one group is 1" in dpsketch("ledger").out
    assert "0 is left" in refused("estimate copy --keys phone --epsilon 1 --budget 1")
    assert "--ledger" in dpsketch("merge days --out elsewhere/days").err


def test_inspect_describes_without_counting(dpsketch, days):
    (summary,) = dpsketch("inspect days --format json").rows
    assert (summary["state"], summary["records"], summary["window"]) == ("raw", 6, "1d (UTC)")
    assert "buckets=4096" in dpsketch("inspect days").out


@pytest.mark.parametrize("family", ["kor", "linear-kor"])
def test_two_parties_publish_and_anyone_compares(dpsketch, family):
    dpsketch(f"sketch events.csv --id user --key site --sketch {family} --out raw")
    for site in "ab":
        dpsketch(f"publish raw --keys {site} --merge-keys --epsilon 1e6 --out {site}")
    found = {row["measure"]: row for row in dpsketch("compare a b --format json").rows}
    truths = {"symmetric_difference": 10, "union": 35, "intersection": 25, "only_a": 5, "only_b": 5}
    assert found.keys() == truths.keys()
    # A pre-sampled sketch hides each cell behind a coin, so only linear ones are exact.
    assert (
        family == "kor" or {name: round(row["estimate"]) for name, row in found.items()} == truths
    )
    assert "published" in dpsketch("inspect a").out


def test_published_files_merge_and_estimate_for_free(dpsketch, refused, days):
    dpsketch("publish days --epsilon 1e6 --scheme symmetric --out p")
    ledger = dpsketch("ledger").out
    dpsketch("merge p --window all --out merged")
    expected = {("a", None): 30, ("b", None): 30}
    assert dpsketch("estimate p --window all --format json").counts == expected
    assert dpsketch("estimate merged --format json").counts == expected
    union = dpsketch("compare merged --key-a a --key-b b --format json").rows[1]
    assert union["estimate"] == pytest.approx(35, abs=2)
    assert dpsketch("ledger").out == ledger
    for line in (
        "merge p p --out x",
        "estimate p merged --window all",
        "estimate p p",
        "compare p p",
    ):
        assert any(text in refused(line) for text in ("twice", "only one has windows"))
    assert "one is raw and the other published" in refused("merge p days --out x")
    assert "already published" in refused("publish p --epsilon 1 --out x")


def test_a_drowned_union_says_so(dpsketch):
    dps.write_sketches("p", [(None, None, dps.KorSketch().publish(0.5)) for _ in range(20)])
    assert "drowned 1 of these" in dpsketch("estimate p").err


def test_vectors_are_sketched_merged_published_and_compared(dpsketch):
    dpsketch(f"{SKETCH} --sketch sjlt --feature site --dimension 64 --out v")
    dpsketch("merge v --window all --out total")
    dpsketch("publish total --keys a,b --epsilon 1e4 --out p")
    found = {
        row["measure"]: row["estimate"]
        for row in dpsketch("compare p --key-a a --key-b b --format json").rows
    }
    assert found["squared_norm_a"] == pytest.approx(60**2, rel=0.01)
    assert "dimension=64" in dpsketch("inspect p").out


def test_secret_hash_sketches_need_the_key_only_to_be_built(dpsketch, refused, monkeypatch):
    dpsketch("keygen --out key")
    dpsketch(f"{SKETCH} --sketch kmv --key-file key --epsilon 8 --out s")
    assert "exists" in refused("keygen key")
    os.remove("key")
    assert "share one secret key" in refused("estimate s --epsilon 8")
    whole = "s --window all --merge-keys"
    (row,) = dpsketch(f"estimate {whole} --format json").rows
    assert (row["epsilon"], abs(row["estimate"] - 35) < 30) == (8, True)
    monkeypatch.setattr(downsampling, "_released_keys", set())
    assert "one release" in refused(f"publish {whole} --out p")


def test_linear_sketches_merge_only_on_a_promise(dpsketch, refused):
    dpsketch(f"{SKETCH} --sketch linear-kor --out s")
    assert "--disjoint" in refused("merge s --window all --out x")
    assert "twice" in refused("merge s s --disjoint --out x")


def test_plan(dpsketch):
    assert "--buckets 4096" in dpsketch("plan --epsilon 1 --error 0.03").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("merge days small --out x", "cannot merge days with small: buckets differ (4096, 64)"),
        ("merge days cut --out days", "cannot read cut: the file is truncated"),
        ("estimate days cut --epsilon 1", "cannot read cut"),
        ("inspect events.csv", "not a sketch file"),
        ("merge 'lost*' --out x", "no file matches lost*"),
        ("merge days --window 1h --out x", "cannot be split"),
        ("merge days --window 1w --timezone Asia/Tokyo --out x", "cannot be split"),
        ("merge days --out events.csv", "holds no sketches"),
        ("publish days --epsilon 1 --out days", "would replace raw"),
        ("publish days --epsilon 1 --size-share 0.5 --out x", "does not apply"),
        ("estimate days", "Give --epsilon"),
        ("estimate days --epsilon -1", "epsilon must be"),
        ("estimate days --epsilon 1 --start 2013-01-05T06:00 --end 2013-02-01", "cannot be split"),
        ("compare days days", "holds raw sketches"),
        ("dashboard days --out page.html", "estimate"),
        ("ledger", "no ledger"),
    ],
)
def test_bad_input_gets_one_message(refused, line, message):
    for name, buckets in (("days", 4096), ("small", 64)):
        window = (parse_instant("2013-01-06"), parse_instant("2013-01-07"))
        header = FileHeader(False, True, True, Period.parse("1d"), dps.KorSketch(buckets))
        write_sketch_file(name, header, [SketchRecord("a", Window(*window), header.template)])
    Path("cut").write_bytes(Path("days").read_bytes()[:-3])
    assert message in refused(line)


def test_offline_commands_import_nothing_heavy(dpsketch, days):
    program = (
        "import sys; from dpsketch_beam.cli.main import run\n"
        "assert not run('merge days --out m'.split())\n"
        "assert not run('estimate m --epsilon 1'.split())\n"
        "unread = {f'dpsketch_beam.sketches.{name}' for name in ('projection', 'secret_hash')}\n"
        "assert not {'apache_beam', 'pyarrow', 'scipy', *unread} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
