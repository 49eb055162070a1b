import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events import (
    ID_COLUMN,
    EventColumns,
    ReadCounts,
    ReadOptions,
    mark_column,
    plan_reads,
    read_events,
)
from dpsketch_beam.tables.filters import parse_filters


def rows_of(path, **filters):
    reading = EventColumns("user", **filters), ReadOptions()
    (source,) = plan_reads([str(path)], *reading)
    return [
        row for batch in read_events(source, *reading, ReadCounts()) for row in batch.to_pylist()
    ]


@pytest.fixture
def path(tmp_path):
    cells = {"user": [1, 2, 3, 4, None], "event": ["buy", "view", None, "buy", "buy"]}
    cells |= {"price": [1.5, 1.5, None, 2.0, 1.5], "tags": [[1]] * 5}
    pq.write_table(pa.table(cells), tmp_path / "a.parquet")
    return tmp_path / "a.parquet"


def test_a_mark_is_true_of_the_rows_that_where_would_keep(path):
    texts = [["event=buy"], ["event!=view", "price=1.50"], ["event="], [], ["user!=4"]]
    marks, where = tuple(map(parse_filters, texts)), parse_filters("user!=4")
    rows = rows_of(path, where=where, marks=marks)
    assert [row[ID_COLUMN] for row in rows] == [1, 2, 3]
    for index, mark in enumerate(marks):
        kept = [row[ID_COLUMN] for row in rows_of(path, where=where + mark)]
        assert [row[mark_column(index)] for row in rows] == [user in kept for user in (1, 2, 3)]


@pytest.mark.parametrize(("text", "cause"), [("evnt=a", "no column 'evnt'"), ("tags=1", "list")])
def test_a_mark_is_checked_as_where_is(path, text, cause):
    with pytest.raises(DpSketchError, match=cause):
        rows_of(path, marks=(parse_filters(text),))
