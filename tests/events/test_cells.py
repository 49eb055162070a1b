from datetime import date, datetime
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pytest


@pytest.mark.parametrize(
    "column",
    [
        pa.array([123, None], pa.uint8()),
        pa.array([123.0, float("nan")]),
        pa.array([Decimal("123.00"), None]),
        pa.array([" 123.0 ", "NA"], pa.large_string()),
        pa.array(["123", ""]).dictionary_encode(),
    ],
)
def test_an_id_is_the_same_in_any_parquet_type(read, tally, column):
    assert read({"user": column}) == ["123"]
    assert (tally.rows, tally.missing_ids) == (2, 1)


def test_text_ids_are_kept_as_written(read):
    ids = ["0123", "0123.0", "12e45", "1.5", "+4712345678", "10.0.0.0", str(2**64 + 1), "Nan"]
    assert read("user\n" + "\n".join(ids)) == ids


def test_an_exponent_that_shows_every_digit_is_not_rounded(read):
    assert read("user\n1.785000e+04\n") == ["17850"]


@pytest.mark.parametrize("text", ["1.2E+15", "1e+05", "1.2E15", f"{2**53}.0"])
def test_rounded_ids_need_a_flag(read, refusal, text):
    assert "--verbatim-ids" in refusal(f"user\n{text}\n")
    assert read(f"user\n{text}\n", verbatim_ids=True) == [text]


@pytest.mark.parametrize("column", [[1.0, 1.5], [1.0, 2.0**53], pa.array([1, 2**24], pa.float32())])
def test_float_ids_must_be_exact(read, refusal, column):
    assert "row 2, column 'user'" in refusal({"user": column})
    assert read({"user": column}, verbatim_ids=True)[0] == "1"


@pytest.mark.parametrize("keys", [[7, None], [7.0, float("nan")], [" 7.0", "null"], [b"7", b""]])
def test_a_key_is_the_same_in_any_type(read, keys):
    assert read({"user": [1, 2], "k": keys}, "user,k") == ["1|7", "2|"]


def test_keys_that_only_look_missing_or_numeric_are_kept(read):
    assert read("user,k\n1,NA\n2,07\n3,1.10\n", "user,k") == ["1|NA", "2|07", "3|1.10"]
    assert read({"user": [1], "k": [date(2013, 1, 31)]}, "user,k") == ["1|2013-01-31"]


@pytest.mark.parametrize("keys", [["a", " a", "", None], ["a", "a", "", None]])
def test_each_key_is_once_in_its_dictionary(read_batches, keys):
    (batch,) = read_batches({"user": [1, 2, 3, 4], "k": keys}, "user,k")
    assert batch["k"].dictionary.to_pylist() == ["a", ""]


def test_skipped_rows_are_counted_once(read, tally):
    content = "user,t,f,v\n,,,\n1,NA,,\n2,20130101,,1\n3,20130101,x,NaN\n4,20130101,x,-1e3\n"
    assert read(content, "user,,t,f,v") == ["4|2013-01-01 00:00:00+00:00|x|-1000.0"]
    assert {name: count for name, count in vars(tally).items() if count} == {
        "rows": 5,
        "missing_ids": 1,
        "missing_times": 1,
        "missing_values": 2,
        "bytes_read": len(content),
    }


@pytest.mark.parametrize("text", ["inf", "1e999", '"1,234"', "secret"])
def test_a_bad_value_is_refused(refusal, text):
    assert "line 3, column 'v'" in refusal(f"user,v\n1,2\n1,{text}\n", "user,,,,v")


@pytest.mark.parametrize("names", ["x", "user,x", "user,,x", "user,,,,x"])
def test_a_column_of_lists_is_refused(refusal, names):
    assert "its type is list" in refusal({"user": [1], "x": [["secret"]]}, names)


@pytest.mark.parametrize("scale", [0, 2, 9, 18])
def test_a_decimal_has_no_exponent(read, scale):
    column = pa.array([Decimal(0), Decimal(10)], pa.decimal128(38, scale))
    assert read({"user": column, "k": column}, "user,k") == ["0|0", "10|10"]
    assert read({"user": [1], "k": [Decimal("1E-7")]}, "user,k") == ["1|0.0000001"]


def test_a_declared_uuid_is_its_text(read):
    ids = [UUID(int=2**127 + 10), UUID(int=11)]
    column = pa.array([ids[0].bytes, None, ids[1].bytes], pa.binary(16))
    typed = pa.ExtensionArray.from_storage(pa.uuid(), column)
    assert read({"user": typed, "k": typed}, "user,k") == [f"{each}|{each}" for each in ids]
    assert read({"user": typed}, where=f"user={ids[1]}") == [str(ids[1])]
    as_bytes = [str(each.bytes) for each in ids]
    assert read({"user": typed}, uuid_bytes=True) == read({"user": column}) == as_bytes


def test_empty_bytes_are_no_id(read, tally):
    assert read({"user": [b"", b"a"]}) == ["b'a'"]
    assert tally.missing_ids == 1


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_time_is_one_key_in_any_unit_or_zone(read, unit):
    def keys(zone):
        column = pa.array([datetime(2013, 1, 31, 9, 30)], pa.timestamp(unit, zone))
        return read({"user": [1], "k": column}, "user,k")

    assert keys(None) == ["1|2013-01-31 09:30:00"]
    assert keys("UTC") == keys("Asia/Tokyo") == ["1|2013-01-31 09:30:00Z"]


def test_a_small_batch_does_not_carry_a_large_dictionary(read_batches):
    keys = pa.array([f"k{number} " for number in range(1000)]).dictionary_encode()
    column = keys.take(pa.array([900, None, 7, 900]))
    (batch,) = read_batches({"user": [1, 2, 3, 4], "k": column}, "user,k")
    assert batch["k"].to_pylist() == ["k900", "", "k7", "k900"]
    assert len(batch["k"].dictionary) == 3
