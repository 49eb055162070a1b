import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpsketch_beam.events import lines
from dpsketch_beam.events.formats import csv_rows

CLEAN = "user,city\n17850,Zürich\n0123,New York\n"
ROWS = ["17850|Zürich", "0123|New York"]
SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "aligned": "user   city\n-----  ----\n17850  Zürich\n 0123  New York\n",
    "aligned tightly": "user  city\n17850 Zürich\n0123  New York\n",
    "single spaces": 'user city\n17850 Zürich\n0123 "New York"\n',
    "psql": " user  | city\n-------+-----\n 17850 | Zürich\n 0123  | New York\n",
    "blank rows": CLEAN.replace("\n", "\n\n  \n,\n"),
    "title": "Visits by user and city\n\nExported,2013\n" + CLEAN,
    "header case": CLEAN.replace("user,city", " USER , City"),
    "padding": CLEAN.replace("17850,", " 17850\xa0, ").replace("0123", "0123\0"),
    "spaced quotes": '"user", "city"\n"17850" , "Zürich"\n"0123", "New York"\n',
    "float ids": CLEAN.replace("17850", "17850.0"),
    "trailing delimiter": "user,city\n17850,Zürich,\n0123,New York,\n",
    "missing ids": CLEAN + "NA,Oslo\nnull,Oslo\n,Oslo\n",
    "joined files": "\ufeffuser,city\n17850,Zürich\n\ufeffuser,city\n0123,New York\n",
    "split accent": CLEAN.replace("ü", "u\u0308"),
    "bad byte elsewhere": b"user,city,note\n17850,Z\xc3\xbcrich,\xe9\n0123,New York,\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them_give_the_same_rows(read, form):
    assert read(SAVED_AS[form], "user,city") == ROWS


def test_a_legacy_code_page_needs_its_name(read, refusal):
    assert read(CLEAN.encode("cp1252"), "user,city", encoding="cp1252") == ROWS
    assert read(CLEAN.encode("utf-16"), "user,city", encoding="cp1252") == ROWS
    message = refusal(CLEAN.encode("cp1252"), "user,city")
    assert "line 2, column 'city'" in message
    assert "--encoding" in message


def test_a_title_above_a_single_column_is_not_the_header(read):
    assert read("User report\nuser\nann\nbob\n") == ["ann", "bob"]


def test_a_title_that_is_a_column_name_is_not_the_header(read, refusal):
    assert read("User\n" + CLEAN) == read("User,\n" + CLEAN) == ["17850", "0123"]
    semicolons = "User\n" + CLEAN.replace(",", ";")
    assert "--delimiter" in refusal(semicolons)
    assert read(semicolons, delimiter=";") == ["17850", "0123"]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("user\nann\nuser 7\nuser|8\n", ["ann", "user 7", "user|8"]),
        ("user\nann\nuser bob\n", ["ann", "user bob"]),
        ("user,\nann,\nuser,bob\n", ["ann", "user"]),
    ],
)
def test_a_row_that_resembles_the_header_hides_no_other(read, content, rows):
    assert read(content) == rows


def test_a_second_and_wider_header_is_refused(refusal):
    assert "line 3: 3 fields" in refusal("user,city\nann,Oslo\nuser,city,plan\nbob,Rome,free\n")


def test_a_header_alone_has_no_rows(read):
    assert read("user,city\n") == []


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("ann,Oslo\n\nsecret", "line 4: 1 field where the header on line 1 has 2"),
        ("secret,Oslo,x\n", "line 2: 3 fields"),
        ('ann,Oslo\nsecret,"Os\nlo', "line 3: a quote is not closed"),
        ('secret,"Oslo\nbob,Rome\ncy,"Bern"\n', "line 2: text follows a closing quote"),
        ('ann,"two\nlines"\n\n1.2E+15,Oslo\n', "line 5, column 'user'"),
        ("secret," + "x" * 2**20 + "\n", "line 2: longer than the limit of 1 MiB"),
        ('secret,"\n' + ('","' + "x" * 96 + "\n") * 11_000, "line 2: a quote is not closed"),
    ],
    ids=range(7),
)
def test_a_bad_row_is_named_by_its_line(refusal, rows, expected):
    assert expected in refusal("user,city\n" + rows, "user,city")


def test_an_empty_aligned_cell_is_not_filled_from_its_neighbour(refusal):
    assert "line 2" in refusal("user    city      plan\nsecret  New York\n", "user,plan")


@pytest.mark.parametrize(
    "content",
    ["user,city\nsecret,Oslo\n", "Title\nuser;city\nsecret;Oslo\n", "who,user,city\n7,a,b\n"],
)
def test_a_missing_column_lists_those_present(refusal, content):
    message = refusal(content, "nobody")
    assert "no column 'nobody'. Give --id one of: " in message
    assert "'user', 'city'" in message


@pytest.mark.parametrize(
    "content",
    [
        "secret,Oslo\nbob,Rome\n",
        "secret,2013-01-01\nbob,2013-01-02\n",
        "secret,NA\nbob,7\n",
        "secret,user\nbob,admin\n",
        "secret\n17850\n",
        "secret\n",
    ],
)
def test_a_file_without_a_header_shows_no_row(refusal, content):
    assert "could be ids" in refusal(content, "nobody")


def test_only_a_wanted_name_must_be_unique(read, refusal):
    assert read("User,user,x,x\n1,2,3,4\n") == ["2"]
    assert "2 columns are named 'user'" in refusal("user,user\n1,2\n")


def test_clean_files_stay_on_the_fast_path(read, monkeypatch):
    monkeypatch.delattr(csv_rows, "_read_irregular")
    assert read(CLEAN + 'NA,\n"x","a,""b""\nc"\n', "user,city") == [*ROWS, 'x|a,"b"\nc']


@settings(
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.text('é",; \n', max_size=5), max_size=8), st.integers(16, 60))
def test_rows_survive_any_cut_into_blocks(read, monkeypatch, cells, block_bytes):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block_bytes)
    text = io.StringIO()
    csv.writer(text).writerows([["u", "k"], *([i, f"<{cell}>"] for i, cell in enumerate(cells))])
    expected = [f"{i}|<{cell}>" for i, cell in enumerate(cells)]
    for content in (text.getvalue(), text.getvalue().encode("utf-16")):
        assert read(content, "u,k", quoting="double") == expected


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("between", ["", "2,socks\n", "2,socks\n\n"])
def test_quotes_that_are_text_swallow_no_rows(read, refusal, delimiter, between):
    content = f'user,search\n1,"blue shoes\n{between}3,size 10"\n'.replace(",", delimiter)
    assert "line 2: a quoted field runs over lines that look like rows" in refusal(content)
    assert read(content, quoting="none") == (["1", "2", "3"] if between else ["1", "3"])
    assert read(content, quoting="double") == ["1"]


@pytest.mark.parametrize("row", ['1,"blue" shoes', '1,"blue shoes', '"1,blue"'])
def test_a_loose_quote_names_its_flag(read, refusal, row):
    assert "--quoting none" in refusal(f"user,search\n{row}\n", "user,search")
    assert read(f"user,search\n{row}\n", "user,search", quoting="none") == [row.replace(",", "|")]


def test_each_line_shows_by_itself_whether_backslashes_escape_its_quotes(read):
    rows = [r'1,"{\"a\":\"x\",\"b\":1}"', r'2,"10\""', r'3,"C:\"', r'4,"a\",b"', r'5,"10\""']
    expected = ['1|{"a":"x","b":1}', '2|10"', "3|C:\\", '4|a",b', '5|10"']
    assert read("\n".join(["user,k", *rows]), "user,k") == expected
    assert read("\n".join(["user,k", rows[1], rows[4]]), "user,k") == [expected[1], expected[4]]


def test_backslashes_in_a_field_of_several_lines_need_a_flag(read, refusal):
    content = 'user,k\n1,"a\nb \\"c\\" d"\n'
    assert "--quoting backslash" in refusal(content, "user,k")
    assert read(content, "user,k", quoting="backslash") == ['1|a\nb "c" d']


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", "  "])
def test_a_file_without_a_header_is_given_one(read, delimiter):
    content = "17850,x,Zürich\n0123,y,New York\n".replace(",", delimiter)
    assert read(content, "user,city", column_names="user,,city") == ROWS


def test_given_names_must_fit_the_rows(refusal):
    assert "line 1: 3 fields where --column-names has 2" in refusal(
        "secret,a,b\n", column_names="user,city"
    )
    assert "one of: 'who', 'city'" in refusal("secret,a\n", column_names="who,city")


@pytest.mark.parametrize("content", ["sep=~\n1~a\n", "\n1,a,\n", "1;a;\n"])
def test_a_file_without_a_header_may_be_as_untidy_as_one_with(read, content):
    assert read(content, "user,city", column_names="user,city") == ["1|a"]


@pytest.mark.parametrize("names", ["user", "user,t"])
@pytest.mark.parametrize("delimiter", ",;")
def test_too_few_names_do_not_make_an_id_of_several_columns(refusal, names, delimiter):
    content = "secret,2013-01-31 09:30,a\n".replace(",", delimiter)
    assert "line 1: 3 fields" in refusal(content, column_names=names)


@pytest.mark.parametrize("delimiter", ["::", "|~|", " | ", "§", "\t\t"])
@pytest.mark.parametrize("key", ["a:b|c", "a\x1fb", '"a{}b"'])
def test_a_delimiter_may_be_long(read, refusal, delimiter, key):
    key = key.format(delimiter)
    content = "".join(delimiter.join(row) + "\n" for row in [("k", "user"), (key, "1"), ("", "2")])
    assert read(content, "user,k", delimiter=delimiter) == ["1|" + key.strip('"'), "2|"]
    assert "line 4: 1 field" in refusal(content + "secret\n", delimiter=delimiter)
