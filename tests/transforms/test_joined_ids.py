"""An id of several columns is the same id in rows, in batches and in files."""

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps
from dpsketch_beam.cli.main import run
from dpsketch_beam.transforms import BuildSketch, CountDistinct, ReadSketches
from tests.beam_runs import NO_NOISE, values

ROWS = [
    {"tenant": tenant, "user": user}
    for tenant, user in [("a", 7), ("a", 7), ("b", 7), ("a", 8), (None, 9), ("", 9), ("a", None)]
]
JOINED = ["1:a,1:7,", "1:b,1:7,", "1:a,1:8,"]
IDS = ["tenant", "user"]
INPUTS = {"FromRows": ROWS, "FromBatches": [pa.Table.from_pylist(ROWS)]}


def expected_bytes():
    sketch = dps.KorSketch()
    sketch.update(JOINED)
    return sketch.to_bytes()


@pytest.mark.parametrize("route", INPUTS)
def test_a_sketch_holds_the_joined_ids(route):
    step = getattr(BuildSketch, route)(dps.KorSketch(), id=IDS)
    (sketch,) = values(lambda pipeline: pipeline | beam.Create(INPUTS[route]) | step)
    assert sketch.to_bytes() == expected_bytes()


def test_a_bound_is_on_the_joined_id():
    """Each of the three ids has one key. Tenant a has two keys, and so has user 7."""
    step = CountDistinct.FromRows(NO_NOISE, id=IDS, key="k", keys=list("xyz"), max_keys_per_id=1)
    rows = [row | {"k": key} for row, key in zip(ROWS[1:4], "xyz", strict=True)]
    counted = values(lambda pipeline: pipeline | beam.Create(rows) | step)
    assert [round(row.estimate) for row in counted] == [1, 1, 1]


def test_the_command_stores_the_same_sketch(tmp_path):
    pq.write_table(INPUTS["FromBatches"][0], events := tmp_path / "a.parquet")
    out = str(tmp_path / "a.sketch")
    assert run(["sketch", str(events), "--id=tenant", "--id=user", "--out", out]) == 0
    (sketch,) = values(lambda pipeline: pipeline | ReadSketches(out))
    assert sketch.to_bytes() == expected_bytes()
