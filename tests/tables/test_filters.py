from decimal import Decimal

import pyarrow as pa
import pytest

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.tables.filters import Filter, apply_filters, parse_filters

TABLE = pa.concat_tables(
    [
        pa.table({"row": [0, 1], "event": ["buy", " view"], "tier": [1.0, 2.0]}),
        pa.table({"row": [2, 3], "event": [None, 'a,"b"=c'], "tier": [1.0, None]}),
    ]
)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        (None, [0, 1, 2, 3]),
        ("event=buy", [0]),
        (" event = buy , view ", [0, 1]),
        ("event!=buy", [1, 2, 3]),
        ("event=", [2]),
        ("event!=null", [0, 1, 3]),
        ('event="a,""b""=c",buy', [0, 3]),
        ("tier=1.00", [0, 2]),
        (["tier=1", "event!=buy"], [2]),
    ],
)
def test_filters_keep_the_rows_that_pass_them_all(where, rows):
    filters = parse_filters(where)
    assert apply_filters(TABLE, filters)["row"].to_pylist() == rows
    (batch,) = TABLE.combine_chunks().to_batches()
    assert apply_filters(batch, filters)["row"].to_pylist() == rows
    assert apply_filters(TABLE.schema.empty_table(), filters).num_rows == 0
    assert parse_filters(map(str, filters)) == filters


@pytest.mark.parametrize(
    "text",
    ["", "a", "=b", "a==b", "a>=1", "a<1", "a=>1", "a='b'", "a=1 and b=2", 'a="b', "a=[1]", 7],
)
def test_a_filter_in_another_language_is_refused(text):
    with pytest.raises(DpSketchError, match="cannot read a filter"):
        Filter.parse(text)


def test_a_filter_needs_a_column_of_keys():
    with pytest.raises(DpSketchError, match=r"'town'\. The columns are: row, event, tier"):
        apply_filters(TABLE, parse_filters("town=Oslo"))
    with pytest.raises(DpSketchError, match="its type is list"):
        apply_filters(pa.table({"a": [[1]]}), parse_filters("a=1"))


@pytest.mark.parametrize("cells", [[1.5, 15.0], [Decimal("1.500"), Decimal(15)]])
@pytest.mark.parametrize("value", ["1.5", "1.50"])
def test_a_number_matches_whatever_its_scale(cells, value):
    assert Filter.parse(f"a={value}").matches(pa.array(cells)).to_pylist() == [True, False]
