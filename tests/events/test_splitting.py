import csv
import gzip
import io
import json
import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpsketch_beam.cli.main import run
from dpsketch_beam.events import EventColumns, ReadOptions, plan_reads, read_ahead, splitting
from dpsketch_beam.events.formats import csv_records, parquet_rows

USERS = [str(number) for number in range(200)]


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(splitting, "PART_BYTES", 40)
    monkeypatch.setattr(splitting, "MAX_PARTS", 6)
    monkeypatch.setattr(parquet_rows, "PART_ROWS", 50)


@pytest.fixture
def parts(tmp_path):
    """How many parts the file that was last read has."""
    return lambda: len(plan_reads([str(tmp_path / "events")], EventColumns("user"), ReadOptions()))


def parquet(users):
    file = io.BytesIO()
    pq.write_table(pa.table({"user": users}), file, row_group_size=7)
    return file.getvalue()


def quoted(users):
    return "Title\r\nuser,x\r\n" + "".join(f'"{user}","a\r\nb"\r\n{user},"c"\r\n' for user in users)


def jsonl(users):
    return "".join(json.dumps({"user": user}) + "\n" for user in users)


@pytest.mark.parametrize(
    ("form", "repeats", "place"),
    [(parquet, 1, "row 201"), (quoted, 2, "line 603"), (jsonl, 1, "line 201")],
)
def test_parts_hold_each_row_once_and_know_its_place(
    read, refusal, parts, tally, form, repeats, place
):
    assert read(form(USERS)) == [user for user in USERS for _ in range(repeats)]
    assert parts() >= 4
    assert tally.rows == len(USERS) * repeats
    assert f"{place}, column 'user'" in refusal(form([*USERS, "1.2E+15"]))


def test_a_file_without_quotes_is_cut_a_longest_record_from_where_it_is_looked_at(
    read, parts, monkeypatch
):
    content = "user\n" + "\n".join(USERS)
    assert (read(content), parts()) == (USERS, 1)
    monkeypatch.setattr(csv_records, "MAX_LINE_BYTES", 10)
    monkeypatch.setattr(splitting, "_FIRST_LOOK_BYTES", 40)
    assert (read(content), parts()) == (USERS, 6)


def test_packed_files_and_other_encodings_stay_whole(read, parts):
    for content in (jsonl(USERS).encode("utf-16"), gzip.compress(parquet(USERS))):
        assert (read(content), parts()) == (USERS, 1)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.text('a",\n\\', max_size=12), min_size=8, max_size=30), st.booleans())
def test_no_cut_falls_inside_a_quoted_field(read, cells, quotes_all):
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL if quotes_all else csv.QUOTE_MINIMAL)
    writer.writerows([["user", "x"], *enumerate(cells)])
    assert read(text.getvalue(), quoting="double") == USERS[: len(cells)]


def test_all_parts_read_dates_in_one_order(read, refusal, parts):
    def dated(*dates):
        return "user,t\n" + "".join(f'1,"{each}"\n' * 20 for each in dates)

    assert read(dated("03/04/2013", "13/04/2013"), "user,,t")[0].startswith("1|2013-04-03")
    assert parts() == 6
    assert "can only be mdy" in refusal(dated("13/04/2013", "01/01/2013", "04/13/2013"), "user,,t")


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(read_ahead, "_usable_cores", lambda: 3)


def test_threads_read_every_part_for_a_count(three_cores, tmp_path, capsys):
    (tmp_path / "events").write_bytes(parquet(USERS))
    assert run(["count", str(tmp_path), "--id=user", "--epsilon=50", "--format=json"]) == 0
    out, err = capsys.readouterr()
    assert "Read 200 rows." in err
    assert json.loads(out)["estimate"] == pytest.approx(200, abs=10)


def test_threads_read_together_and_only_a_little_ahead(three_cores):
    made, all_started = [], threading.Barrier(3, timeout=60)

    def read(source):
        all_started.wait()
        while True:
            made.append(source)
            yield source

    items = read_ahead.read_ahead("abc", read)
    taken = [next(items) for _ in range(100)]
    items.close()
    assert set(made) == set("abc")
    assert len(made) <= len(taken) + read_ahead._WAITING_ITEMS + 2 * 3


def test_an_error_in_a_thread_reaches_the_caller(three_cores):
    with pytest.raises(ZeroDivisionError):
        list(read_ahead.read_ahead([1, 0, 2], lambda source: range(1000 // source)))
