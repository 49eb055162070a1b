import json
import struct
import sys
import zlib
from datetime import date
from uuid import UUID

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from dpsketch_beam.errors import DpSketchError


def test_partitions_are_columns_however_the_files_are_named(save, read_paths, tmp_path):
    files = [
        save("lake/day=2024-01-01/city=New%20York/a.parquet", {"user": [1]}),
        save("lake/day=2024-01-02/city=__HIVE_DEFAULT_PARTITION__/b.csv", "user\n2\n"),
        save("lake/day=2024-01-02/city=7.0/c.json", '{"user": 3}'),
    ]
    expected = [
        "1|New York|2024-01-01 00:00:00+00:00",
        "2||2024-01-02 00:00:00+00:00",
        "3|7|2024-01-02 00:00:00+00:00",
    ]
    for paths in ([tmp_path], files, [tmp_path / "lake/day=*"], [tmp_path / "**/*.*"]):
        assert read_paths(*paths, keys=("City",), times=("day",)) == expected
    assert read_paths(tmp_path, where="day!=2024-01-01") == ["2", "3"]


def test_partitions_join_into_a_time(save, read_paths, tmp_path):
    save("year=2024/month=02/day=3/a.csv", "user,clock\n1,09:30\n")
    times = ("year", "month", "day", "clock")
    assert read_paths(tmp_path, times=times) == ["1|2024-02-03 09:30:00+00:00"]


def test_a_column_in_the_file_comes_before_its_folder(save, read_paths, tmp_path):
    save("k=folder/a.parquet", {"user": [1], "k": ["file"]})
    save("k=folder/b.csv", "user,k\n2,file\n")
    save("k=folder/c.json", '{"user": 3, "k": "file"}\n{"user": 4}\n')
    assert read_paths(tmp_path, keys=("k",)) == ["1|file", "2|file", "3|file", "4|folder"]
    with pytest.raises(DpSketchError, match=r"no column 'town'.* Its folders give 'k'"):
        read_paths(tmp_path, keys=("town",))


@pytest.mark.parametrize("pattern", ["", "**/*", "**/part*"])
def test_unfinished_and_hidden_files_are_left_out(save, read_paths, tmp_path, pattern):
    save("_day=1/part-0.csv", "user\n1\n")
    for folder in ["_temporary/0/attempt_1", ".spark-staging-1", "_staging", "__magic_job-1"]:
        save(f"{folder}/_day=2/part-1.csv", "user\n2\n")
    for name in ["_SUCCESS", ".part-0.csv.crc", "part-2.csv._COPYING_", "part-3.csv.tmp"]:
        save(f"_day=1/{name}", "user\n3\n")
    assert read_paths(tmp_path / pattern) == ["1"]


def test_a_folder_may_hold_notes_and_the_output_of_idle_tasks(save, read_paths, tmp_path):
    for name, content in [("a.csv", "user\n1"), ("README.md", "Hi"), ("part-00001-c000.json", "")]:
        save(name, content)
    assert read_paths(tmp_path) == ["1"]
    (tmp_path / "a.csv").unlink()
    with pytest.raises(DpSketchError, match="holds no event files"):
        read_paths(tmp_path)


def test_what_a_path_spells_out_is_read_unless_it_is_uncommitted(save, read_paths, tmp_path):
    save("_staging/_a.csv.tmp", "user\n1\n")
    assert read_paths(tmp_path / "_staging/*.tmp") == ["1"]
    with pytest.raises(DpSketchError, match="has not committed"):
        read_paths(save("out/_temporary/0/attempt_1/a.csv", "user\n1\n"))


@pytest.fixture
def delta(tmp_path):
    """Of four ids, one is deleted, and one came with a new column."""
    path, day = tmp_path / "lake" / "table", date(2024, 1, 2)
    write_deltalake(path, pa.table({"user": [1, 2, 3], "day": [day] * 3}), partition_by=["day"])
    DeltaTable(path).delete("user = 2")
    later = pa.table({"user": [4], "day": [day], "geo": [{"city": "Oslo"}]})
    write_deltalake(path, later, mode="append", schema_mode="merge")
    return path


def test_a_delta_table_is_read_by_its_log(delta, read_paths):
    assert read_paths(delta, f"{delta}/", keys=("day", "geo.city")) == [
        "1|2024-01-02|",
        "3|2024-01-02|",
        "4|2024-01-02|Oslo",
    ]
    assert read_paths(delta.parent / "*") == ["1", "3", "4"]


def test_deletion_vectors_and_renamed_columns_are_applied(save, read_paths, tmp_path):
    data = save("a.parquet", {"col-1": [10, 11, 12]})
    # A Roaring bitmap that holds row 1, in the file that the all-zero UUID names.
    bitmap = struct.pack("<IQI IIHHI H", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (tmp_path / f"deletion_vector_{UUID(int=0)}.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "cardinality": 1}
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"}
    field = {"name": "user", "type": "long", "nullable": True, "metadata": mapping}
    features = ["deletionVectors", "columnMapping"]
    actions = {
        "protocol": {"minReaderVersion": 3, "minWriterVersion": 7}
        | {"readerFeatures": features, "writerFeatures": features},
        "metaData": {"id": "1", "format": {"provider": "parquet", "options": {}}}
        | {"schemaString": json.dumps({"type": "struct", "fields": [field]})}
        | {"partitionColumns": [], "configuration": {"delta.columnMapping.mode": "name"}},
        "add": {"path": data.name, "size": data.stat().st_size, "partitionValues": {}}
        | {"modificationTime": 1, "dataChange": True, "stats": '{"numRecords": 3}'}
        | {"deletionVector": vector | {"sizeInBytes": len(bitmap)}},
    }
    lines = (json.dumps({name: action}) for name, action in actions.items())
    save(f"_delta_log/{0:020}.json", "\n".join(lines))
    assert read_paths(tmp_path) == ["10", "12"]


def test_the_files_of_a_table_are_not_read_without_it(delta, read_paths):
    for pattern in [delta / "*/*.parquet", delta.parent, next(delta.glob("day=*"))]:
        with pytest.raises(DpSketchError, match=f"Name the table itself: {delta}"):
            read_paths(pattern)


@pytest.mark.parametrize(
    ("marker", "kind"), [(".hoodie/a", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_other_tables_are_refused(save, read_paths, tmp_path, marker, kind):
    save(marker, "{}")
    save("data/a.parquet", {"user": [1]})
    with pytest.raises(DpSketchError, match=f"the {kind} table"):
        read_paths(tmp_path / "data")


def test_a_damaged_delta_table_gets_one_message(delta, read_paths):
    for path in delta.glob("*/*.parquet"):
        path.write_text("secret")
    with pytest.raises(DpSketchError, match="cannot read this Delta table") as caught:
        read_paths(delta)
    assert caught.value.__context__ is None


def test_the_extra_for_delta_is_named(delta, read_paths, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DpSketchError, match=r"pip install 'dpsketch-beam\[delta\]'"):
        read_paths(delta)
