import json

import pyarrow as pa
import pytest

from dpsketch_beam.cli.event_input import EventInput
from dpsketch_beam.cli.main import run
from dpsketch_beam.events import ID_COLUMN, ReadOptions

TABLE = {"user": [1, 2, 3], "id": ["a", "b", "a"], "time": [7, 7, 8]}
FORMS = {
    "parquet": TABLE,
    "csv": "user,id,time\n1,a,7\n2,b,7\n3,a,8\n",
    "jsonl": "\n".join(map(json.dumps, pa.table(TABLE).to_pylist())),
}


@pytest.mark.parametrize("form", FORMS)
def test_keys_keep_their_own_names(read_batches, read, form):
    (batch,) = read_batches(FORMS[form], "user,id+time")
    assert batch.schema.names == [ID_COLUMN, "id", "time"]
    assert read(FORMS[form], "user,id+time") == ["1|a|7", "2|b|7", "3|a|8"]


@pytest.mark.parametrize("form", FORMS)
def test_filtered_rows_are_counted(read, tally, form):
    assert read(FORMS[form], "user,id", where=["id=a", "time!=8.0"]) == ["1|a"]
    assert (tally.rows, tally.filtered) == (3, 2)
    assert read(FORMS[form], "user,id", where="id=z") == []


def test_only_a_row_that_passes_can_stop_the_run(read, refusal):
    content = "user,kind,t\n1,test,secret\n2,real,2013-01-31\n3,bad,secret\n"
    assert read(content, "user,,t", where="kind=real") == ["2|2013-01-31 00:00:00+00:00"]
    assert "line 4, column 't'" in refusal(content, "user,,t", where="kind!=test")


def test_the_operator_is_told_of_filtered_rows(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(FORMS["csv"])
    assert run(["count", f"{tmp_path}/a.csv", "--id=user", "--where=id=a", "--epsilon=1"]) == 0
    assert "Read 3 rows. Left out 1 by --where." in capsys.readouterr().err


def test_a_request_is_described_as_ledgers_hold_it(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(FORMS["csv"])
    given = {"events": [str(path)], "id_column": ["user"], "key": ["id"], "time": None}
    given |= {"window": None, "where": None} | vars(ReadOptions())
    unset = ["window", "time", "feature", "value", "encoding", "delimiter", "date_order"]
    recorded = dict.fromkeys([*unset, "epoch_unit", "input_format"])
    recorded |= {"files": [str(path.resolve())], "id": "user", "key": "id", "timezone": "UTC"}
    recorded |= {"verbatim_ids": False}
    assert EventInput(given, None).description() == recorded
    for change in [{"where": ["id=a"]}, {"key": ["id", "time"]}, {"quoting": "none"}]:
        assert EventInput(given | change, None).description() != recorded
