"""Commands on sketch files that state their key columns, their range and their bound."""

from pathlib import Path

import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Period, Window, parse_span
from dpsketch_beam.privacy.integer_noise import IntegerNoise
from dpsketch_beam.release.request import Request
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.merging import Selection, StoredSketches
from dpsketch_beam.storage.offline_release import OfflineRelease
from dpsketch_beam.storage.sketch_files import (
    FileHeader,
    SketchRecord,
    read_header,
    write_sketch_file,
)
from tests.sketches.families import holding

EXACT = "--epsilon 1e6 --format json"
TEN_KEYS = "--keys a,b,c,d,e,f,g,h,i,j"


def span(first, last):
    return parse_span(f"2013-01-{first:02}", f"2013-01-{last:02}")


def between(first, last, side=""):
    return f"--start{side} 2013-01-{first:02} --end{side} 2013-01-{last:02}"


def store(*days, name="d", bound=None, stated=True, buckets=2**20, keys="ab", columns=("site",)):
    """A file for each day. On day d, the n-th key has ten ids from 5 * d + 100 * n."""
    for day in days:
        window, empty = span(day, day + 1), dps.KorSketch(buckets)
        enforced = Enforced((window,) if stated else None, bound, bool(bound))
        header = FileHeader(False, True, True, Period(1, "d"), empty, columns, enforced)
        starts = {key: 5 * day + 100 * n for n, key in enumerate(keys)}
        records = [
            SketchRecord(key, window, holding(empty.copy(), range(start, start + 10)))
            for key, start in starts.items()
        ]
        write_sketch_file(f"{name}{day:02}", header, records)


@pytest.fixture
def noises(monkeypatch):
    """The noise of each release, which draws none."""
    used = []
    monkeypatch.setattr(IntegerNoise, "draw", lambda self, n: used.append(self) or [0] * n)
    return used


def test_sketch_enforces_what_it_states(dpsketch):
    line = f"sketch events.csv --id user --key site --time seen {between(6, 7)}"
    dpsketch(f"{line} --window 1d --max-keys-per-id 1 --buckets 1048576 --out s")
    (shown,) = dpsketch("inspect s --format json").rows
    stated = [shown[name] for name in ("key_columns", "covers", "max_keys_per_id", "sampled")]
    assert stated == ["site", "2013-01-06", 1, True]
    done = dpsketch(f"estimate s --keys a,b {EXACT}")
    assert sum(done.counts.values()) == 25
    assert {(row["unit"], row["sampled"], row["delta"]) for row in done.rows} == {("id", True, 0)}
    dpsketch(f"{line} --window all --out whole")
    (row,) = dpsketch(f"estimate whole --merge-keys {EXACT}").rows
    assert (round(row["estimate"]), row["window_end"][:10], row["by"]) == (25, "2013-01-07", {})


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        (f"'d*' {TEN_KEYS} --protect id", 7),
        (f"'d*' 'more*' {TEN_KEYS} --protect id", 14),
        (f"'d*' {TEN_KEYS} --protect id --window 1w", 7),
        (f"'d*' 'more*' {TEN_KEYS} --protect id --window 1w", 10),
        (f"'d*' {TEN_KEYS} --protect id --window 3d --every 1d", 3 * 5),
        (f"'d*' {TEN_KEYS} --protect id --window 1w --assume-keys-per-id 2", 2),
        (f"'d*' {TEN_KEYS} --protect id --rollup {between(7, 9)}", 2 * 2),
        ("'d*' --merge-keys --protect id", 7),
        ("'d*' --window all", 7),
        ("'d*'", 1),
    ],
)
def test_stated_bounds_set_the_noise(dpsketch, noises, options, groups):
    store(*range(7, 14), bound=1)
    store(9, name="more", bound=1)
    store(10, name="more", bound=1)
    store(11, name="more", bound=1)
    dpsketch(f"estimate {options} --epsilon 1 --noise laplace")
    assert noises[0].scale == pytest.approx(groups)


def test_gaussian_noise_needs_protect_id_and_is_chosen_where_it_errs_less(dpsketch, noises):
    store(*range(1, 29))
    deltas = [
        dpsketch(f"estimate 'd*' --keys a,b --epsilon 1 --format json {more}").rows[0]["delta"]
        for more in ("", "--protect id", "--protect id --delta 0")
    ]
    # Shared noise is two Gaussian draws: one for each count, and one for them all.
    assert [noise.mechanism for noise in noises] == ["laplace", "gaussian", "gaussian", "laplace"]
    assert deltas == [0, 1e-8, 0]


def test_merge_states_what_still_holds(dpsketch, refused):
    store(7, 8, 10, bound=2)
    store(7, 8, name="loose", bound=2, stated=False)
    both = (span(7, 9), span(10, 11))
    for options, stated in {
        "'d*'": (both, 2, True),
        "'d*' --window 1w": (both, 6, True),
        "'d*' --window all --keys a,b,c": (both, 3, True),
        f"'d*' --window all {between(8, 10)}": ((span(8, 9),), 2, True),
        "'d*' --merge-keys": (both, None, True),
        "'loose*' d07": (None, 6, True),
        "'loose*' --window all": (None, None, True),
    }.items():
        dpsketch(f"merge {options} --out m")
        assert read_header("m").enforced[:3] == stated
    assert dpsketch(f"estimate m {EXACT}").rows[0]["sampled"]
    assert "2013-01-09" in dpsketch("merge 'd*' --window 1w --out m").err
    assert "cover 2013-01-09, so" in refused("estimate m --epsilon 1")


def test_a_total_of_keys_chosen_earlier_says_that_it_is_sampled(dpsketch):
    store(7, bound=1)
    dpsketch("merge d07 --keys a,b --out chosen")
    assert dpsketch(f"estimate chosen --merge-keys {EXACT}").rows[0]["sampled"]


def test_rolling_windows_are_whole_and_come_from_stored_days(dpsketch):
    store(*range(1, 6))
    done = dpsketch(f"estimate 'd*' --keys a --window 3d --every 1d {between(2, 6)} {EXACT}")
    assert done.counts == {("a", "2013-01-02"): 20, ("a", "2013-01-03"): 20}
    assert {row["every"] for row in done.rows} == {"1d"}


def test_several_key_columns_are_listed_labelled_and_rolled_up(dpsketch):
    keys = [("NO", "tv"), ("NO", 7), ("SE", "tv"), ("DK", "tv")]
    store(1, keys=keys, columns=("country", "device"))
    listed = "d01 --keys NO,SE --keys tv,7"
    rows = dpsketch(f"estimate {listed} --rollup {EXACT}").rows
    assert [(row["key"], row["by"], round(row["estimate"])) for row in rows] == [
        ("(all)", {}, 30),
        ("NO / (all)", {"country": "NO"}, 20),
        ("NO / 7", {"country": "NO", "device": "7"}, 10),
        ("NO / tv", {"country": "NO", "device": "tv"}, 10),
        ("SE / (all)", {"country": "SE"}, 10),
        ("SE / 7", {"country": "SE", "device": "7"}, 0),
        ("SE / tv", {"country": "SE", "device": "tv"}, 10),
    ]
    (row,) = dpsketch(f"estimate {listed} --merge-keys {EXACT}").rows
    assert (row["key"], row["by"], round(row["estimate"])) == (None, {}, 30)
    dpsketch("merge d01 --buckets 64 --out small")
    dpsketch("publish small --keys NO --keys tv --epsilon 1 --out p")
    assert dpsketch("estimate p --format json").rows[0]["by"] == {"country": "NO", "device": "tv"}


def test_files_of_different_sizes_merge_once_resized(dpsketch):
    store(1, buckets=4096)
    store(2)
    dpsketch("merge 'd*' --buckets 1024 --window all --keys a --out m")
    (record,) = dps.read_sketches("m")
    assert record.sketch == holding(dps.KorSketch(1024), range(5, 20))


def test_a_file_outside_the_request_takes_no_part_in_it(dpsketch):
    store(1, 2)
    line = f"estimate 'd*' --keys a {between(1, 3)} --epsilon 1 --format json"
    first = dpsketch(line).rows
    store(3, buckets=64)
    again = dpsketch(line).rows
    assert all(row.pop("recorded_at") for row in again)
    assert again == first


def test_a_missing_day_is_named_and_its_zero_is_not_recalled(dpsketch, refused):
    store(1, 3, 6)
    dpsketch("merge 'd*' --out all")
    line = f"estimate all --keys a {between(1, 7)} {EXACT}"
    assert "cover 2013-01-02, 2013-01-04 to 2013-01-06, so" in refused(line)
    assert "--allow-missing" in refused(f"publish all {between(1, 4)} --epsilon 1 --out p")
    assert not list(Path().glob(".*ledger*"))
    assert dpsketch(f"{line} --allow-missing").counts["a", "2013-01-02"] == 0
    store(2)
    dpsketch("merge 'd*' --out all")
    assert dpsketch(f"{line} --allow-missing").counts["a", "2013-01-02"] == 10
    beyond = f"estimate 'd*' --keys a {between(20, 21)} {EXACT}"
    assert "2013-01-20" in refused(beyond)
    assert dpsketch(f"{beyond} --allow-missing").counts == {("a", "2013-01-20"): 0}


def test_files_that_state_no_range_get_a_warning(dpsketch):
    store(1, 3, stated=False)
    done = dpsketch(f"estimate 'd*' --keys z --window all {between(1, 4)} {EXACT}")
    assert "no file holds a sketch of 2013-01-02." in done.err
    assert "Warning" not in dpsketch(f"estimate 'd*' {between(1, 2)} {EXACT}").err


def test_a_week_that_the_files_cover_in_part_says_so_when_published_too(dpsketch):
    store(7, 8, buckets=64)
    dpsketch("publish 'd*' --keys a --window 1w --epsilon 1 --out p")
    for files in ("'d*' --keys a --window 1w", "p"):
        (row,) = dpsketch(f"estimate {files} {EXACT}").rows
        assert (row["window_end"][:10], row["partial"]) == ("2013-01-09", True)


def test_daily_files_are_charged_by_key_column_and_day(dpsketch, refused):
    store(1, 2, 3)
    store(1, name="other", columns=("device",))
    within = "--epsilon 1 --budget 1"
    for asked in ("d01 --keys a", "d01 d02 --keys b", "d02 --keys a", "d03"):
        dpsketch(f"estimate {asked} {within}")
    for asked in ("d01 d02 --keys a", "d03 --keys z", "other01 --keys z"):
        assert "0 is left" in refused(f"estimate {asked} {within}")


def test_under_a_bound_keys_are_not_charged_apart(dpsketch, refused):
    store(1, bound=1)
    dpsketch("estimate d01 --keys a --epsilon 1")
    assert "0 is left" in refused("estimate d01 --keys b --epsilon 1 --budget 1")


def test_two_windows_are_compared_key_by_key(dpsketch, refused, noises):
    store(1, 2, 3, bound=1)
    dpsketch("merge 'd*' --out all")
    ranges = f"{between(1, 3, '-a')} {between(3, 4, '-b')}"
    for sides in ("'d0[12]' d03", f"all {ranges}"):
        line = f"compare {sides} {TEN_KEYS} --protect id --epsilon 1 --format json"
        rows = dpsketch(line).rows
        found = {(row["by"]["site"], row["measure"]): round(row["estimate"]) for row in rows}
        assert [found["b", part] for part in ("intersection", "only_a", "only_b")] == [5, 10, 5]
        assert (len(found), found["j", "union"], rows[0]["unit"]) == (50, 0, "id")
        assert noises.pop().scale == pytest.approx(2 * (2 + 1))
    assert dpsketch(line).rows[0]["recorded_at"]
    assert "2 is spent" in refused("estimate d01 --epsilon 1 --budget 2")
    rows = dpsketch(f"compare d01 --key-a a --key-b b {EXACT}").rows
    assert [round(row["estimate"]) for row in rows] == [20, 20, 0, 10, 10]


def test_published_files_of_two_days_are_compared_key_by_key(dpsketch):
    store(1, 2, buckets=64)
    for day in "12":
        dpsketch(f"publish d0{day} --keys a,b --epsilon 1 --out p{day}")
    assert [row["key"] for row in dpsketch("compare p1 p2 --format json").rows] == [*"aaaaabbbbb"]


@pytest.mark.parametrize(
    "line", ["estimate s --keys a --epsilon 1", "publish s --epsilon 1 --out p", "merge s --out m"]
)
def test_a_window_that_is_not_of_its_period_is_never_a_zero(dpsketch, refused, line):
    shifted = Window(*(edge + 3600 * 10**6 for edge in span(2, 3)))
    header = FileHeader(False, True, True, Period(1, "d"), dps.KorSketch())
    write_sketch_file("s", header, [SketchRecord("a", shifted, holding(dps.KorSketch(), [1]))])
    assert "other rules for its time zone" in refused(f"{line} {between(1, 5)}")
    rolling = f"estimate s --keys a --window 2d --every 1d {between(1, 5)} --epsilon 1"
    assert "cannot be split" in refused(rolling)
    assert dpsketch(f"estimate s --keys a --window all {EXACT}").counts == {("a", None): 1}


@pytest.mark.parametrize("command", ["estimate", "merge --out m"])
def test_an_early_vector_is_not_added_to_the_final_one_of_a_restarted_job(refused, command):
    day = span(1, 2)
    for name, end in (("p-until", day.end - 1000), ("p", day.end)):
        dps.write_sketches(name, [(None, (day.start, end), dps.SjltSketch(64).publish(1.0))])
    assert "would count twice" in refused(f"{command} 'p*' --window all")


def test_a_plan_is_released_in_parts_from_the_files_so_far(dpsketch, noises):
    def stored(*days):
        chosen = Selection("2d", keys=[["a"]], span=span(1, 9), every="1d")
        return StoredSketches([f"d0{day}" for day in days], chosen)

    store(1, 2, 3, bound=1)
    plan = OfflineRelease.planned(stored(1, 2), Request(1.0, protect="id")).plan
    ((group, estimate),) = OfflineRelease(stored(2, 3), plan).draw(windows=[span(2, 4)])
    assert (group, round(estimate.value)) == (("a", span(2, 4)), 15)
    release = OfflineRelease(stored(2, 3), plan)
    store(2, 3)
    with pytest.raises(dps.DpSketchError, match="replaced while"):
        release.draw()
    with pytest.raises(dps.PrivacyError, match="do not state the bound"):
        OfflineRelease(stored(2, 3), plan)


def test_plan_takes_its_noise_from_the_real_plan(dpsketch, noises):
    store(*range(1, 19))
    shared = "--epsilon 1 --delta 1e-6 --protect id --format json"
    dpsketch(f"estimate 'd*' --keys a,b {shared} --noise gaussian")
    asked = f"plan --error 0.01 --scheme raw {shared} --keys-per-id 2 --windows-per-id 18"
    (gaussian,), (laplace,) = (
        dpsketch(f"{asked} --noise {x}").rows for x in ("gaussian", "laplace")
    )
    assert (gaussian["noise"], gaussian["noise_std"]) == ("gaussian", round(noises[0].scale, 2))
    assert laplace["noise_std"] == pytest.approx(36 * 2**0.5, abs=0.01)
    assert laplace["error"] > gaussian["error"]


SKETCH = "sketch events.csv --id user --out x"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate d01 --protect id", "list the keys, or bound an id's with sketch --max-keys"),
        ("estimate loose01 --keys a --protect id", "give start and end"),
        ("publish d01 --protect id --out x", "list the keys"),
        ("estimate d01 --noise gaussian --delta 0", "needs a delta above 0"),
        ("estimate d01 --buckets 48", "cannot resize d01: a sketch of 64 buckets"),
        ("publish d01 --buckets 128 --out x", "divides 64"),
        ("estimate p --buckets 16", "resizes raw KOR sketches"),
        ("estimate p --protect id", "--protect is for raw sketches"),
        ("estimate d01 bound01", "only one states a bound"),
        ("estimate d01 pairs01", "key columns differ"),
        ("estimate pairs01 --keys a", "2 key columns (x, y). Give --keys once for each"),
        ("estimate d01 --merge-keys --rollup", "name none"),
        ("estimate loose01 --window 2d --every 1d", "start and end"),
        ("estimate d01 --window 2d --every 1d", "no whole window"),
        ("compare d01 d01", "List the public ones with --keys"),
        ("compare d01 large01 --merge-keys", "buckets differ"),
        ("compare d01 p", "one is raw and the other published"),
        ("compare d01", "give two files"),
        (f"compare d01 --keys a {between(1, 2, '-a')} {between(2, 3, '-b')}", "cover 2013-01-02"),
        ("plan --error 0.1 --protect id", "--keys-per-id"),
        ("plan --error 0.1 --noise gaussian", "--scheme raw"),
        (f"{SKETCH} --max-keys-per-id 1", "needs --key"),
        (f"{SKETCH} {between(1, 2)}", "need --time"),
        (f"{SKETCH} --time seen --window 1w {between(1, 2)}", "inside a window of 1w"),
    ],
)
def test_bad_input_gets_one_message_before_anything_is_spent(refused, line, message):
    store(1, buckets=64)
    store(1, buckets=64, name="loose", stated=False)
    store(1, buckets=64, name="bound", bound=1)
    store(1, buckets=64, name="pairs", keys=[("a", "b")], columns=("x", "y"))
    store(1, name="large")
    dps.write_sketches("p", [(None, None, dps.KorSketch(64).publish(1.0))])
    assert message in refused(f"{line} --epsilon 1" if "events" not in line else line)
    assert not list(Path().glob(".*ledger*"))
