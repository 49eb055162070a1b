"""JSON messages are read as lines of a file are, and each one by itself."""

import json
import random

import pyarrow as pa
import pytest

from dpsketch_beam import DpSketchError
from dpsketch_beam.events import EventColumns, ReadCounts, ReadOptions, plan_reads, read_events
from dpsketch_beam.events.messages import MessageFormat

NOW = 1_767_225_600
FORMAT = MessageFormat("id", "time", "key")


def message(**fields):
    return json.dumps({"id": "secret", "key": "home", "time": NOW, **fields}).encode()


def framed(body, schema=7):
    return b"\0" + schema.to_bytes(4) + body


GOOD = [
    *(message(id=id) for id in (7, "7", " 7 ", 7.0, "007", 1.5, 2**70, -1, "é", "a\nb")),
    *(message(key=key) for key in (3, 3.0, True, " home", "e\u0301", "NA")),
    *(message(time=time) for time in (NOW + 0.25, NOW * 1000, str(NOW), NOW + 300, 20250102)),
    *(message(time=time) for time in ("2026-01-01", "2026-01-01T01:00:00+01:00", "1 Jan 2026")),
    *(message(time=time) for time in ("2025-10-26 02:30:00", "2025-03-30T02:30:00.123456789")),
    message(other=float("nan")),
    message(other={"deep": [1, {"id": 2}]}),
    b'{"ID": "upper", "key": "home", "time": 1767225600}',
    b'{"id": "first", "id": "last", "key": "home", "time": 1767225600, "other": "\xff"}',
]
BAD = [
    *(None, b"", b"\xff secret", b'["secret"]', b"[" * 100_000, b'{"id":' * 100_000, b"{}"),
    *(b"\0", framed(b""), framed(b"\x0csecret"), framed(framed(message()))),
    *(message() + message(), message() + b"\n" + message(), message()[:-1]),
    b'{"Id": "secret", "iD": "secret", "key": "home", "time": 1767225600}',
    b'{"id": "secret", "key": "home", "time": %s}' % (b"9" * 5000),
    *(message(id=id) for id in (None, "", "null", True, ["secret"], "secret\ud800", 1.2e22)),
    *(message(key=key) for key in (None, "", {"secret": 1}, "secret\ud800")),
    *(message(time=time) for time in (None, True, "secret", -1, 5, float("nan"), 10**400, 1e300)),
    *(message(time=time) for time in (NOW + 301, "9999-12-31", "0001-01-01", "\ud800")),
    *(message(time=time) for time in ("13/01/2025", "01/13/2025", " 02/01/2025", "2025-02-30")),
]


def outcomes(messages, format=FORMAT):
    """For each message, its row or its problem."""
    batch, problems = format.parse(messages, NOW * 10**6)
    assert batch.schema.types == [pa.string(), pa.string(), pa.timestamp("us", "UTC")]
    assert len(batch) + len(problems) == len(messages)
    rows = iter(batch.to_pylist())
    return [problems.get(index) or next(rows) for index in range(len(messages))]


def test_messages_are_spelled_as_in_a_file(tmp_path):
    path = tmp_path / "events.jsonl"
    path.write_bytes(b"\n".join(GOOD))
    columns = EventColumns("id", ("key",), ("time",))
    (source,) = plan_reads([str(path)], columns, ReadOptions())
    batches = read_events(source, columns, ReadOptions(), ReadCounts())
    from_file = [list(row.values()) for batch in batches for row in batch.to_pylist()]
    assert [list(row.values()) for row in outcomes(GOOD)] == from_file


def test_a_schema_registry_s_frame_is_taken_off():
    mixed = [framed(each, schema=row * 0x7B) if row % 3 else each for row, each in enumerate(GOOD)]
    assert outcomes(mixed) == outcomes(list(map(framed, GOOD))) == outcomes(GOOD)


def test_tombstones_and_other_encodings_are_named():
    tombstone, empty, avro = outcomes([None, b"", framed(b"\x06ann")])
    assert tombstone.startswith("a tombstone")
    assert empty == "not a JSON object"
    assert "Avro" in avro


def test_a_bad_message_is_set_aside_without_being_quoted():
    for bad in BAD:
        (problem,) = outcomes([bad])
        assert isinstance(problem, str), bad
        assert "secret" not in problem


@pytest.mark.parametrize(
    "options", [ReadOptions(), ReadOptions("Europe/Oslo", epoch_unit="s", verbatim_ids=True)]
)
def test_no_message_changes_how_another_is_read(options):
    format, chance = MessageFormat("id", "time", "key", options), random.Random(0)
    alone = {each: outcomes([each], format)[0] for each in GOOD + BAD}
    for size in [0, *[2] * 100, *[8] * 30, len(alone)]:
        chosen = chance.sample(GOOD + BAD, size)
        assert outcomes(chosen, format) == [alone[each] for each in chosen]


def test_a_dotted_name_reaches_into_a_message():
    nested = json.dumps({"user": {"id": 7}, "at": NOW}).encode()
    batch, problems = MessageFormat("user.id", "at").parse([nested, message()], NOW * 10**6)
    assert batch["user.id"].to_pylist() == ["7"]
    assert problems == {1: "'user.id' is missing, or not text or a number"}


def test_an_id_or_a_key_may_have_several_fields():
    format = MessageFormat(["tenant", "id"], "time", ("key", "paid"))
    batch, problems = format.parse([message(tenant=7.0, paid=True), message(paid=1)], NOW * 10**6)
    assert batch.drop_columns("time").to_pylist() == [
        {"tenant": "7", "id": "secret", "key": "home", "paid": "true"}
    ]
    assert problems == {1: "'tenant' is missing, or not text or a number"}


@pytest.mark.parametrize(
    "names", [("a", "a"), ("a", " "), ("a", None), ("a", "b", "a"), ([], "b"), (["a", "a"], "b")]
)
def test_each_role_needs_a_field_of_its_own(names):
    with pytest.raises(DpSketchError, match="its own field"):
        MessageFormat(*names)
