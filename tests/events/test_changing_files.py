import json
import pickle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import (
    EventColumns,
    FileChangedError,
    ReadOptions,
    find_event_files,
    plan_reads,
    read_events,
    splitting,
)
from dpsketch_beam.events.finding import NoFilesError
from dpsketch_beam.events.formats import parquet_rows

READING = EventColumns("user"), ReadOptions()


def write_parquet(path, count):
    pq.write_table(pa.table({"user": range(count)}), path, row_group_size=10)


def write_json(path, count):
    path.write_text("".join(json.dumps({"user": user}) + "\n" for user in range(count)))


@pytest.mark.parametrize("write", [write_parquet, write_json])
@pytest.mark.parametrize("change", ["longer", "garbage", "removed"])
@pytest.mark.parametrize("has_begun", [False, True])
def test_each_part_notices_a_change(tmp_path, tally, monkeypatch, write, change, has_begun):
    monkeypatch.setattr(parquet_rows, "PART_ROWS", 10)
    monkeypatch.setattr(splitting, "PART_BYTES", 100)
    write(path := tmp_path / "events", 40)
    parts = pickle.loads(pickle.dumps(plan_reads([str(path)], *READING)))
    reads = [read_events(part, *READING, tally) for part in parts]
    assert len(reads) > 1
    if has_begun:
        assert sum(len(next(read)) for read in reads) == 40
    path.unlink()
    if change == "longer":
        write(path, 80)
    elif change == "garbage":
        path.write_bytes(b"PAR1\0")
    for read in reads:
        with pytest.raises(FileChangedError, match="while it was being read"):
            next(read)


def test_a_file_in_a_bucket_is_watched_too(s3_bucket, tally):
    (part,) = plan_reads([s3_bucket.put("a.csv", b"user\n1\n")], *READING)
    s3_bucket.put("a.csv", b"user\n2\n")
    with pytest.raises(FileChangedError):
        list(read_events(part, *READING, tally))


@pytest.mark.parametrize(
    ("link", "pattern"),
    [
        *(("1/b.csv", each) for each in ["", "1", "*", "1/*.csv", "**/*.csv", "1/b.csv"]),
        *(("2", each) for each in ["", "*", "*/*.csv", "**/*.csv", "2", "2/*.csv", "2/a.csv"]),
    ],
)
def test_a_broken_link_is_refused(tmp_path, link, pattern):
    (tmp_path / "1").mkdir()
    write_json(tmp_path / "1/a.csv", 1)
    (tmp_path / link).symlink_to("moved")
    with pytest.raises(DpSketchError, match=f"{link} is a broken link") as caught:
        find_event_files([tmp_path / pattern])
    assert not isinstance(caught.value, NoFilesError)


def test_links_that_hide_no_events_are_let_be(tmp_path):
    write_json(tmp_path / "a.csv", 1)
    (tmp_path / ".#a.csv").symlink_to("an editor's lock")
    (tmp_path / "here").symlink_to(".")
    assert len(find_event_files([tmp_path, tmp_path / "*.csv"])) == 1
