"""Folders that a log or markers govern give the same answer by every way of naming them."""

import io
import json
import shutil
import zipfile

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from dpsketch_beam.errors import DpSketchError

UUID = "0190aaaa-0000-7000-8000-000000000001"


def batch(*names, action="add"):
    entries = ({"path": f"s3a://old/place/{name}", "action": action} for name in names)
    return "\n".join(["v1", *map(json.dumps, entries)])


def marker(added=(), removed=()):
    return json.dumps({"added": added, "removed": removed})


GOOD, BAD = "user\ngood\n", "user\nbad\n"
STREAM = {
    "k=a b/part-0.csv": GOOD,
    "k=a b/part-1.csv": GOOD,
    "k=a b/part-2.csv": BAD,
    "k=c/part-3.csv": BAD,
    "_spark_metadata/8": "superseded",
    "_spark_metadata/9.compact": batch("k=a%20b/part-0.csv"),
    "_spark_metadata/10": batch("k=a%20b/part-1.csv"),
    "_spark_metadata/.11.tmp": batch("k=c/part-3.csv"),
}
MARKED = {
    "a/part-0-tid-1-x.csv": BAD,  # The next job replaced it.
    "a/_committed_1": marker(["part-0-tid-1-x.csv"]),
    "a/part-0-tid-2-x.csv": GOOD,
    "a/part-0-tid-2-y.csv": BAD,  # A second attempt of one task wrote it.
    "a/_started_2": "",
    "a/_committed_2": marker(["part-0-tid-2-x.csv"], ["part-0-tid-1-x.csv"]),
    "a/part-0-tid-3-x.csv": BAD,
    "a/_started_3": "",
    "a/part-0-tid-4-x.csv": GOOD,  # Its markers have been cleared away.
}
BEAM = {"a/part-0.csv": GOOD, "a/part-1.csv": GOOD, f"beam-temp-out-{'a' * 32}/part-2.csv": BAD}


@pytest.fixture(params=["folder", "glob", "zip"])
def read_folder(request, save, read_paths, tmp_path):
    def read_folder(files):
        root = tmp_path / "out"
        if request.param == "zip":
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                for name, content in files.items():
                    archive.writestr(f"out/{name}", content)
            return read_paths(save("out.zip", packed.getvalue()))
        if request.param.startswith("bucket"):
            bucket = request.getfixturevalue("s3_bucket")
            root = f"{bucket.url}/out"
            for name, content in files.items():
                bucket.put(f"out/{name}", content.encode())
        else:
            for name, content in files.items():
                save(f"out/{name}", content)
        return read_paths(f"{root}/*/*" if "glob" in request.param else root)

    return read_folder


@pytest.mark.parametrize("files", [STREAM, MARKED, BEAM], ids=["stream", "marked", "beam"])
def test_only_committed_files_are_read(read_folder, files):
    assert read_folder(files) == ["good", "good"]


@pytest.mark.parametrize(
    ("read_folder", "files"),
    [("bucket", STREAM), ("bucket glob", MARKED)],
    indirect=["read_folder"],
)
def test_the_rule_holds_in_a_bucket(read_folder, files):
    assert read_folder(files) == ["good", "good"]


@pytest.mark.parametrize("files", [STREAM, MARKED, BEAM], ids=["stream", "marked", "beam"])
def test_an_uncommitted_file_is_refused_by_its_own_name(save, read_paths, files):
    paths = {name: save(name, content) for name, content in files.items()}
    for name in (name for name in files if files[name] == BAD):
        with pytest.raises(DpSketchError, match="has not committed"):
            read_paths(paths[name])


def without(files, name):
    return {each: content for each, content in files.items() if each != name}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"t/bucket_0": BAD, "t/_delta_log/0.json": "{}"}, "the Delta table"),
        ({"delta_0000001_0000001_0000/bucket_00000": BAD}, "the Hive ACID table"),
        ({f"events/ducklake-{UUID}.parquet": BAD}, "the DuckLake table"),
        ({"bucket-0/data-0.orc": BAD, "snapshot/snapshot-1": "{}"}, "the Paimon table"),
        (without(STREAM, "k=a b/part-1.csv"), "another job has changed"),
    ],
    ids=["delta", "hive", "ducklake", "paimon", "compacted"],
)
def test_what_cannot_be_read_through_its_log_is_refused(read_folder, files, cause):
    with pytest.raises(DpSketchError, match=cause):
        read_folder(files)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (STREAM | {"_SUCCESS": ""}, "another job has changed"),
        (STREAM | {"_spark_metadata/12": batch()}, "incomplete or corrupt"),
        (STREAM | {"_spark_metadata/10": batch("x")[:-3]}, "incomplete or corrupt"),
        (MARKED | {"a/_committed_1": "["}, "incomplete or corrupt"),
        (MARKED | {"a/other.csv": BAD}, "_started_3 with no _committed_"),
        ({"000000_0": BAD, "delete_delta_0000002_0000002/_orc_acid_version": "2"}, "Hive ACID"),
    ],
    ids=range(6),
)
def test_a_log_that_leaves_doubt_is_refused(save, read_paths, tmp_path, files, cause):
    for name, content in files.items():
        save(name, content)
    with pytest.raises(DpSketchError, match=cause):
        read_paths(tmp_path)


def test_names_that_only_resemble_a_jobs_are_read(save, read_paths, tmp_path):
    save("beam-temp-bucket/base_20240101/a.csv", GOOD)
    save("beam-temp-bucket/delta_20240101_20240102/a.csv", GOOD)
    assert read_paths(tmp_path / "beam-temp-bucket") == ["good", "good"]


@pytest.fixture
def table(tmp_path):
    write_deltalake(tmp_path / "table", pa.table({"user": [1, 2]}))
    DeltaTable(tmp_path / "table").delete("user = 2")
    return tmp_path / "table"


def test_a_delta_table_may_be_a_partition(table, read_paths, tmp_path):
    table = shutil.move(table, tmp_path / "region=eu")
    for pattern in (table, tmp_path / "region=*"):
        assert read_paths(pattern, keys=("region",)) == ["1|eu"]
    for pattern in (tmp_path, tmp_path / "*/*.parquet"):
        with pytest.raises(DpSketchError, match=f"Name the table itself: {table}"):
            read_paths(pattern)


def test_an_escape_in_a_delta_tables_path_is_part_of_its_name(
    table, read_paths, tmp_path, s3_bucket
):
    s3_bucket.put("a%20b/_delta_log/0.json", b"{}")
    write_deltalake(tmp_path / "a b", pa.table({"user": [9]}))
    assert read_paths(shutil.move(table, tmp_path / "a%20b")) == ["1"]
    with pytest.raises(DpSketchError, match="an escape such as %20"):
        read_paths(f"{s3_bucket.url}/a%20b")
