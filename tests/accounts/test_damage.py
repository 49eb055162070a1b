"""A damaged ledger is refused. It never gives another answer, and never forgets what was spent."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage.store import Store
from tests.fixtures.v2.ledger import PATH as VERSION_2

SKETCH = dps.KorSketch(64)


def used(place):
    ledger = dps.Ledger(place)
    ledger.set_limit(2)
    for name in "xy":
        ledger.private_estimate(SKETCH, 1, name=name)
    return ledger


def state(ledger):
    return ledger.limit, ledger.spent(), ledger.private_estimate(SKETCH, 1, name="y")


def test_a_flipped_bit_is_refused_or_changes_nothing(tmp_path):
    path = tmp_path / "l"
    ledger = used(path)
    right, whole, refusals = state(ledger), path.read_bytes(), 0
    page_heads = [page + at for page in range(0, len(whole), 4096) for at in range(12)]
    chance, filled = random.Random(0), [at for at, byte in enumerate(whole) if byte]
    for at in [*page_heads, *chance.sample(filled, 200)]:
        path.write_bytes(
            whole[:at] + bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :]
        )
        try:
            assert state(ledger) == right
        except dps.DpSketchError:
            refusals += 1
    assert refusals > 100


@pytest.mark.parametrize("version", [2, 3])
def test_a_file_that_is_cut_short_is_refused_and_left_alone(tmp_path, version):
    path = tmp_path / "l"
    used(path) if version == 3 else shutil.copy(VERSION_2, path)
    whole = path.read_bytes()
    for length in (0, 1, 100, 4096, len(whole) - 4096, len(whole) - 300, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(dps.DpSketchError, match=r"is damaged|is an empty file|not a database"):
            dps.Ledger(path).private_estimate(SKETCH, 0.01, name="z")
        assert path.read_bytes() == whole[:length]


def test_an_old_answer_that_cannot_be_read_is_named(tmp_path):
    (tmp_path / "l").write_bytes(VERSION_2.read_bytes().replace(b'{"value"', b'{"vclue"'))
    with pytest.raises(dps.FormatError, match="its answer to 'estimate' cannot be read"):
        dps.Ledger(tmp_path / "l").private_estimate(SKETCH, 0.2, name="estimate")


@pytest.mark.parametrize("rows", ["number > 0", "number = 2", "number = 3"])
def test_lost_rows_are_noticed(tmp_path, rows):
    ledger = used(tmp_path / "l")
    with closing(sqlite3.connect(tmp_path / "l", isolation_level=None)) as connection:
        connection.execute(f"DELETE FROM entries WHERE {rows}")
    with pytest.raises(dps.FormatError, match="an entry is missing"):
        ledger.private_estimate(SKETCH, 1, name="z")


@pytest.mark.parametrize("numbers", [[1, 2, 3], [3]])
def test_lost_entries_in_a_bucket_are_noticed(s3_bucket, numbers):
    ledger = used(s3_bucket.url)
    for number in numbers:
        Store(s3_bucket.url).delete(f".dpsketch-ledger/{number:08d}.entry")
    with pytest.raises(dps.FormatError, match="it is missing"):
        ledger.private_estimate(SKETCH, 1, name="z")


def test_a_broken_link_is_not_a_new_ledger(tmp_path):
    (tmp_path / "l").symlink_to("moved")
    with pytest.raises(dps.DpSketchError, match="broken link"):
        dps.Ledger(tmp_path / "l").private_estimate(SKETCH, 1, name="x")


@pytest.mark.parametrize(("name", "place"), [("l", "l"), ("d/.dpsketch-ledger.sqlite", "d")])
def test_an_uploaded_file_is_not_taken_for_a_new_ledger(s3_bucket, name, place):
    s3_bucket.put(name, VERSION_2.read_bytes())
    with pytest.raises(dps.DpSketchError, match="keep it on a disk"):
        dps.Ledger(f"{s3_bucket.url}/{place}").spent()


def test_a_folder_that_was_copied_from_a_bucket_keeps_its_ledger(s3_bucket, tmp_path):
    right, bucket = state(used(s3_bucket.url)), Store(s3_bucket.url)
    for name in bucket.names():
        Store(str(tmp_path)).create(name, bucket.read(name))
    assert state(dps.Ledger(tmp_path)) == right
