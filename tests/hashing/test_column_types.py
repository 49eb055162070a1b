"""An id has one spelling, whatever type of column holds it."""

import uuid
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from dpsketch_beam import InvalidIdError
from dpsketch_beam.hashing.columns import COLUMN_LENGTH, id_columns, id_texts
from dpsketch_beam.hashing.hashes import public_hashes

NUMBERS = [0, 7, -1, 120, 0]
VAST = [0, 2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 10**28]
SCALED_UP = [0, 5000, 2**125 * 1000]
WORDS = ["ann", "", "7", "a text too long to lie in its view", "ann"]
UUIDS = [uuid.UUID(int=number**37 % 2**128) for number in range(12)]
UUID_TEXTS = [str(each) for each in UUIDS]
UUID_BYTES = [each.bytes for each in UUIDS]
TYPED_UUIDS = pa.ExtensionArray.from_storage(pa.uuid(), pa.array(UUID_BYTES, pa.binary(16)))


def decimals(numbers, kind):
    return pa.array([None if each is None else Decimal(each) for each in numbers], kind)


def coded(values, indices=None):
    indices = range(len(values)) if indices is None else indices
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), values)


def assert_same_ids(ids, plain):
    assert public_hashes(ids, 0).tolist() == public_hashes(plain, 0).tolist()
    assert id_texts(ids).to_pylist() == id_texts(plain).to_pylist()


@pytest.mark.parametrize(
    ("ids", "plain"),
    [
        (decimals(NUMBERS, pa.decimal128(38, 9)), NUMBERS),
        (decimals(NUMBERS, pa.decimal128(5, 0)), NUMBERS),
        (decimals(NUMBERS, pa.decimal256(60, 30)), NUMBERS),
        (decimals(VAST, pa.decimal128(38, 9)), VAST),
        (decimals(VAST, pa.decimal256(76, 0)), VAST),
        (decimals([1, 2**64 + 5], pa.decimal128(20, 0)), [1, 2**64 + 5]),
        (decimals([0, 5, 2**125], pa.decimal128(38, 0)).view(pa.decimal128(38, -3)), SCALED_UP),
        ([Decimal("0E-9"), Decimal("-0"), Decimal("7.00"), Decimal("12E+1")], [0, 0, 7, 120]),
        (pa.array(WORDS, pa.string_view()), WORDS),
        (pa.array(WORDS, pa.binary_view()), WORDS),
        (coded(pa.array(WORDS, pa.string_view())), WORDS),
        (coded(decimals([1, "0.5", 0, None], pa.decimal128(9, 2)), [2, 0, 2]), [0, 1, 0]),
        (pc.run_end_encode(pa.array(["a", "a", "7"])), ["a", "a", 7]),
        (TYPED_UUIDS, UUID_TEXTS),
        (pa.chunked_array([TYPED_UUIDS[:3], TYPED_UUIDS[3:]]), UUID_TEXTS),
        (coded(TYPED_UUIDS), UUID_TEXTS),
        (UUIDS, UUID_TEXTS),
        (TYPED_UUIDS.cast(pa.binary(16)), UUID_BYTES),
    ],
)
def test_a_typed_id_equals_its_plain_spelling(ids, plain):
    assert_same_ids(ids, plain)
    assert_same_ids(ids[1:], plain[1:])


@pytest.mark.parametrize("kind", [pa.string_view(), pa.decimal128(38, 9), "dictionary"], ids=str)
def test_a_long_column_is_cut_without_loss(kind):
    texts = pa.array(np.arange(COLUMN_LENGTH + 3)).cast(pa.string())
    assert_same_ids(texts.dictionary_encode() if kind == "dictionary" else texts.cast(kind), texts)


@pytest.mark.parametrize(
    ("ids", "named"),
    [
        (decimals([1, "4711.5"], pa.decimal128(38, 9)), "whole number"),
        ([Decimal("4711e999999999")], "1,000 digits"),
        ([Decimal("4711e-999999999")], "whole number"),
        ([Decimal("sNaN")], "whole number"),
        ([Decimal("Infinity")], "whole number"),
        (decimals([4711, None], pa.decimal128(38, 9)), "missing"),
        (pa.array(["4711", None], pa.string_view()), "missing"),
        (coded(pa.array(["4711"], pa.string_view()), [0, None]), "missing"),
        (TYPED_UUIDS.take(pa.array([0, None])), "missing"),
    ],
)
def test_a_typed_value_that_is_no_id_is_refused_and_not_shown(ids, named):
    with pytest.raises(InvalidIdError, match=named) as caught:
        public_hashes(ids, 0)
    assert "4711" not in str(caught.value)
    assert caught.value.__context__ is None


def test_a_pandas_column_goes_over_whole():
    pd = pytest.importorskip("pandas")
    for kind in ("string[pyarrow]", "string[python]", "category", pd.ArrowDtype(pa.string())):
        series = pd.Series(WORDS, dtype=kind)
        for ids in (series, series.array, pd.Index(series)):
            assert all(isinstance(column, tuple) for column in id_columns(ids))
            assert_same_ids(ids, WORDS)
        with pytest.raises(InvalidIdError, match="missing"):
            public_hashes(pd.Series(["a", None], dtype=kind), 0)
    for kind in ("int64", "Int32", "float64", "category", object):
        assert_same_ids(pd.Series(NUMBERS, dtype=kind), NUMBERS)
    for kind in ("category", object):
        assert_same_ids(pd.Series([1, "a", 2**70], dtype=kind), [1, "a", 2**70])
    for ids in (pd.Series([True]), pd.period_range("2026-01", periods=2, freq="M")):
        with pytest.raises(InvalidIdError):
            public_hashes(ids, 0)


def test_a_polars_column_goes_over_whole():
    pl = pytest.importorskip("polars")
    for kind in (pl.String, pl.Binary, pl.Categorical, pl.Enum(sorted(set(WORDS)))):
        series = pl.Series(WORDS).cast(kind)
        assert all(isinstance(column, tuple) for column in id_columns(series))
        assert_same_ids(series, WORDS)
    for kind in (pl.Int16, pl.Int128, pl.Float64, pl.Decimal(38, 9)):
        assert_same_ids(pl.Series(NUMBERS).cast(kind), NUMBERS)
    assert_same_ids(pl.Series(UUIDS, dtype=pl.Object), UUID_TEXTS)
