import csv
import io
import json
import math

import pytest

from dpsketch_beam.dashboard.reader import read_results
from dpsketch_beam.dashboard.results import ShownKey, parse_result
from dpsketch_beam.errors import FormatError


def as_lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "saved.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_results(path, **options)

    return read_content


@pytest.fixture
def rows(row):
    return [
        row(key=' Zürich, "old"\u2028town', estimate=12.25, running=False, release=None),
        row(key=None, high=None, running=True, release=2),
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "layout",
    [
        as_lines,
        as_csv,
        json.dumps,
        lambda rows: "".join(json.dumps(row, indent=2) for row in rows),
        lambda rows: "#TYPE PSCustomObject\n" + as_csv(rows, ";") + ";;\n\n",
        lambda rows: as_csv(rows[:1]) + "\ufeff" + as_csv(rows[1:]),
        lambda rows: as_lines(rows[:1]) + "\ufeff" + as_lines(rows[1:]),
    ],
)
def test_every_way_of_saving_gives_the_same_results(read, rows, layout, encoding):
    content = layout(rows).replace("\n", "\r\n").encode(encoding)
    assert read(content).results == [parse_result(row) for row in rows]


def test_csv_formula_guard_is_removed_once(read, row):
    keys = ["'=SUM(A1)", "''quoted", "'\ttab", "'tis", "007"]
    results = read(as_csv([row(key=key) for key in keys])).results
    assert [each.key.name for each in results] == ["=SUM(A1)", "'quoted", "\ttab", "'tis", "007"]


def test_keys_of_other_types_differ_from_their_text(read, row):
    results = read(as_lines([row(key=1), row(key="1"), row(key=["a", 1])])).results
    assert [each.key for each in results] == [
        ShownKey("1", False),
        ShownKey("1", True),
        ShownKey('["a", 1]', False),
    ]


def test_infinite_bound_is_unbounded(read, row):
    assert read(as_lines([row(high=math.inf)])).results[0].figures.high is None


@pytest.mark.parametrize("layout", [as_lines, as_csv])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_growing_file_cut_anywhere_gives_only_whole_rows(read, row, layout, encoding):
    rows = [row(key="first"), row(key="two\nlïnes")]
    content = layout(rows).encode(encoding)
    first_row_end = len(layout(rows[:1]).encode(encoding))
    around_second_key = range(first_row_end, first_row_end + 32)
    for cut in [*around_second_key, *range(len(content) - 3, 0, -41)]:
        results = read(content[:cut], growing=True).results
        assert results == [parse_result(row) for row in rows[: len(results)]]
        assert cut < first_row_end or len(results) == 1


def test_cut_row_is_an_error_in_a_finished_file(read, rows):
    with pytest.raises(FormatError, match="line 2: the row is cut off"):
        read(as_lines(rows)[:-20])


def test_broken_row_before_the_end_is_an_error_even_while_growing(read, rows):
    with pytest.raises(FormatError, match="not valid JSON"):
        read(as_lines(rows)[:-20] + "\n" + as_lines(rows), growing=True)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"epsilon": 0}, "epsilon must be above 0"),
        ({"epsilon": math.inf}, "epsilon must be a finite"),
        ({"epsilon": True}, "epsilon must be a finite"),
        ({"delta": 1}, "delta must be"),
        ({"delta": None}, "delta must be"),
        ({"unit": " "}, "unit is empty"),
        ({"estimate": math.nan}, "estimate must be a finite"),
        ({"estimate": 10**400}, "estimate must be a finite"),
        ({"low": 500}, "low is above high"),
        ({"window_end": None}, "window_end must be"),
        ({"window_start": "2013-01-01T00:00:00"}, "with an offset"),
        ({"window_end": "2012-01-01T00:00:00Z"}, "not after"),
        ({"running": "no"}, "running must be"),
        ({"running": True, "window_start": None, "window_end": None}, "running total needs"),
        ({"release": 1.5}, "release must be"),
        ({"by": "NO"}, "by must be an object"),
        ({"every": "often"}, "every must be"),
        ({"count": "all"}, "count must be one of"),
        ({"metric": 1}, "metric must be text"),
        ({"metric_order": 0.5}, "metric_order must be"),
        ({"partial": "yes"}, "partial must be"),
        ({"title": ["a"]}, "title must be text"),
        ({"estimate": None}, "estimate must be a finite"),
        ({"rate_low": 0.6, "rate_high": 0.5}, "rate_low is above rate_high"),
        ({"count": "lifecycle"}, "has a part if"),
        ({"count": "lifecycle", "part": "lost"}, "part must be one of"),
        ({"count": "cohorts"}, "has a cohort_start if"),
        ({"count": "cohorts", "cohort_start": "2014-01-01T00:00Z"}, "cohort_start is after"),
        ({"term_end": "1/2/2013"}, "term_end must be"),
    ],
)
def test_bad_field_is_named_with_its_line(read, row, fields, message):
    with pytest.raises(FormatError, match=rf"saved\.txt, line 2: .*{message}"):
        read(as_lines([row(), row() | fields]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"DPSKETCH\x01\xff", "sketch file.*dpsketch estimate .* --format json"),
        ('{"user": "ann"}\n', "not a released result"),
        ("user,time\nann,1\n", "neither JSON nor CSV"),
        ("[" * 100_000, "too deeply nested"),
        (b'{"key": "ann \xe9"}\n', "save it as UTF-8"),
    ],
    ids=["sketch", "json events", "csv events", "nesting", "code page"],
)
def test_other_files_are_refused_without_quoting_them(read, content, message):
    with pytest.raises(FormatError, match=message) as refusal:
        read(content)
    assert "ann" not in str(refusal.value)
