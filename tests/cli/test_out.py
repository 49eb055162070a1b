import datetime
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.storage import result_files

COUNT = "count events.csv --id user --key site --time seen --window 1w --epsilon 1e6"


def test_each_format_holds_the_printed_rows(dpsketch):
    line = f"{COUNT} --rollup --timezone Europe/Oslo --ledger ledger"
    dpsketch(line)
    printed = dpsketch(f"{line} --format json")
    for name in ("new/out.jsonl", "out.csv", "out.parquet") * 2:  # Results may be replaced.
        done = dpsketch(f"{line} --out {name}")
        assert (done.out, "Wrote 6 rows" in done.err) == ("", True)
    assert Path("new/out.jsonl").read_text() == printed.out
    assert read_results("out.csv") == read_results("new/out.jsonl")
    for row, expected in zip(pq.read_table("out.parquet").to_pylist(), printed.rows, strict=True):
        for name in ("window_start", "window_end"):
            expected[name] = datetime.datetime.fromisoformat(expected[name])
        assert row == expected | {"by": {"site": expected["by"].get("site")}}


def test_estimate_writes_raw_and_published_sketches_results(dpsketch, refused):
    dpsketch("sketch events.csv --id user --out raw.parquet")
    assert "also read" in refused("estimate raw.parquet --epsilon 1 --out raw.parquet")
    assert "holds no results" in refused(f"{COUNT} --out raw.parquet")
    dpsketch("estimate raw.parquet --epsilon 1e6 --out out.parquet")
    assert round(pq.read_table("out.parquet")["estimate"][0].as_py()) == 35
    dpsketch("publish raw.parquet --epsilon 1 --out shown.sketch")
    dpsketch("estimate shown.sketch --out out.csv")
    assert len(read_results("out.csv").results) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out out.xlsx", "must end in"),
        ("--out out.csv --format json", "contradicts"),
        ("--out ./events.csv", "also read"),
        ("--out other.csv", "holds no results"),
        ("--out spent.jsonl --ledger spent.jsonl", "also read"),
        ("--out events.csv/out.csv", "cannot make the folder"),
        ("--out out.csv --where shop=a", "shop"),
    ],
)
def test_a_bad_destination_is_refused_before_anything_is_spent(refused, flags, message):
    Path("other.csv").write_text("user,site\n1,a\n")
    assert message in refused(f"{COUNT} --ledger ledger {flags}")
    assert not Path("ledger").exists()


def test_text_stays_text_and_no_rows_is_a_file_with_columns(tmp_path):
    result_files.write_results(path := str(tmp_path / "out.csv"), [{"key": "=1+1", "low": -1}])
    assert Path(path).read_bytes() == b"key,low\r\n'=1+1,-1\r\n"
    for name in ("empty.csv", "empty.parquet"):
        result_files.write_results(path := str(tmp_path / name), [])
        assert result_files.holds_results(path)
