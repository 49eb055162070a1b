import io
import json
import zlib
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import fastavro
import fastavro._write_py
import pyarrow as pa
import pyarrow.orc
import pyorc
import pytest

from dpsketch_beam.events.formats import avro_blocks, orc_rows

MOMENT = datetime(2013, 1, 31, 9, 30, tzinfo=UTC)


def record(name="Event", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(name, kind, /, **more):
    return {"type": kind, "logicalType": name, **more}


def avro(schema, rows, **options):
    file = io.BytesIO()
    fastavro.writer(file, schema, rows, **options)
    return file.getvalue()


def orc(columns, **options):
    file = io.BytesIO()
    pyarrow.orc.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def test_orc_and_avro_give_the_rows_that_parquet_does(read):
    columns = {
        "x": [{"a": 1, "b": 2}] * 3,
        "user": ["ann", None, "17850"],
        "geo": [{"city": "Zürich"}, None, None],
        "tier": [Decimal("0.00"), Decimal("1.00"), Decimal("-1.50")],
        "day": [date(2013, 1, 31)] * 3,
        "t": [MOMENT] * 3,
    }
    schema = record(
        user=["null", "string"],
        geo=["null", record("Geo", city="string")],
        tier=logical("decimal", "bytes", precision=5, scale=2),
        day=logical("date", "int"),
        t=logical("timestamp-millis", "long"),
    )
    expected = [f"ann|Zürich|0|2013-01-31|{MOMENT}", f"17850||-1.50|2013-01-31|{MOMENT}"]
    for content in (columns, orc(columns), avro(schema, pa.table(columns).to_pylist())):
        assert read(content, "user,geo.city+tier+day,t") == expected


def test_every_orc_stripe_is_read(read, refusal, monkeypatch):
    content = orc({"a.b": [str(number) for number in range(5000)]}, stripe_size=1024)
    assert pyarrow.orc.ORCFile(io.BytesIO(content)).nstripes > 1
    assert read(content, "a.b") == [str(number) for number in range(5000)]
    monkeypatch.setattr(orc_rows, "MAX_STRIPE_ROWS", 100)
    assert "limit of 100 rows" in refusal(content, "a.b")


def test_a_csv_file_may_start_as_orc_does(read):
    assert read("ORCID,user\n1,2\n") == ["2"]


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy", "zstandard"])
def test_avro_blocks_are_unpacked_within_a_limit(read, refusal, monkeypatch, codec):
    def write_block(encoder, data, level):
        is_snappy = codec == "snappy"
        packed = pa.compress(data, "snappy" if is_snappy else "zstd", asbytes=True)
        encoder.write_bytes(packed + zlib.crc32(data).to_bytes(4, "big") * is_snappy)

    if codec in ("snappy", "zstandard"):  # fastavro needs other packages to write these.
        monkeypatch.setitem(fastavro._write_py.BLOCK_WRITERS, codec, write_block)
    file, rows = io.BytesIO(), [{"user": "secret"}] * 1000
    fastavro._write_py.writer(file, record(user="string"), rows, codec, sync_interval=2000)
    assert read(file.getvalue()) == ["secret"] * 1000
    monkeypatch.setattr(avro_blocks, "MAX_BLOCK_BYTES", 1000)
    assert "block is past the limit" in refusal(file.getvalue())


def test_an_avro_field_may_hold_several_plain_types(read):
    rows = [{"user": cell} for cell in (7, "7", 7.0, None, "")]
    assert read(avro(record(user=["null", "long", "string", "double"]), rows)) == ["7"] * 3


def test_an_avro_uuid_is_its_text(read):
    user = UUID(int=10)
    fixed = logical("uuid", "fixed", name="Id", size=16)
    assert read(avro(record(user=fixed), [{"user": user.bytes}])) == [str(user)]
    assert read(avro(record(user=logical("uuid", "string")), [{"user": user}])) == [str(user)]


def test_a_bad_avro_cell_matters_only_if_it_is_read(read, refusal):
    schema = record(user="int", t=logical("timestamp-millis", "long"), k="string")
    content = avro(schema, [{"user": 1, "t": 2**62, "k": "secret!"}]).replace(b"t!", b"t\xff")
    assert read(content) == ["1"]
    assert "row 1, column 't'" in refusal(content, "user,,t")
    assert "row 1, column 'k'" in refusal(content, "user,k")


def doubling(levels):
    schema = record("R0", a="null")
    for level in range(1, levels):
        schema = record(f"R{level}", a=schema, b=f"R{level - 1}")
    return schema


def header_alone(schema):
    file = io.BytesIO()
    text = schema if isinstance(schema, str) else json.dumps(schema)
    fastavro.schemaless_writer(file, {"type": "map", "values": "string"}, {"avro.schema": text})
    return avro_blocks.MAGIC + file.getvalue() + bytes(16)


def nested(levels):
    return {"a": nested(levels - 1)} if levels else 1


GOOD_AVRO = avro(record(user="string"), [{"user": "secret"}])
BAD_FILES = [
    (GOOD_AVRO[:-3], "truncated"),
    (GOOD_AVRO[:30], "truncated"),
    (GOOD_AVRO.replace(b"\x0csecret", b"\x0asecret"), "corrupt"),
    (GOOD_AVRO.replace(b"null", b"lzzz"), "compression is unknown"),
    (avro("string", ["secret"]), "not records"),
    (avro(record(user={"type": "array", "items": "string"}), [{"user": ["secret"]}]), "a list"),
    (avro(record(user=["string", record("R", a="int")]), [{"user": {"a": 1}}]), "mix of types"),
    (header_alone(record(who="int")), "one of: 'who'"),
    (header_alone(record(user=["null", "Event"])), "limit of 100"),
    (header_alone("[" * 100_000), "limit of 100"),
    (header_alone(" " * 2**20), "limit of 1 MiB"),
    (header_alone(doubling(40)), "100,000 types"),
    (header_alone(record(user="int", x={"type": "array", "items": "null"})), "endless"),
    (orc({"user": ["secret"]})[:-9], "truncated"),
    (orc({"user": [1], "x": [nested(101)]}), "limit of 100"),
]


@pytest.mark.parametrize(("content", "expected"), BAD_FILES, ids=range(len(BAD_FILES)))
def test_a_bad_file_is_refused(refusal, content, expected):
    assert expected in refusal(content)


def test_an_orc_file_that_crashes_its_reader_is_refused(read, refusal):
    content = orc({"user": pa.array([Decimal(1)], pa.decimal128(37, 0))})
    precision = b"\x28"  # The tag of that field in the footer.
    assert content.count(precision + bytes([37])) == 1
    assert "corrupt" in refusal(content.replace(precision + bytes([37]), precision + bytes([127])))
    assert read(content) == ["1"]


def test_an_avro_default_of_the_wrong_type_is_ignored(read):
    schema = record(user=["null", "string"])
    schema["fields"][0]["default"] = None
    content = avro(schema, [{"user": "ann"}])
    assert content.count(b'"default": null') == 1
    assert read(content.replace(b'"default": null', b'"default": 1234')) == ["ann"]


def spark_orc(zone, moments):
    """Spark writes instants in ORC's type for wall clocks, beside the zone of its machine."""
    wall = pyorc.BigInt()
    wall.set_attributes({"spark.sql.catalyst.type": "timestamp_ntz"})
    schema = pyorc.Struct(user=pyorc.Int(), e=pyorc.Struct(t=pyorc.Timestamp()), wall=wall)
    with pyorc.Writer(file := io.BytesIO(), schema, timezone=ZoneInfo(zone)) as writer:
        writer.set_user_metadata(**{"org.apache.spark.version": b"3.5.1"})
        writer.writerows((1, each and (each,), int(MOMENT.timestamp() * 1e6)) for each in moments)
    return file.getvalue()


@pytest.mark.parametrize("zone", ["UTC", "America/Los_Angeles"])
def test_sparks_orc_timestamps_are_instants(read, zone):
    # In Los Angeles, the last two are the same time by the clock.
    moments = [MOMENT, *(datetime(2013, 11, 3, hour, 30, tzinfo=UTC) for hour in (8, 9))]
    content = spark_orc(zone, [*moments, None])
    assert read(content, "user,,e.t", timezone="Asia/Tokyo") == [f"1|{each}" for each in moments]
    assert read(content, "user,,wall", timezone="Asia/Tokyo")[0] == "1|2013-01-31 00:30:00+00:00"


def test_orc_holds_times_past_the_range_of_nanoseconds(read):
    far = pa.array([datetime(9999, 12, 31), datetime(2013, 1, 31, 9, 30)], pa.timestamp("us"))
    nested = pa.StructArray.from_arrays([pa.array([1, 2]), far], ["user", "until"])
    content = orc({"e": nested, "a.b": far, "zoned": far.cast(pa.timestamp("us", "UTC"))})
    assert read(content, "e.user") == ["1", "2"]
    assert read(content, "e.user,a.b+zoned,e.until", timezone="Asia/Tokyo") == [
        "1|9999-12-31 00:00:00|9999-12-31 00:00:00Z|9999-12-30 15:00:00+00:00",
        "2|2013-01-31 09:30:00|2013-01-31 09:30:00Z|2013-01-31 00:30:00+00:00",
    ]


@pytest.mark.parametrize(
    "content", [b"PAR1\0", b"ORC\0\0", b"\x1f\x8b" + bytes(20), header_alone("{")], ids=range(4)
)
def test_a_librarys_words_are_shown_on_request(refusal, monkeypatch, content):
    assert refusal(content).endswith("DPSKETCH_DEBUG=1 shows the library's words.")
    monkeypatch.setenv("DPSKETCH_DEBUG", "1")
    assert len(refusal(content).partition("The library said: ")[2]) > 10
