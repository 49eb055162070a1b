"""Ids and keys whose types differ from file to file, or from the way that they are listed."""

from pathlib import Path
from uuid import UUID

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps
from dpsketch_beam.storage import file_header
from dpsketch_beam.transforms import (
    BuildSketch,
    MergeSketches,
    ReadSketches,
    ReleaseEstimates,
    WriteSketches,
)
from tests.beam_runs import new_pipeline, run

USERS = [UUID(int=number**29) for number in range(1, 21)]
EXACT = "--epsilon 1000 --format json"


@pytest.fixture
def sketch(dpsketch):
    """Of files that each hold the same 20 people."""
    raw = pa.array([user.bytes for user in USERS], pa.binary(16))
    pq.write_table(pa.table({"user": raw}), "bytes.parquet")
    pq.write_table(pa.table({"user": pa.uuid().wrap_array(raw)}), "typed.parquet")
    pq.write_table(pa.table({"user": list(map(str, USERS))}), "text.parquet")
    Path("text.csv").write_text("\n".join(["user", *map(str, USERS), ""]))
    field = {"name": "user", "type": {"type": "fixed", "name": "Id", "size": 16}}
    with open("bytes.avro", "wb") as file:
        schema = {"type": "record", "name": "Event", "fields": [field]}
        fastavro.writer(file, schema, [{"user": user.bytes} for user in USERS])
    return lambda out, events: dpsketch(f"sketch {events} --id user --out {out}")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("typed.parquet --uuid-bytes", "typed.parquet"),
        ("bytes.parquet", "text.csv"),
        ("bytes.avro", "text.parquet"),
    ],
)
def test_uuids_as_bytes_and_as_text_do_not_meet(dpsketch, refused, sketch, first, second):
    sketch("a", first)
    sketch("b", second)
    dpsketch("merge a --out merged")
    for name in "ab":
        dpsketch(f"publish {name} --epsilon 1 --out {name}.public")
    for command in (
        "merge a b --out both",
        f"estimate merged b {EXACT}",
        f"compare a b {EXACT}",
        "estimate a.public b.public",
    ):
        assert "would count twice" in refused(command)
    with pytest.raises(dps.DpSketchError, match="would count twice"):
        new_pipeline() | ReadSketches(["a", "b"])
    for step in (MergeSketches.Globally(), ReleaseEstimates(1.0), WriteSketches("both")):
        pipeline = new_pipeline()
        both = [pipeline | name >> ReadSketches(name) for name in "ab"] | beam.Flatten()
        with pytest.raises(dps.DpSketchError, match="would count twice"):
            both | step


@pytest.mark.parametrize(
    ("first", "second"),
    [("typed.parquet --uuid-bytes", "bytes.avro"), ("typed.parquet", "text.csv")],
)
def test_uuids_in_one_form_merge(dpsketch, sketch, first, second):
    sketch("a", first)
    sketch("b", second)
    assert dpsketch(f"estimate a b {EXACT}").counts == {(None, None): 20}


def test_one_run_refuses_uuids_in_both_forms(refused, sketch):
    for files in ("bytes.parquet text.csv", "typed.parquet text.csv --uuid-bytes"):
        assert "would count twice" in refused(f"count {files} --id user {EXACT}")


def test_a_version_1_file_does_not_meet_a_uuid_column_read_as_text(
    dpsketch, refused, sketch, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(file_header, "FORMAT_VERSION", 1)
        sketch("old", "bytes.parquet")
    dpsketch("merge old --out merged")
    sketch("new", "typed.parquet")
    for name in ("old", "merged"):
        assert "with --uuid-bytes" in refused(f"estimate {name} new {EXACT}")
    sketch("new", "typed.parquet --uuid-bytes")
    assert dpsketch(f"estimate merged new {EXACT}").counts == {(None, None): 20}


PAID = pa.table({"user": range(30), "paid": [True, True, False] * 10})


def test_a_boolean_column_refuses_keys_in_another_spelling(dpsketch, refused):
    pq.write_table(PAID, "paid.parquet")
    count = f"count paid.parquet --id user --key paid {EXACT} --keys"
    assert "List it as true" in refused(f"{count} True,false")
    assert "List it as false" in refused(f"{count} true,0")
    assert dpsketch(f"{count} true,1").counts == {("true", None): 20, ("1", None): 0}


def test_booleans_that_beam_stored_are_listed_as_words(dpsketch, refused):
    build = BuildSketch.FromBatches(id="user", key="paid")
    run(lambda p: p | beam.Create([PAID]) | build | WriteSketches("flags"))
    Path("text.csv").write_text("user,paid\n100,true\n101,1\n")
    dpsketch("sketch text.csv --id user --key paid --out texts")
    found = dpsketch(f"estimate flags texts --keys true,false {EXACT}").counts
    assert found == {("true", None): 21, ("false", None): 10}
    assert "over the budget" in refused("estimate flags texts --keys 1 --epsilon 1 --budget 1000")
    found = dpsketch(f"estimate flags texts --keys true,1 {EXACT}").counts
    assert found == {("true", None): 1, ("1", None): 21}
