import datetime
import struct

import mmh3
import numpy as np
import pyarrow as pa
import pytest

from dpsketch_beam import InvalidIdError
from dpsketch_beam.hashing.columns import id_texts
from dpsketch_beam.hashing.hashes import public_hashes
from dpsketch_beam.hashing.ids import encode_id, id_text

# Stored sketches depend on these.
GOLDEN = {
    0: 0xD99E452D1CFC7DEC,
    123: 0x1CFEDA12CA8F6870,
    -1: 0x84483165195B7201,
    "0123": 0xB4C67C9E6F12AB4B,
    "ann": 0xF8D531731DD6F7C3,
    "Zoë": 0x8A9C04625B80EBE6,
    "東京": 0x5D68730141B548BE,
}


def hashed(ids, seed=0):
    return public_hashes(ids, seed).tolist()


def test_every_spelling_of_an_integer_is_one_id():
    spellings = [123, np.int32(123), np.uint8(123), 123.0, np.float32(123), "123", b"123"]
    assert set(hashed(spellings)) == {hashed([123])[0]}
    assert {id_text(each) for each in spellings} == {b"123"}


@pytest.mark.parametrize("text", ["0123", "+123", "123 ", "123.0", "-0", "１２３", "1e3", "", "-"])
def test_only_plain_decimals_are_integers(text):
    assert encode_id(text) == text.encode()


@pytest.mark.parametrize("number", [2**63 - 1, -(2**63), 2**63, -(2**63) - 1, 10**19, 10**40])
def test_an_integer_equals_its_text_on_both_sides_of_int64(number):
    assert hashed([number]) == hashed([str(number)])
    assert isinstance(encode_id(number), int) == (-(2**63) <= number < 2**63)


def test_text_never_shares_an_input_with_an_integer():
    assert hashed([7]) != hashed([struct.pack("<q", 7)])


@pytest.mark.parametrize("seed", [0, 8, 2**32 - 1])
@pytest.mark.parametrize("text", ["ann", "Zoë", "東京", "🙂" * 9])
def test_text_hashes_as_mmh3_does(text, seed):
    assert hashed([text], seed) == [mmh3.hash128(text.encode(), seed) >> 64]


def test_a_data_frame_is_not_taken_for_its_column_names():
    class Frame(list):
        ndim = 2

    with pytest.raises(InvalidIdError, match="one dimension"):
        hashed(Frame(["user"]))


def test_golden_vectors():
    assert dict(zip(GOLDEN, hashed(list(GOLDEN)), strict=True)) == GOLDEN


@pytest.mark.parametrize(
    ("value", "named"),
    [
        (None, "NoneType"),
        (float("nan"), "NaN"),
        (float("inf"), "float"),
        (4711.5, "float"),
        (4711e13, "float"),
        (np.float32(47110000), "float"),
        (True, "bool"),
        (np.True_, "bool"),
        (("secret4711",), "tuple"),
        (datetime.date(4711, 1, 1), "date"),
        (np.timedelta64(4711, "s"), "timedelta64"),
        ("4711\ud800", "surrogate"),
    ],
)
def test_a_bad_id_is_refused_by_type_and_never_shown(value, named):
    with pytest.raises(InvalidIdError, match=named) as caught:
        hashed([1, value])
    assert "4711" not in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    "ids",
    [
        "ann",
        b"ann",
        7,
        np.zeros((2, 2), int),
        np.array([True]),
        np.array([1.5]),
        np.array([np.nan]),
        np.ma.array([1, 2], mask=[0, 1]),
        pa.array([True]),
        pa.array([[1]]),
    ],
)
def test_what_is_not_a_column_of_ids_is_refused(ids):
    with pytest.raises(InvalidIdError):
        hashed(ids)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([7, -1]),
        pa.array([7.0, -1.0]),
        pa.array(["x", "7", "-1"]).slice(1),
        pa.array([b"7", b"-1"]).dictionary_encode(),
    ],
)
def test_columns_are_spelled_as_single_ids_are(column):
    assert id_texts(column).to_pylist() == [b"7", b"-1"]
