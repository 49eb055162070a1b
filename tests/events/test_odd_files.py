"""One empty file, or one that lacks a column, does not stop a folder."""

import gzip
import io
import zipfile

import pytest

from dpsketch_beam.cli.main import run
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import (
    EmptyFileError,
    EventColumns,
    ReadOptions,
    check_columns,
    plan_reads,
)

with zipfile.ZipFile(EMPTY_ZIP := io.BytesIO(), "w"):
    pass
EMPTY = {
    "part-0.json": b"",
    "b.csv.gz": gzip.compress(b""),
    "day=1_$folder$": b"",
    "c.csv": '""\n',
    "d.parquet": {},
    "e.zip": EMPTY_ZIP.getvalue(),
}
LACKING = {
    "a.parquet": {"user": [1]},
    "a.csv": "user,t\n1,x\n",
    "a.json": '{"user": 1}\n',
    "a.log": "#Fields: user\n1\n",
}


def test_empty_files_are_skipped_and_counted(save, read_paths, tally, tmp_path):
    paths = [str(save(name, content)) for name, content in EMPTY.items()]
    with pytest.raises(EmptyFileError, match="as are all the others"):
        read_paths(tmp_path)
    save("day=1/a.csv", "user\n1\n")
    assert read_paths(tmp_path) == ["1"]
    assert tally.empty_files == len(paths)
    assert read_paths(tmp_path / "day=*") == ["1"]


def test_a_truncated_file_is_not_taken_for_an_empty_one(save, read_paths, tmp_path):
    save("a.csv", "user\n1\n")
    save("b.csv.gz", gzip.compress(b"user\n2\n")[:12])
    with pytest.raises(DpSketchError, match="truncated"):
        read_paths(tmp_path)


@pytest.mark.parametrize("name", LACKING)
def test_a_file_may_lack_a_key_or_filter_column_that_another_has(
    save, read_paths, tally, tmp_path, name
):
    save(name, LACKING[name])
    save("no rows.json", "[]")
    with pytest.raises(DpSketchError, match=r"no column 'plan'\. Give --key one of: 'user'"):
        read_paths(tmp_path, keys=("plan",))
    save("new.csv", "user,plan,seen\n2,pro,2024-01-01\n")
    assert read_paths(tmp_path, keys=("plan",)) == ["1|", "2|pro"]
    assert tally.files_lacking_columns == 1
    assert read_paths(tmp_path, where="plan=pro") == ["2"]
    assert read_paths(tmp_path, where="plan!=pro") == ["1"]
    with pytest.raises(DpSketchError, match=f"{name}: no column 'seen'"):
        read_paths(tmp_path, keys=("plan",), times=("seen",))


def test_a_w3c_log_may_gain_and_lose_a_key_column(read):
    content = "#Fields: user\n1\n#Fields: k user\na 2\n#Fields: user\n3\n"
    assert read(content, "user,k") == ["1|", "2|a", "3|"]


@pytest.mark.parametrize("rows", ["1,x\nuser,plan\n", "user,plan\n", "1,x\nuser,plan,t\n"])
def test_no_row_passes_for_the_header_that_has_the_column(save, read_paths, tmp_path, rows):
    save("new.csv", "user,plan\n2,pro\n")
    save("old.csv", f"user,note\n{rows}")
    with pytest.raises(DpSketchError, match=r"line 1 or line \d could be the header"):
        read_paths(tmp_path, keys=("plan",))


def test_columns_may_be_checked_across_several_plans(save):
    reading = EventColumns("user", ("plan",)), ReadOptions()
    old = plan_reads([str(save("old.csv", "user\n1\n"))], *reading, check_columns=False)
    new = plan_reads([str(save("new.csv", "user,plan\n2,pro\n"))], *reading, check_columns=False)
    assert check_columns(old + new) == check_columns(old, known=["plan"]) == {"user", "plan"}
    with pytest.raises(DpSketchError, match="no column 'plan'"):
        check_columns(old)


@pytest.mark.parametrize("value", ["New\u00a0York", "a\tb", "\u200cx"])
def test_a_partition_may_hold_any_character(save, read_paths, tmp_path, value):
    save(f"city={value}/a.csv", "user\n1\n")
    assert read_paths(tmp_path, keys=("city",)) == [f"1|{value}"]


def test_the_command_warns_the_operator(save, tmp_path, capsys):
    save("a.parquet", {"user": [" 1", "1", "NA", "", None], "k": ["a"] * 5})
    save("b.csv", "user\n2\n")
    save("c.csv", "")
    assert run(["count", str(tmp_path), "--id=user", "--key=k", "--keys=a", "--epsilon=1"]) == 0
    told = " ".join(capsys.readouterr().err.split())
    for words in ("files were skipped: 1.", "or filter column: 1.", "taken as missing: 2."):
        assert words in told
