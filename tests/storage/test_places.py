import io
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.storage import object_stores, places

NAMES = ["a.x", "b.y", "d/.hidden", "d/c.x", "d/e/f.x", "d/e/g[1].x", "dd/h.x", ".git/i.x"]


@pytest.fixture(params=["local", "s3"])
def root(request, tmp_path):
    return str(tmp_path) if request.param == "local" else request.getfixturevalue("s3_bucket").url


def write(path, data=b"", **options):
    with places.whole_file(path, **options) as file:
        file.write(data)


def test_globs_mean_the_same_everywhere(root):
    for name in NAMES:
        write(f"{root}/{name}")

    def found(pattern, **options):
        return [path[len(root) + 1 :] for path in places.match(f"{root}/{pattern}", **options)]

    assert found("*") == ["a.x", "b.y"]
    assert found("*", folders=True) == ["a.x", "b.y", "d", "dd"]
    assert found("d/*") == ["d/c.x"]
    assert found("*/?.[xy]") == ["d/c.x", "dd/h.x"]
    assert found("**/*.x") == ["a.x", "d/c.x", "d/e/f.x", "d/e/g[1].x", "dd/h.x"]
    assert found("d/e/g[1].x") == ["d/e/g[1].x"]
    assert (found("d"), found("d", folders=True), found("z*")) == ([], ["d"], [])
    assert places.files_under(f"{root}/d") == [f"{root}/{name}" for name in NAMES[2:6]]
    assert [places.is_folder(f"{root}/{name}") for name in ("d", "a.x", "z")] == [1, 0, 0]
    assert [places.is_file(f"{root}/{name}") for name in ("d", "a.x", "z")] == [0, 1, 0]


def test_folder_markers_are_not_files(s3_bucket):
    for name in ("raw/", "raw/old/", "raw/old_$folder$", "raw/a"):
        s3_bucket.put(name)
    raw = f"{s3_bucket.url}/raw"
    assert places.match(f"{raw}/*", folders=True) == places.files_under(raw) == [f"{raw}/a"]


def test_a_file_can_be_read_at_any_position(root):
    table, held = pa.table({"id": range(300_000)}), io.BytesIO()
    pq.write_table(table, held)
    write(f"{root}/t", held.getvalue())
    assert places.size(f"{root}/t") == held.tell() > 2**20
    with places.open_file(f"{root}/t") as file:
        assert pq.ParquetFile(file).read() == table
        file.seek(5)
        assert file.read() == held.getvalue()[5:]


def test_a_write_is_whole_and_can_leave_the_first_file(root):
    def fail():
        with places.whole_file(f"{root}/f") as file:
            file.write(b"half")
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert places.files_under(root) == []
    write(f"{root}/f", b"one", replace=False)
    first = places.version(f"{root}/f")
    with pytest.raises(FileExistsError):
        write(f"{root}/f", b"two", replace=False)
    with places.open_file(f"{root}/f") as file:
        assert file.read() == b"one"
    write(f"{root}/f", b"three")
    assert (places.size(f"{root}/f"), places.files_under(root)) == (5, [f"{root}/f"])
    assert places.version(f"{root}/f") != first


def test_a_file_replaced_while_it_is_read_is_not_mixed(s3_bucket):
    with places.open_file(s3_bucket.put("f", b"old")) as file:
        s3_bucket.put("f", b"new")
        with pytest.raises(DpSketchError, match="replaced while"):
            file.read()


def test_a_missing_bucket_or_file_is_named(s3_bucket):
    with pytest.raises(DpSketchError, match=r"cannot reach s3://absent/x: .*does not exist"):
        write("s3://absent/x")
    with pytest.raises(DpSketchError, match="cannot reach s3://absent/"):
        places.match("s3://absent/*")
    with pytest.raises(DpSketchError, match="no such file"):
        places.open_file(f"{s3_bucket.url}/x")


def test_a_store_that_does_not_answer_is_named(point_s3_at, dead_endpoint, monkeypatch):
    monkeypatch.setattr(object_stores, "_ATTEMPTS", 1)
    point_s3_at(dead_endpoint)
    with pytest.raises(DpSketchError, match="cannot reach s3://bucket/x: Could not connect"):
        write("s3://bucket/x")


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("s3://bucket/x", r"dpsketch-beam\[s3\]"),
        ("gs://bucket/x", r"dpsketch-beam\[gs\]"),
        ("hdfs://name/x", "only local, s3:// and gs://"),
        (Path("s3://bucket/x"), "Give s3://bucket/x as text"),
        ("s3:///x", "names no bucket"),
    ],
)
def test_a_url_is_never_taken_for_a_local_folder(path, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "boto3", None)
    monkeypatch.setitem(sys.modules, "google.cloud.storage", None)
    with pytest.raises(DpSketchError, match=said):
        write(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files with no name")
def test_a_file_that_may_lose_cannot_be_read_while_it_is_written(tmp_path):
    with places.whole_file(tmp_path / "f", replace=False) as file:
        file.write(b"noise")
        file.flush()
        assert not list(tmp_path.iterdir())
    assert (tmp_path / "f").read_bytes() == b"noise"


def test_a_file_in_the_folder_s_place_is_not_taken_for_an_earlier_write(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(DpSketchError, match="cannot make the folder"):
        write(tmp_path / "out/f", replace=False)


def test_a_broken_link_is_listed_as_a_file_and_refused_as_a_folder(tmp_path):
    write(tmp_path / "monday/a.x")
    (tmp_path / "monday/b.x").symlink_to("moved")
    both = [str(tmp_path / "monday" / name) for name in ("a.x", "b.x")]
    assert places.match(tmp_path / "*/*.x") == places.files_under(tmp_path) == both
    (tmp_path / "tuesday").symlink_to("unmounted")
    for pattern in ("*/a.x", "tuesday/*.x", "**/a.x"):
        with pytest.raises(DpSketchError, match="is a broken link"):
            places.match(tmp_path / pattern)


def test_a_folder_is_found_with_rights_to_it_alone(s3_bucket, faulty_s3):
    file, folder = s3_bucket.put("team/a"), f"{s3_bucket.url}/team"
    faulty_s3.only_under = "team/"
    assert (places.is_file(folder), places.is_folder(folder)) == (False, True)
    assert places.match(f"{folder}/*") == [file]
    with pytest.raises(DpSketchError, match="Access Denied"):
        places.is_file(s3_bucket.put("other"))


def test_a_range_that_is_cut_short_is_read_again(s3_bucket, faulty_s3):
    with places.open_file(s3_bucket.put("f", b"0123456789")) as file:
        faulty_s3.cut_bodies = 2
        assert (file.read(), faulty_s3.cut_bodies) == (b"0123456789", 0)
