import json

import pytest

from dpsketch_beam.events import lines
from dpsketch_beam.events.formats import json_rows

CLEAN = '{"user": 17850, "geo": {"city": "Zürich"}}\n{"user": 7, "geo": null}\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n  \r\n"),
        CLEAN.replace("17850", '" 17850"'),
        CLEAN.replace("17850", "17850.0"),
        CLEAN.replace('"user": 7', '"User": 7'),
        CLEAN.replace('"geo": {"city": "Zürich"}', '"geo.city": "Z\\u00fcrich"'),
        CLEAN + '{"user": null}\n{}\n{"user": NaN}',
    ],
)
def test_files_as_people_save_them_give_the_same_rows(read, content):
    assert read(content, "user,geo.city") == ["17850|Zürich", "7|"]


def test_clean_files_stay_on_the_fast_path(read, monkeypatch):
    monkeypatch.delattr(json_rows, "_read_irregular")
    assert read(CLEAN, "user,geo.city") == ["17850|Zürich", "7|"]


def test_no_id_passes_through_a_float(read):
    ids = [str(2**53 + 1), str(2**64 + 1), "1.5"]
    assert read("".join(f'{{"user": {each}}}\n' for each in ids)) == ids


def test_a_fractional_time_does_not_round_another(read):
    content = '{"user": 1, "t": 1357084799999999999}\n{"user": 2, "t": 1357084800.5}\n'
    assert read(content, "user,,t")[0] == "1|2013-01-01 23:59:59.999999+00:00"


def test_a_field_may_first_appear_late(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 256)
    assert read('{"page": 1}\n' * 200 + '{"user": "ann"}\n') == ["ann"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"user": "secret', "truncated"),
        ('"secret"', "not a JSON object"),
        ('[{"user": "secret"}]', "a JSON array"),
        ('{"user": 1} null {"user": "secret"}', "not a whole JSON object"),
        ('{"user": ["secret"]}', "'user' holds a list"),
        ('{"user": true}', "'user' holds true or false"),
        ('{"user": "secret\\udc00"}', "not UTF-8"),
        ('{"user": 1, "x": ' + "[" * 100 + "]" * 100 + "}", "the limit of 100"),
        ('{"x":' * 100_000, "the limit of 100"),
    ],
    ids=range(9),
)
def test_a_bad_line_is_named(refusal, line, expected):
    message = refusal(CLEAN + line)
    assert "line 3" in message
    assert expected in message


def test_brackets_in_text_or_side_by_side_are_not_nesting(read):
    assert read('{"user": 1, "x": "' + "[" * 200 + '", "y": [' + "[]," * 200 + "0]}") == ["1"]


def test_a_missing_field_lists_no_name_that_could_be_an_id(refusal):
    assert "one of: 'user', 'by.*'" in refusal('{"user": 1, "by": {"secret": 1}}\n' * 2, "nobody")
    assert "could be ids" in refusal('{"secret": 1}\n{"bob": 2}\n', "nobody")
    assert "could be ids" in refusal('{"secret": 1, "bob": 2}\n', "nobody")


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("block_bytes", [5, 64, 4096])
def test_an_array_is_read_in_pieces(read, monkeypatch, indent, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    monkeypatch.delattr(json_rows, "_read_irregular")
    keys = ['a"],', "\\", '\\"},{', "é\nx"]
    items = [{"user": user, "x": [1, {"y": []}], "k": key} for user, key in enumerate(keys)]
    text = "\n" + json.dumps(items, indent=indent, ensure_ascii=False) + "\r\n"
    expected = [f"{user}|{key}" for user, key in enumerate(keys)]
    assert read(text, "user,k") == read(text.encode("utf-16"), "user,k") == expected


def test_an_empty_array_has_no_rows(read):
    assert read("[ ]\n") == []


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ('{"user": "secret"}', "not closed"),
        ('"secret"]', "not a JSON object"),
        ('{"user": "secret"} 3]', "not a whole JSON object"),
        ('{"user": 2}] [{"user": "secret"}]', "the array ends here"),
        ('{"user": 2}}', "the array ends here"),
        ('{"user": "1.2E+15"}]', "column 'user'"),
        ('{"user": 1, "x": ' + "[" * 100 + "]" * 100 + "}]", "the limit of 100"),
        ('{"user": "secret' + "x" * 2**20 + '"}]', "the limit of 1 MiB"),
    ],
    ids=range(8),
)
def test_a_bad_item_is_named(refusal, rest, expected):
    message = refusal('[\n\n{"user": 1},' + rest)
    assert "item 2" in message
    assert expected in message


def test_a_code_page_that_breaks_the_json_names_its_flag(read, refusal):
    content = '{"user": "表"}'.encode("cp932")
    assert "--encoding" in refusal(content)
    assert read(content, encoding="cp932") == ["表"]


@pytest.mark.parametrize(("between", "indent"), [("", None), (" ", None), ("\r\n", 2), ("", 1)])
def test_objects_may_follow_each_other_with_any_spacing(read, monkeypatch, between, indent):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 50)
    keys = ['}{"', "\\", "é\n"] * 5
    records = ({"user": user, "x": [{}], "k": f"{key}."} for user, key in enumerate(keys))
    text = between.join(json.dumps(record, indent=indent) for record in records)
    assert read(text, "user,k") == [f"{user}|{key}." for user, key in enumerate(keys)]


def test_objects_back_to_back_may_outrun_a_line(read, refusal):
    text = json.dumps({"user": 1, "x": "y" * 30_000}) * 40
    assert read(text) == ["1"] * 40
    assert "item 41: not a whole JSON object" in refusal(text + '{"user": "secret')


def test_a_later_line_may_hold_several_objects(read):
    assert read('{"user": 1}\n{"user": 2}{"user": 3}\n') == ["1", "2", "3"]
