"""A dotted name reaches into a map, and into text that holds JSON."""

import csv
import io
import json

import fastavro
import pyarrow as pa
import pyarrow.orc
import pytest

PROPERTIES = [{"browser": "A", "n": "7"}, {"os": "x"}, None, {"Browser": "B", "n": "7.0"}, {}]
USERS = list(range(len(PROPERTIES)))
TEXTS = [None if each is None else json.dumps(each) for each in PROPERTIES]
MAPS = pa.array(PROPERTIES, pa.map_(pa.string(), pa.string()))


def as_csv(texts):
    csv.writer(file := io.StringIO()).writerows([("user", "props"), *enumerate(texts)])
    return file.getvalue()


def as_orc(column):
    pyarrow.orc.write_table(pa.table({"user": USERS, "props": column}), file := io.BytesIO())
    return file.getvalue()


def as_avro(values, cells):
    kinds = {"user": "int", "props": ["null", {"type": "map", "values": values}]}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    rows = [{"user": user, "props": cell} for user, cell in enumerate(cells)]
    fastavro.writer(file := io.BytesIO(), {"type": "record", "name": "E", "fields": fields}, rows)
    return file.getvalue()


FILES = {
    "map": {"user": USERS, "props": MAPS},
    "text": {"user": USERS, "props": TEXTS},
    "json type": {"user": USERS, "props": pa.array(TEXTS, getattr(pa, "json_", pa.string)())},
    "csv": as_csv(TEXTS),
    "jsonl": "".join(json.dumps({"user": at, "props": TEXTS[at]}) + "\n" for at in USERS),
    "orc": as_orc(MAPS),
    "avro": as_avro("string", PROPERTIES),
}


@pytest.mark.parametrize("form", FILES)
def test_every_format_gives_the_same_properties(read, tally, form):
    assert read(FILES[form], "user,props.browser") == ["0|A", "1|", "2|", "3|B", "4|"]
    assert read(FILES[form], "props.n,props.browser", where="user!=0") == ["7|B"]
    assert read(FILES[form], where="props.os=x") == ["1"]
    assert tally.parts_lacking_properties == 0


def test_a_path_may_go_on_inside_a_property(read):
    deep = {"geo": {"city": "Oslo"}, "a.b": {"city": None}}
    structs = pa.array([deep], pa.map_(pa.string(), pa.struct([("city", pa.string())])))
    for column in (structs, [json.dumps(deep)]):
        outer = pa.StructArray.from_arrays([pa.array(column)], ["props"])
        assert read({"user": [1], "e": outer}, "user,e.props.geo.city") == ["1|Oslo"]
    assert read(as_avro({"type": "map", "values": "int"}, [{"a": {"b": 3}}]), "props.a.b") == ["3"]


def test_a_key_may_hold_a_dot_or_be_a_number(read):
    dotted = pa.array([{"a.b": "x"}], MAPS.type)
    numbered = pa.array([{7: 1.5}], pa.map_(pa.int32(), pa.float64()))
    assert read({"user": [1], "p": dotted, "q": numbered}, "user,p.a.b+q.7") == ["1|x|1.5"]


@pytest.mark.parametrize("form", ["map", "text"])
def test_no_row_decides_whether_a_property_is_refused(read, tally, form):
    assert read(FILES[form], "user,props.browsr") == [f"{user}|" for user in USERS]
    assert tally.parts_lacking_properties == 1


@pytest.mark.parametrize(
    "text", ["secret", '{"k": "secret', "{'k': 'secret'}", '{"k": ["secret"]}']
)
def test_an_unreadable_cell_is_named_unless_it_is_left_out(read, refusal, text):
    content = as_csv(['{"k": true}', text])
    assert "line 3, column 'props.k'" in refusal(content, "user,props.k")
    assert read(content, "user,props.k", where="user=0") == ["0|true"]


def test_a_column_of_numbers_holds_no_properties(refusal):
    assert "no column 'user.id'" in refusal({"user": [1]}, "user.id")
