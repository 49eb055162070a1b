import json

import pyarrow as pa
import pytest

from dpsketch_beam.dashboard.columns import columns_of_files
from dpsketch_beam.dashboard.page import page_of_table, write_page
from dpsketch_beam.dashboard.results import parse_result
from dpsketch_beam.dashboard.views import build_views


def table_of(rows, encode=lambda column: column):
    rows = [each | {"by": json.dumps(each["by"])} for each in rows]
    names = dict.fromkeys(name for each in rows for name in each)
    columns = {name: pa.array([each.get(name) for each in rows]) for name in names}
    texts = {name: encode(each) for name, each in columns.items() if each.type == pa.string()}
    return pa.table(columns | texts)


def charted(*files):
    columns = columns_of_files([[parse_result(row) for row in file] for file in files])
    return sorted(view["rows"]["estimate"].tolist() for view in build_views(columns))


def in_chunks_with_narrow_indexes(column):
    narrow = pa.dictionary(pa.int8(), pa.string())
    chunks = [column.slice(at, 100).dictionary_encode() for at in range(0, len(column), 100)]
    return pa.chunked_array([chunk.cast(narrow) for chunk in chunks])


@pytest.mark.parametrize(
    "encode",
    [
        lambda column: column,
        lambda column: column.cast(pa.large_string()),
        lambda column: column.dictionary_encode(null_encoding="encode"),
        in_chunks_with_narrow_indexes,
    ],
)
def test_a_table_gives_the_page_that_its_file_gives(report_row, append, tmp_path, encode):
    rows = [report_row(1, report=..., guarantee="The old.")]
    rows += [report_row(2, estimate=20.5 + key, country=f"k{key}") for key in range(150)]
    rows += [report_row(2, metric="Ratio", count="ratio") | {"estimate": None, "high": None}]
    rows += [
        report_row(2, metric="Parts", count="lifecycle", part=part, epsilon_so_far=2, partial=True)
        for part in ("churned", "new")
    ]
    write_page([append(rows)], tmp_path / "page.html")
    assert page_of_table(table_of(rows, encode)) == (tmp_path / "page.html").read_bytes()


def test_a_report_s_metric_stays_one_chart_through_terms_and_edits(report_row):
    later = {"epsilon": 2, "guarantee": "Other.", "title": "Renamed", "metric_order": 3}
    assert charted([report_row(1, 1, 10), report_row(2, 1, 20, **later)]) == [[10, 20]]


def test_older_rows_join_their_own_file_s_report_only(report_row):
    old, new = report_row(1, 1, 10, report=...), report_row(2, 1, 20)
    assert charted([old, new]) == [[10, 20]]
    assert charted([old], [new]) == [[10], [20]]
    assert charted([old, new, report_row(2, 1, 30, report="b2")]) == [[10], [20], [30]]
    assert charted([old, new, report_row(2, 1, 30, report=...)]) == [[10, 30], [20]]
    assert charted([old, new | {"count": "new"}]) == [[10], [20]]


def test_key_columns_are_named_in_the_order_of_the_key_s_text(report_row):
    row = report_row(key="web / NO", by={"device": "web", "country": "NO"})
    [view] = build_views(columns_of_files([[parse_result(row)]]))
    assert view["key_columns"] == ["device", "country"]
