"""Commands on sketch files that were cut to some keys, or filtered."""

import shutil
from pathlib import Path

import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Period, parse_span
from dpsketch_beam.storage.cell_files import encode_cells
from dpsketch_beam.storage.enforced import Enforced
from dpsketch_beam.storage.sketch_files import FileHeader, read_header
from dpsketch_beam.tables.cell_table import CellTable
from tests.sketches.families import holding

EXACT = "--epsilon 1e6 --format json"
OLD_REPORT = Path(__file__).parents[1] / "fixtures" / "report-v1" / "out"


def store(name, day, listed, where=(), column="site"):
    """Each listed key but z has ten ids of its own."""
    window, empty = parse_span(f"2013-01-0{day}", f"2013-01-0{day + 1}"), dps.KorSketch(2**20)
    enforced = Enforced((window,), keys=listed and {column: list(listed)}, where=where)
    header = FileHeader(False, True, True, Period(1, "d"), empty, (column,), enforced)
    table = CellTable.of_sketches(
        (key, holding(empty.copy(), [f"{key}{n}" for n in range(10)]))
        for key in listed or "abc"
        if key != "z"
    )
    Path(name).write_bytes(encode_cells(header, window, table))


def test_a_key_outside_the_list_is_refused_and_an_empty_one_inside_is_zero(dpsketch, refused):
    store("d", 1, "az")
    done = dpsketch(f"estimate d --keys a,z {EXACT}")
    assert done.counts == {("a", "2013-01-01"): 10, ("z", "2013-01-01"): 0}
    assert "where" not in done.rows[0]
    for line in (f"estimate d {EXACT}", "merge d --out m", "publish d --epsilon 1 --out p"):
        assert "the count of site=b would be too low" in refused(f"{line} --keys a,b")


@pytest.mark.parametrize("options", ["--merge-keys", "--rollup", ""])
def test_totals_and_unlisted_keys_state_the_cut(dpsketch, options):
    store("d", 1, "ab", ("event=buy",))
    rows = dpsketch(f"estimate d {options} {EXACT}").rows
    assert {row["where"] for row in rows} == {"event=buy and site=a,b"}
    assert "event=buy and site=a,b" in dpsketch(f"estimate d {options} --epsilon 1e6").out


def test_a_cut_outlasts_merging_and_publishing(dpsketch, refused):
    store("d", 1, None)
    dpsketch("merge d --keys a,b --out m")
    assert dpsketch("inspect m --format json").rows[0]["listed_keys"] == "site=a,b"
    assert "site=c" in refused(f"estimate m --keys c {EXACT}")
    dpsketch("merge m --merge-keys --out total")
    dpsketch("publish total --epsilon 5 --out p")
    assert dpsketch("estimate p --format json").rows[0]["where"] == "site=a,b"


@pytest.mark.parametrize(("day", "later"), [(2, "ab"), (2, "b"), (2, None), (1, "ab")])
def test_a_key_that_only_some_files_hold_is_refused(dpsketch, refused, day, later):
    store("d1", 1, "a"), store("d2", day, later, column="shop")
    assert "key=b would be too low" in refused(f"estimate d1 d2 --keys b {EXACT}")
    assert "too low" in refused(f"estimate d1 d2 --merge-keys {EXACT}")
    if later != "b":
        assert dpsketch(f"estimate d1 d2 --keys a {EXACT}").rows[0]["estimate"] == 10


def test_shards_of_keys_merge(dpsketch):
    for day in (1, 2):
        store(f"a{day}", day, "a"), store(f"b{day}", day, "b")
    dpsketch("merge a1 a2 b1 b2 --out m")
    assert read_header("m").enforced.keys == {"site": ("a", "b")}
    assert set(dpsketch(f"estimate m --keys a,b {EXACT}").counts.values()) == {10}


def test_files_with_different_filters_are_warned_of_and_labelled(dpsketch):
    store("d1", 1, None, ("bot=false", "event=buy")), store("d2", 2, None, ("bot=false",))
    done = dpsketch(f"estimate d1 d2 --keys a {EXACT}")
    assert done.rows[0]["where"] == "bot=false and differs by file: (none stated) | event=buy"
    assert "Warning: these files hold different" in done.err


def test_count_and_sketch_state_their_filters_and_name_no_id(dpsketch):
    events = "events.csv --id user --where site=a --where user!=3"
    dpsketch(f"sketch {events} --out s")
    for line in (f"count {events} {EXACT}", f"estimate s {EXACT}"):
        assert dpsketch(line).rows[0]["where"] == "site=a and user!=(listed ids)"


def test_the_days_of_an_earlier_report_are_cut_as_its_index_says(dpsketch, refused):
    index = Path(shutil.copytree(OLD_REPORT, "out"), "raw", "sources.json")
    filters = r'"events.where":["event=\"buy\"","user!=\"ann\""],"events.id"'
    index.write_text(index.read_text().replace('"events.id"', filters))
    days = "'out/raw/days/by-country/*'"
    assert "country=DK" in refused(f"estimate {days} --keys NO,DK {EXACT}")
    (row,) = dpsketch(f"estimate {days} --merge-keys --window all {EXACT}").rows
    assert row["where"] == "country=NO,SE and event=buy and user!=(listed ids)"
    assert "a report's hashed ids" in refused(f"estimate 'out/raw/days/*/*.ids' {EXACT}")
