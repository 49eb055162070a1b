import io

import numpy as np
import pyarrow.parquet as pq
import pytest

import dpsketch_beam as dps
from dpsketch_beam.periods import Window
from dpsketch_beam.privacy.guarantee import Guarantee
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.sketches.kor.touched_count import Figures
from dpsketch_beam.storage.result_columns import CodedColumn, joined_tables, table_json_chunks
from dpsketch_beam.storage.result_files import write_parquet
from dpsketch_beam.storage.results import RowLabels, json_lines, rows_of


@pytest.mark.parametrize(
    "labels",
    [
        RowLabels(),
        RowLabels("Asia/Tokyo", ("land",), covered=Window(5, 15), every="1d"),
        RowLabels(key_columns=("land", "age"), rollup=True, running=True, measure="m"),
    ],
)
def test_lines_are_the_rows_as_json(labels):
    keys = [NO_KEY, 'a"é\n', None, 7, b"\xff", (), ("NO",), ("NO", 1.5)]
    estimates = [dps.KorSketch().private_estimate(epsilon) for epsilon in (1, 2)]
    entries = [
        (Group(key, window), estimate)
        for key in keys
        for window in (None, Window(0, 10), Window(5, 10))
        for estimate in estimates
    ]
    rows = labels.rows(entries, {"release": 2})
    lines = "".join(json_lines(rows.dicts())).encode()
    assert rows.json_lines() == b"".join(table_json_chunks(rows.table())) == lines
    assert rows.dicts() == [labels.rows([each], {"release": 2}).dicts()[0] for each in entries]


def two_metrics():
    """A table of two keys with a rate, and then of a total that has other fields."""
    day, guarantee = (
        CodedColumn.repeating(Window(0, 86_400_000_000), 2),
        Guarantee(1.0, 0.0, "id", "Ok."),
    )
    figures = Figures(*np.array([[0, 12.345678], [0, 10], [3, np.inf], [1, 1], [-2.5, 12.345678]]))
    by_land = RowLabels(key_columns=("land",), where=("a=1", "b=2")).rows_of_figures(
        CodedColumn.of(["NO", "é"]), day, figures, guarantee, {"rate": np.array([np.nan, 0.123456])}
    )
    total = RowLabels(key_columns=()).rows(
        [(Group(), Estimate(5, 4, 6, 1, guarantee, "then"))], {"metric_order": 2}
    )
    return joined_tables([by_land.table(), total.table()])


def test_rows_from_arrays_leave_out_their_nulls():
    stated = {"epsilon": 1.0, "delta": 0.0, "unit": "id", "guarantee": "Ok."}
    day = {"window_start": "1970-01-01T00:00:00+00:00", "window_end": "1970-01-02T00:00:00+00:00"}
    both = stated | day | {"where": "a=1 and b=2"}
    assert rows_of(b"".join(table_json_chunks(two_metrics()))) == [
        both
        | {
            "key": "NO",
            "by": {"land": "NO"},
            "estimate": 0,
            "low": 0,
            "high": 3,
            "unclamped": -2.5,
        },
        both
        | {
            "key": "é",
            "by": {"land": "é"},
            "estimate": 12.35,
            "low": 10,
            "high": None,
            "rate": 0.1235,
        },
        stated
        | dict.fromkeys(["key", *day])
        | {"by": {}, "estimate": 5, "low": 4, "high": 6, "metric_order": 2, "recorded_at": "then"},
    ]


def test_a_table_is_written_as_parquet_of_plain_types():
    write_parquet(file := io.BytesIO(), two_metrics())
    found = pq.read_table(file)
    assert found["by"].to_pylist() == [{"land": "NO"}, {"land": "é"}, {"land": None}]
    assert found["unclamped"].to_pylist() == [-2.5, None, None]
    kinds = [str(found[name].type) for name in ("key", "window_end", "high", "metric_order")]
    assert kinds == ["string", "timestamp[us, tz=UTC]", "double", "int64"]


def test_no_rows_give_no_lines():
    assert RowLabels().rows([]).json_lines() == b""
    assert list(table_json_chunks(joined_tables([]))) == []
