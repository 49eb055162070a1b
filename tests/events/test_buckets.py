import gzip
import io
import json

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from dpsketch_beam.cli.main import run
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import splitting


def written(write, users):
    file = io.BytesIO()
    write(pa.table({"user": users}), file)
    return file.getvalue()


def test_a_folder_in_a_bucket_is_read_as_one_on_disk(s3_bucket, read_paths, monkeypatch):
    monkeypatch.setattr(splitting, "PART_BYTES", 15)
    files = {
        "k=a/": b"",
        "k=a/1.parquet": written(pq.write_table, [1]),
        "k=a/2.csv.gz": gzip.compress(b"user\n2\n"),
        "k=b/3.orc": written(pyarrow.orc.write_table, [3]),
        "k=b/4.json": b'{"user": 4}\n{"user": 5}\n{"user": 6}\n',
        "_SUCCESS": b"",
        "_temporary/0/k=c/7.csv": b"user\n7\n",
    }
    for name, content in files.items():
        s3_bucket.put(f"lake/{name}", content)
    expected = ["1|a", "2|a", "3|b", "4|b", "5|b", "6|b"]
    lake = f"{s3_bucket.url}/lake"
    assert read_paths(lake, f"{lake}/**/*", keys=("k",)) == expected


def test_a_delta_table_in_a_bucket(s3_bucket, read_paths, tmp_path):
    write_deltalake(tmp_path, pa.table({"user": [1, 2]}))
    DeltaTable(tmp_path).delete("user = 2")
    for path in tmp_path.rglob("*.*"):
        s3_bucket.put(f"table/{path.relative_to(tmp_path)}", path.read_bytes())
    assert read_paths(f"{s3_bucket.url}/table") == ["1"]
    with pytest.raises(DpSketchError, match=f"Name the table itself: {s3_bucket.url}/table"):
        read_paths(f"{s3_bucket.url}/table/*.parquet")


def test_a_ledger_knows_a_file_in_a_bucket_from_any_folder(
    s3_bucket, tmp_path, monkeypatch, capsys
):
    path = s3_bucket.put("events.csv", b"user\n1\n2\n")
    line = ["count", path, "--id=user", "--epsilon=50", "--format=json", f"--ledger={tmp_path}"]
    assert run(line) == 0
    assert json.loads(capsys.readouterr().out)["estimate"] == pytest.approx(2, abs=1.5)
    monkeypatch.chdir(tmp_path)
    assert run(line) == 0
    assert "Nothing more was spent" in capsys.readouterr().err


def test_a_bucket_out_of_reach_gets_one_message(
    s3_bucket, point_s3_at, dead_endpoint, capsys, monkeypatch
):
    def message(path):
        assert run(["count", path, "--id=user", "--epsilon=1"]) == 2
        out, err = capsys.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        return err

    assert "no file matches" in message(f"{s3_bucket.url}/a.csv")
    assert "cannot reach s3://no-such-bucket" in message("s3://no-such-bucket/a.csv")
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # Between the client's attempts.
    point_s3_at(dead_endpoint)
    assert f"cannot reach {s3_bucket.url}" in message(f"{s3_bucket.url}/a.csv")
