import errno
import os
import struct
import tracemalloc

import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.frames import MAGIC, write_frames
from dpsketch_beam.storage.merging import Selection, StoredSketches
from tests.sketches.families import holding

KOR = dps.KorSketch(16)
RECORDS = [
    (key, (0, 10), holding(KOR, range(count))) for key, count in (("a", 3), (7, 0), ("é", 99))
]


def read(path):
    return list(dps.read_sketches(path))


def test_records_come_back_and_only_raw_files_are_private(tmp_path):
    dps.write_sketches(tmp_path / "raw", iter(RECORDS))
    dps.write_sketches(tmp_path / "published", [(None, None, KOR.publish(1.0))])
    (tmp_path / "plain").touch()
    assert read(tmp_path / "raw") == RECORDS
    assert (tmp_path / "raw").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "published").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_every_truncation_and_every_damaged_byte_is_caught_and_names_the_file(tmp_path):
    dps.write_sketches(tmp_path / "good", RECORDS)
    data = (tmp_path / "good").read_bytes()
    cuts = [data[:at] for at in range(len(data))]
    flips = [
        data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))
    ]
    for damaged in (*cuts, *flips, data + b"\0", data + data):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(dps.FormatError, match=r"cannot read .*bad"):
            read(tmp_path / "bad")


def test_a_huge_claimed_record_and_a_newer_version_are_refused(tmp_path):
    (tmp_path / "huge").write_bytes(MAGIC + struct.pack("<I", 2**32 - 1))
    with pytest.raises(dps.FormatError, match="is past"):
        read(tmp_path / "huge")
    with (tmp_path / "newer").open("wb") as file:
        write_frames(file, [b"\x08\x04"])
    with pytest.raises(dps.FormatError, match="version 4 is newer"):
        read(tmp_path / "newer")


def interrupted():
    yield RECORDS[0]
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("records", "error"),
    [
        (interrupted, KeyboardInterrupt),
        (lambda: [*RECORDS, ("b", (0, 10), KOR.publish(1.0))], dps.MismatchError),
        (lambda: [*RECORDS, ("b", None, KOR)], dps.MismatchError),
        (lambda: [(object(), None, KOR)], dps.DpSketchError),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, records, error):
    dps.write_sketches(tmp_path / "s", RECORDS)
    with pytest.raises(error):
        dps.write_sketches(tmp_path / "s", records())
    assert (os.listdir(tmp_path), read(tmp_path / "s")) == (["s"], RECORDS)


def test_a_full_disk_names_the_file_and_leaves_the_old_one(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    dps.write_sketches(tmp_path / "s", RECORDS)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dps.DpSketchError, match=r"cannot write .*/s: No space left"):
        dps.write_sketches(tmp_path / "s", RECORDS[:1])
    assert (os.listdir(tmp_path), read(tmp_path / "s")) == (["s"], RECORDS)


def test_merging_holds_the_output_groups_and_not_the_input(tmp_path):
    dense = holding(dps.KorSketch(), range(5000))
    dps.write_sketches(tmp_path / "s", (("k", (at, at + 1), dense) for at in range(500)))
    tracemalloc.start()
    try:
        merged = StoredSketches([str(tmp_path / "s")], Selection(window="all")).merged()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert merged == {("k", None): dense}
    assert peak < (tmp_path / "s").stat().st_size / 2


def test_a_window_of_other_than_whole_microseconds_is_refused(tmp_path):
    with pytest.raises(dps.DpSketchError, match="whole microseconds"):
        dps.write_sketches(tmp_path / "s", [(None, ("2013-01-01", 0.5), dps.KorSketch())])
