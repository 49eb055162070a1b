import json
from decimal import Decimal
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam import count_distinct
from dpsketch_beam.cli.main import run
from dpsketch_beam.errors import DpSketchError, MismatchError
from dpsketch_beam.events import (
    ID_COLUMN,
    EventColumns,
    ReadCounts,
    ReadOptions,
    plan_reads,
    read_events,
)
from dpsketch_beam.tables.id_parts import joined_ids

TENANTS = ["ab", "a", "a", "a", None, "", "é"]
USERS = ["c", "bc", "7", "7", "8", "9", "7"]
JOINED = [b"2:ab,1:c,", b"1:a,2:bc,", b"1:a,1:7,", b"1:a,1:7,", "2:é,1:7,".encode()]
READING = EventColumns(("tenant", "user")), ReadOptions()


@pytest.mark.parametrize("seven", [7, 7.0, "7", b"7", Decimal("7.00")])
def test_the_encoding_is_that_of_the_format_page(seven):
    parts = [pa.array(["acme", None, "b"]), pa.array([seven, seven, None])]
    assert joined_ids(parts).to_pylist() == [b"4:acme,1:7,", None, None]
    assert joined_ids([part[1:] for part in parts]).to_pylist() == [None, None]
    assert joined_ids([part[:0] for part in parts]).to_pylist() == []
    assert joined_ids(parts[1:]) is parts[1]


@pytest.mark.parametrize("write", ["to_csv", "to_parquet"])
def test_files_give_joined_ids(tmp_path, write, capsys):
    path, tally = str(tmp_path / "events"), ReadCounts()
    getattr(pd.DataFrame({"tenant": TENANTS, "user": USERS}), write)(path)
    (source,) = plan_reads([path], *READING)
    (batch,) = read_events(source, *READING, tally)
    assert (batch[ID_COLUMN].to_pylist(), tally.missing_ids) == (JOINED, 2)
    # At epsilon 99, noise other than 0 has a chance below 1e-40.
    assert run(["count", path, "--id=tenant", "--id=user", "--epsilon=99", "--format=json"]) == 0
    assert round(json.loads(capsys.readouterr().out)["estimate"]) == 4


def test_a_frame_joins_them_after_its_filter():
    frame = pd.DataFrame({"tenant": [*TENANTS, "x"], "user": [*USERS, 1.5]})
    counted = count_distinct(frame, id=["tenant", "user"], where="tenant!=x", epsilon=99)
    assert round(counted["estimate"][0]) == 4


def test_uuids_as_bytes_and_as_text_are_refused_in_any_part(tmp_path):
    users = {"a": pa.array([UUID(int=1).bytes], pa.binary(16)), "b": [str(UUID(int=1))]}
    for name, column in users.items():
        pq.write_table(pa.table({"tenant": ["t"], "user": column}), tmp_path / name)
    assert plan_reads([str(tmp_path / "a")], *READING)
    with pytest.raises(MismatchError, match="count twice"):
        plan_reads([str(tmp_path / name) for name in users], *READING)


@pytest.mark.parametrize(("names", "cause"), [((), "empty"), (("a", "a"), "twice"), ({"a"}, "set")])
def test_bad_lists_are_refused(names, cause):
    with pytest.raises(DpSketchError, match=cause):
        EventColumns(names)
