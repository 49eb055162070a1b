"""The compiled kernel against its twin. These fail, on purpose, where no kernel was built."""

import struct
import subprocess
import sys
import threading
import uuid

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpsketch_beam import InvalidIdError, KorSketch
from dpsketch_beam.hashing import reference
from dpsketch_beam.hashing.columns import COLUMN_LENGTH, column_length, id_columns

KEYS = bytes(range(32))
# From the SipHash authors' vectors.h: key 00 01 .. 0f, message 00 01 .. (n - 1), 128-bit output.
SIPHASH_VECTORS = {
    0: "a3817f04ba25a8e66df67214c7550293",
    1: "da87c1d86b99af44347659119b22fc45",
    2: "8177228da4a45dc7fca38bdef60affe4",
    3: "9c70b60c5267a94e5f33b6b02985ed51",
    8: "3b62a9ba6258f5610f83e264f31497b4",
    15: "5493e99933b0a8117e08ec0f97cfc3d9",
    63: "5150d1772f50834a503e069a973fbd7c",
}
NEAR_NUMBERS = st.text("0123456789-/:a", max_size=21) | st.integers(-(2**64), 2**64).map(str)
TEXTS = st.text(max_size=40) | NEAR_NUMBERS
IDS = st.integers() | TEXTS | st.binary(max_size=40) | st.integers(-999, 999).map(float)


def hashes(kernel, ids, seed=5):
    """Each id's public hash and two keyed words."""
    rows = []
    for column in id_columns(ids):
        public = np.empty(column_length(column), np.uint64)
        keyed = np.empty((len(public), 2), np.uint64)
        kernel.public_hashes(column, seed, public)
        kernel.keyed_hashes(column, KEYS, keyed)
        rows += np.column_stack([public, keyed]).tolist()
    return rows


def test_siphash_matches_the_published_vectors(kernel):
    for length, expected in SIPHASH_VECTORS.items():
        assert struct.pack("<QQ", *kernel.keyed_hash(bytes(range(length)), KEYS)).hex() == expected
    as_integer = kernel.keyed_hash(0x0706050403020100, bytes(16) + KEYS[:16])
    assert struct.pack("<QQ", *as_integer).hex() == SIPHASH_VECTORS[8]


@given(st.lists(IDS, max_size=20), st.integers(0, 2**32 - 1))
def test_twins_agree_on_lists(compiled, ids, seed):
    assert hashes(compiled, ids, seed) == hashes(reference, ids, seed)


@given(st.lists(TEXTS, max_size=40), st.integers(0, 3))
def test_twins_agree_on_arrow_text(compiled, texts, skipped):
    assert hashes(compiled, pa.array(texts, pa.string())[skipped:]) == hashes(
        reference, texts[skipped:]
    )


@pytest.mark.parametrize("length", [*range(35), 255, 256])
def test_twins_agree_on_long_runs_of_one_length(compiled, length):
    draws = np.random.default_rng(length)
    texts = ["".join(draws.choice(list("0123456789"), length)) for _ in range(270)]
    texts[::3] = ["".join(draws.choice(list("01289-af"), length)) for _ in texts[::3]]
    assert hashes(compiled, pa.array(texts)) == hashes(reference, texts)


@pytest.mark.parametrize("longest", [0, 7, 8, 15, 16, 17, 32, 47, 64, 65])
@pytest.mark.parametrize("kind", [pa.binary(), pa.large_binary()])
def test_twins_agree_on_long_runs_of_mixed_lengths(compiled, longest, kind):
    draws = np.random.default_rng(longest)
    texts = [draws.bytes(length) for length in draws.integers(0, longest + 1, 600)]
    numbers = draws.integers(-(2**63), 2**63, 120) >> np.arange(120) % 64
    texts[1::5] = [(b"%d" % number)[:longest] for number in numbers]
    assert hashes(compiled, pa.array(texts, kind)) == hashes(reference, texts)


@pytest.mark.parametrize("longest", [1, 2, 7, 8, 9, 16, 17, 19, 20, 21])
def test_twins_agree_on_long_runs_of_decimals_and_near_misses(compiled, longest):
    numbers = [0, 7, 2**63 - 1, 2**63, 2**63 + 1, 2**64 - 1, 2**64 + 7, 2**65]
    numbers += [10**power - less for power in range(21) for less in (0, 1)]
    texts = [sign + b"%d" % number for number in numbers for sign in (b"", b"-", b"0", b"-0", b"+")]
    for whole in (b"1234567891234567891"[:longest], b"-1234567891234567891"[:longest]):
        for at in range(len(whole)):
            texts += [whole[:at] + bytes([odd]) + whole[at + 1 :] for odd in b"/:-0\0\xb5\xff"]
    # An integer starts each block, so that the block is read as decimals.
    texts = [b"1"] * 256 + [each for text in texts if len(text) <= longest for each in (b"5", text)]
    assert hashes(compiled, pa.array(texts)) == hashes(reference, texts)
    assert hashes(compiled, pa.array(texts)[22:-1]) == hashes(reference, texts[22:-1])


NUMBERS = list(range(-40, 300))
WORDS = [f"{'é' * (number % 19)}{number}" for number in NUMBERS]
UUIDS = [uuid.UUID(int=number**12).bytes for number in NUMBERS]


@pytest.mark.parametrize(
    ("ids", "plain"),
    [
        (np.array(NUMBERS, np.int16), NUMBERS),
        (np.array(NUMBERS, ">i8")[::-2], NUMBERS[::-2]),
        (np.array(NUMBERS, np.float32), NUMBERS),
        (np.array([2**64 - 1, 5], np.uint64), [2**64 - 1, 5]),
        (np.array(WORDS), WORDS),
        (np.array(WORDS, object), WORDS),
        (list(np.array(NUMBERS)), NUMBERS),
        (pa.array(NUMBERS, pa.int32())[7:-3], NUMBERS[7:-3]),
        (pa.array(NUMBERS, pa.float64()), NUMBERS),
        (pa.array(WORDS)[7:-3], WORDS[7:-3]),
        (pa.array(WORDS, pa.large_string())[7:], WORDS[7:]),
        (pa.array(WORDS, pa.binary()), WORDS),
        (pa.array(UUIDS, pa.binary(16))[2:], UUIDS[2:]),
        (pa.array(["", ""]), ["", ""]),
        (pa.chunked_array([WORDS[:5], [], WORDS[5:]]), WORDS),
        (pa.array(WORDS * 2).dictionary_encode()[9:], (WORDS * 2)[9:]),
        (pa.DictionaryArray.from_arrays([0, 2], ["a", None, "c"]), ["a", "c"]),
        (pa.array([None, *WORDS, None])[1:-1], WORDS),
        (range(300), list(range(300))),
    ],
)
def test_every_container_hashes_as_its_values_do(kernel, ids, plain):
    assert hashes(kernel, ids) == hashes(reference, plain)


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([1, None]),
        pa.array(["a", None]),
        pa.chunked_array([["a"], [None, "b"]]),
        pa.array(["a", None]).dictionary_encode(),
        pa.DictionaryArray.from_arrays([0, 1], ["a", None]),
        pa.nulls(2),
        [1, None],
    ],
)
def test_a_null_is_refused_and_not_hashed(kernel, ids):
    with pytest.raises(InvalidIdError, match="NoneType"):
        hashes(kernel, ids)


def test_long_input_is_cut_into_columns_without_loss(compiled):
    numbers = np.arange(2 * COLUMN_LENGTH + 1)
    expected = hashes(compiled, numbers)
    for ids in (numbers.tolist(), iter(numbers.tolist()), pa.array(numbers).cast(pa.string())):
        assert hashes(compiled, ids) == expected
    assert len(expected) == len(numbers)


@given(IDS, st.integers(16, 2**20), st.integers(1, 32))
def test_twins_agree_on_single_ids(compiled, value, buckets, levels):
    assert compiled.cell_of_id(value, 3, buckets, levels) == reference.cell_of_id(
        value, 3, buckets, levels
    )
    assert compiled.keyed_hash(value, KEYS) == reference.keyed_hash(value, KEYS)


@given(st.lists(st.integers(0, 2**64 - 1), max_size=40), st.integers(1, 32))
def test_twins_agree_on_cells_bits_and_order(compiled, words, levels):
    found = []
    for kernel in (compiled, reference):
        cells, bitmap = np.empty(len(words), np.uint32), bytearray(2 * levels)
        ends = np.empty(24 * levels, np.int64)
        kernel.hashes_to_cells(np.array(words, np.uint64), 24, levels, cells)
        dealt = [kernel.set_bits(bitmap, cells)]
        for rows in (cells, np.array(words, np.uint64), np.array([words] * 3, np.uint64).T.copy()):
            kernel.sort_by_group(cells.view(np.int32), rows, ends, out := np.empty_like(rows))
            dealt.append(out.tolist())
        found.append((cells.tolist(), bitmap, kernel.count_bits(bitmap), dealt, ends.tolist()))
    assert found[0] == found[1]


@pytest.mark.parametrize("full", [0, 7, 8, 16, 23, 24])
@pytest.mark.parametrize("count", [45, 40_001])
def test_bits_are_set_beside_a_full_start(kernel, full, count):
    cells = np.r_[np.random.default_rng(full).integers(0, 250, count), 8 * full].astype(np.uint32)
    bitmap = bytearray(b"\xff" * full + bytes(24 - full))
    assert kernel.set_bits(bitmap, cells) == cells[cells >= 192].tobytes()
    bits = np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little")
    assert set(np.flatnonzero(bits)) == {*range(8 * full), *cells[cells < 192]}


def test_each_level_starts_at_a_power_of_two(kernel):
    words = [2**power - less for power in range(32) for less in (0, 1)] + [2**32 - 1]
    kernel.hashes_to_cells(np.uint64(words), 16, 32, cells := np.empty(len(words), np.uint32))
    assert cells.tolist() == [16 * min(32 - word.bit_length(), 31) for word in words]


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        ("public_hashes", ((np.array([0, 9], np.int32), b"abc"), 0, np.empty(1, np.uint64))),
        ("public_hashes", ((np.array([2, 1], np.int32), b"abc"), 0, np.empty(1, np.uint64))),
        ("public_hashes", ((np.array([-1, 1], np.int64), b"abc"), 0, np.empty(1, np.uint64))),
        ("public_hashes", ((np.array([0, 5, 3], np.int32), b"abc"), 0, np.empty(2, np.uint64))),
        ("public_hashes", ((np.array([2, 4, 3], np.int64), b"abc"), 0, np.empty(2, np.uint64))),
        ("public_hashes", (np.arange(3), 0, np.empty(4, np.uint64))),
        ("keyed_hash", (1, b"short")),
        ("encode_levels", (bytearray(1), np.uint32([7]), 16, 4)),
        ("encode_levels", (bytearray(1), np.uint32([9, 9]), 16, 4)),
        ("encode_levels", (bytearray(1), np.uint32([64]), 16, 4)),
        ("encode_levels", (bytearray(1), np.uint32([]), 16, 33)),
        ("decode_levels", ([0] * 33, b"", 16, bytearray(), bytearray())),
        ("decode_levels", ([0], b"", 0, bytearray(), bytearray())),
        ("sort_by_group", (np.int32([-1]), b"a", np.empty(2, np.int64), bytearray(1))),
        ("sort_by_group", (np.int32([0, 1]), b"abc", np.empty(2, np.int64), bytearray(3))),
        ("sort_by_group", (np.int32([0, 1]), b"ab", np.empty(2, np.int64), bytearray(1))),
    ],
)
def test_the_kernel_stays_inside_its_buffers(compiled, function, arguments):
    with pytest.raises(ValueError, match=r"fit|match|bytes|outside|no group"):
        getattr(compiled, function)(*arguments)


@pytest.mark.parametrize("as_text", [False, True])
def test_the_kernel_lets_other_threads_run(compiled, as_text):
    """With a switch interval this long, the other thread runs only if the GIL is given up."""
    count = 200_000
    column = (np.arange(count + 1), b"x" * count) if as_text else np.arange(count)
    out, go, ran = np.empty(count, np.uint64), threading.Event(), []
    other = threading.Thread(target=lambda: ran.append(go.wait()))
    before = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        other.start()
        go.set()
        for _ in range(20_000):
            if ran:
                break
            compiled.public_hashes(column, 0, out)
        assert ran
    finally:
        sys.setswitchinterval(before)
        other.join()


def test_without_a_kernel_the_twin_takes_over_with_one_warning():
    program = (
        "import sys; sys.modules['dpsketch_beam.hashing._kernel'] = None\n"
        "import dpsketch_beam as dps\n"
        "sketch = dps.KorSketch(); sketch.update(range(2000)); sketch.add('é')\n"
        "print(sketch.to_bytes().hex(), 'apache_beam' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    sketch = KorSketch()
    sketch.update([*range(2000), "é"])
    assert done.stdout.split() == [sketch.to_bytes().hex(), "False"]
    assert done.stderr.count("no compiled kernel") == 1
