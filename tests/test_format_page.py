"""A reader as another language would write it: from the format page and the .proto files alone.

Nothing here may import dpsketch_beam.
"""

import hashlib
import itertools
import json
import math
import re
import sqlite3
import struct
import subprocess
import sys
import zlib
from contextlib import closing
from pathlib import Path

import mmh3
import pytest
from google.protobuf import descriptor_pb2, message_factory

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures/v1"
PAGE = (ROOT / "docs/reference/format.md").read_text(encoding="utf-8")
IDS = [*range(-500, 500), *(f"é-{number}" for number in range(1000)), "0123", b"\xff", 2**64]
WORD = 2**64 - 1


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    """The message classes by name, in a pool of their own."""
    compiled = tmp_path_factory.mktemp("schema") / "descriptors"
    protoc = [Path(sys.executable).with_name("protoc"), "-I.", "--include_imports"]
    subprocess.run(
        [*protoc, f"-o{compiled}", "dpsketch_beam/wire/sketch.proto"],
        cwd=ROOT / "proto",
        check=True,
    )
    files = descriptor_pb2.FileDescriptorSet.FromString(compiled.read_bytes()).file
    classes = message_factory.GetMessages(files)
    return {name.removeprefix("dpsketch.v1."): kind for name, kind in classes.items()}


def table_rows(first_cell):
    rows = re.findall(rf"^\| ({first_cell} \|.*) \|$", PAGE, re.MULTILINE)
    return [[cell.strip("`") for cell in row.split(" | ")] for row in rows]


def fenced(language):
    return re.search(rf"```{language}\n(.*?)\n```", PAGE, re.DOTALL)[1]


def encode(value):
    """(Whether the id is an integer, its bytes)."""
    text = value if isinstance(value, bytes) else str(value).encode()
    if re.fullmatch(rb"0|-?[1-9][0-9]*", text) and -(2**63) <= int(text) < 2**63:
        return True, struct.pack("<q", int(text))
    return False, text


def public_hash(value, seed):
    is_integer, data = encode(value)
    return mmh3.hash64(data, seed ^ 0x9E3779B9 if is_integer else seed, signed=False)[1]


def derive(secret, purpose, size):
    return hashlib.blake2b(key=secret, person=purpose, digest_size=size).digest()


def keyed_hash(value, secret):
    is_integer, data = encode(value)
    keys = derive(secret, b"siphash keys", 32)
    return siphash(keys[16:] if is_integer else keys[:16], data)


def siphash(key, data):
    def mixed(x, y, bits):
        x = (x + y) & WORD
        return x, rotated(y, bits) ^ x

    def rotated(x, bits):
        return (x << bits | x >> 64 - bits) & WORD

    def rounds(count, a, b, c, d):
        for _ in range(count):
            (a, b), (c, d) = mixed(a, b, 13), mixed(c, d, 16)
            (c, b), (a, d) = mixed(c, b, 17), mixed(rotated(a, 32), d, 21)
            c = rotated(c, 32)
        return a, b, c, d

    constants = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    a, b, c, d = (x ^ y for x, y in zip(constants, struct.unpack("<4Q", key * 2), strict=True))
    b ^= 0xEE
    padded = data + bytes(7 - len(data) % 8) + bytes([len(data) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        a, b, c, d = rounds(2, a, b, c, d ^ word)
        a ^= word
    a, b, c, d = rounds(4, a, b, c ^ 0xEE, d)
    first = a ^ b ^ c ^ d
    a, b, c, d = rounds(4, a, b ^ 0xDD, c, d)
    return first, a ^ b ^ c ^ d


def cell(word, grid):
    level = min(32 - (word & 0xFFFFFFFF).bit_length(), grid.levels - 1)
    return level * grid.buckets + ((word >> 32) * grid.buckets >> 32)


def touched_by(ids, grid):
    return {cell(public_hash(value, grid.seed), grid) for value in ids}


def level_buckets(bits, count, buckets):
    """The set buckets of the level at the start of an iterator of bits, which is left after it."""
    marked = min(count, buckets - count)
    k = math.floor(math.log2((buckets - marked) / marked)) if marked else None
    if k == 0:
        bitmap = list(itertools.islice(bits, buckets + -buckets % 8))
        return {bucket for bucket in range(buckets) if bitmap[bucket]}
    lows = [sum(next(bits) << place for place in range(k)) for _ in range(marked)]
    highs = [len(list(iter(bits.__next__, 1))) for _ in range(marked)]
    assert not any(itertools.islice(bits, -sum(k + high + 1 for high in highs) % 8))
    steps = [(high << k) + low + 1 for high, low in zip(highs, lows, strict=True)]
    found = {end - 1 for end in itertools.accumulate(steps)}
    return found if marked == count else set(range(buckets)) - found


def set_bits(bit_set, buckets):
    if bit_set.level_counts:
        bits = (byte >> place & 1 for byte in bit_set.coded_levels for place in range(8))
        cells = {
            level * buckets + bucket
            for level, count in enumerate(bit_set.level_counts)
            for bucket in level_buckets(bits, count, buckets)
        }
        assert next(bits, None) is None
        return cells
    if not bit_set.zlib_bitmap:
        return set(itertools.accumulate(bit_set.gaps))
    bitmap = zlib.decompress(bit_set.zlib_bitmap)
    return {bit for bit in range(8 * len(bitmap)) if bitmap[bit // 8] >> bit % 8 & 1}


def sealed(body):
    return body + b"\x7d" + struct.pack("<I", zlib.crc32(body))


def payloads(data):
    assert data[:8] == b"DPSKETCH"
    at, checksum = 8, 0
    while True:
        end = at + 4 + struct.unpack_from("<I", data, at)[0]
        checksum = zlib.crc32(data[at:end], checksum)
        assert struct.unpack_from("<I", data, end) == (checksum,)
        if end == at + 4:
            break
        yield data[at + 4 : end]
        at = end + 4
    assert end + 4 == len(data)


def read_file(schema, name):
    """The header, and each record with its sketch."""
    first, *rest = payloads((FIXTURES / name).read_bytes())
    records = [schema["Record"].FromString(payload) for payload in rest]
    assert all(record.sketch == sealed(record.sketch[:-5]) for record in records)
    sketches = [schema["Sketch"].FromString(record.sketch) for record in records]
    return schema["FileHeader"].FromString(first), list(zip(records, sketches, strict=True))


def test_the_vectors_follow_from_the_rules():
    secret = bytes(range(16))
    stated = {row[0]: row[2] for row in table_rows("(?:fingerprint|text key|integer key)")}
    assert stated["fingerprint"] == derive(secret, b"fingerprint", 16).hex()
    assert stated["text key"] + stated["integer key"] == derive(secret, b"siphash keys", 32).hex()
    vectors = table_rows('`"[^|]*"`')
    assert len(vectors) == 8
    for text, kind, *words in vectors:
        value = json.loads(text)
        assert encode(value)[0] == (kind == "integer")
        hashes = [public_hash(value, 0), public_hash(value, 42), *keyed_hash(value, secret)]
        assert [f"{word:016x}" for word in hashes] == words


def test_the_example_sketch_can_be_written(schema):
    sketch = schema["Sketch"](format_version=2)
    kor = sketch.raw.kor
    kor.grid.buckets, kor.grid.levels = 16, 32
    kor.touched.level_counts.extend([0, 0, 0, 1])
    kor.touched.coded_levels = b"\x17"
    assert set_bits(kor.touched, 16) == touched_by(["ann"], kor.grid) == {63}
    assert sealed(sketch.SerializeToString()) == bytes.fromhex(fenced("text"))


def block_cells(block):
    """The set of cells of each of a block's keys."""
    long_gaps = (gap for (gap,) in struct.iter_unpack("<I", block.long_gaps))
    stored = struct.iter_unpack("<B" if block.gap_bytes == 1 else "<H", block.gaps)
    gaps = (gap or next(long_gaps) for (gap,) in stored)
    return [
        {end - 1 for end in itertools.accumulate(itertools.islice(gaps, count))}
        for (count,) in struct.iter_unpack("<I", block.counts)
    ]


def test_blocks_of_cells_are_rebuilt_from_their_ids(schema):
    example = {"counts": b"\3\0\0\0", "gaps": b"\1\5\0", "long_gaps": b"\x2c\1\0\0"}
    assert block_cells(schema["CellBlock"](**example, gap_bytes=1)) == [{0, 5, 305}]
    first, second = payloads((FIXTURES / "../v3/raw-texts.sketch").read_bytes())
    header, block = schema["FileHeader"].FromString(first), schema["CellBlock"].FromString(second)
    grid = schema["Sketch"].FromString(header.template).raw.kor.grid
    assert (header.format_version, list(block.texts)) == (3, ["", "Oslo", "大阪"])
    assert block_cells(block) == [touched_by(range(ids), grid) for ids in (1, 1000, 10)]


@pytest.mark.parametrize("version", [1, 2])
def test_stored_kor_sketches_are_rebuilt_from_their_ids(schema, version):
    _, [(_, mixed)] = read_file(schema, f"../v{version}/raw-kor.sketch")
    assert mixed.format_version == version
    kor = mixed.raw.kor
    assert set_bits(kor.touched, kor.grid.buckets) == touched_by(IDS, kor.grid)
    _, by_size = read_file(schema, f"../v{version}/raw-sizes.sketch")
    assert [record.key.integer for record, _ in by_size[:7]] == [0, *(10**n for n in range(6))]
    for record, sketch in by_size[:7]:
        kor, ids = sketch.raw.kor, range(record.key.integer)
        assert set_bits(kor.touched, kor.grid.buckets) == touched_by(ids, kor.grid)


def test_a_stored_secret_hash_sketch_is_rebuilt_from_its_ids_and_key(schema):
    secret = bytes.fromhex((FIXTURES / "test-only.key").read_text().split("dpsketch-key-v1:")[1])
    _, [(_, sketch)] = read_file(schema, "raw-kmv.sketch")
    kmv = sketch.raw.secret_hash
    assert kmv.key_fingerprint == derive(secret, b"fingerprint", 16)
    limit = (1 - math.exp(-kmv.epsilon)) * (1 - 1e-12) * 2**64
    hashes = [keyed_hash(value, secret) for value in IDS]
    smallest = sorted(second for first, second in hashes if first < limit)[: kmv.state.size]
    assert kmv.state.words == struct.pack(f"<{kmv.state.size}Q", *smallest)


def test_a_header_and_windows_are_read(schema):
    header, records = read_file(schema, "raw-months.sketch")
    assert (header.format_version, header.published, header.keyed) == (1, False, False)
    assert (header.windowed, header.period, header.timezone) == (True, "1mo", "America/New_York")
    march = records[1][0].window
    assert (march.start, march.end) == (1_362_114_000 * 10**6, 1_364_788_800 * 10**6)


def test_a_stored_journal_has_the_stated_entries_in_both_homes():
    folder = FIXTURES.with_name("ledger-v3")
    uri = (folder / "ledger.sqlite").as_uri()
    with closing(sqlite3.connect(f"{uri}?immutable=1", uri=True)) as ledger:
        tables = [sql for (sql,) in ledger.execute("SELECT sql FROM sqlite_master")]
        assert f"```sql\n{tables[0]};\n{tables[1]}\n```" in PAGE
        rows = [head + parts for _, head, parts in ledger.execute("SELECT * FROM entries")]
    for entries in (rows, [path.read_bytes() for path in sorted(folder.glob("entries/*.entry"))]):
        previous = None
        for number, entry in enumerate(entries, 1):
            magic, version, length = struct.unpack_from("<8sIQ", entry)
            header, end = json.loads(entry[20 : 20 + length]), 20 + length
            assert (magic, version, header["number"]) == (b"DPSKJRNL", 1, number)
            assert entry[end : end + 32] == hashlib.sha256(entry[:end]).digest()
            assert header["previous"] == previous
            assert all(f"`{name}`" in PAGE for name in [*header, *header["fields"]])
            previous, result = entry[end : end + 32].hex(), entry[end + 32 :]
        assert header["parts"] == [["result", len(result), hashlib.sha256(result).hexdigest()]]
        assert json.loads(result)["guarantee"]["epsilon"] == 0.2


def test_an_older_ledger_has_the_stated_schema(schema):
    newest = (FIXTURES.with_name("v2") / "ledger.sqlite").as_uri()
    with closing(sqlite3.connect(f"{newest}?immutable=1", uri=True)) as ledger:
        tables = [sql for (sql,) in ledger.execute("SELECT sql FROM sqlite_master") if sql]
        assert "```sql\n" + ";\n".join(tables) + "\n```" in PAGE
    uri = (FIXTURES / "ledger.sqlite").as_uri()
    with closing(sqlite3.connect(f"{uri}?immutable=1", uri=True)) as ledger:
        assert ledger.execute("PRAGMA application_id").fetchone() == (0x4450534B,)
        assert ledger.execute("SELECT sql FROM sqlite_master").fetchone() == (tables[0],)
        results = ledger.execute("SELECT request, result FROM releases").fetchall()
    by_name = {json.loads(request)["name"]: result for request, result in results}
    assert schema["Sketch"].FromString(by_name["sketch"]).published.guarantee.epsilon == 0.5
    assert json.loads(by_name["estimate"])["guarantee"]["epsilon"] == 0.5


def test_stored_shares_are_checked_and_added():
    shares = [json.loads(path.read_text()) for path in FIXTURES.glob("share-*.json")]
    for share in shares:
        text = json.dumps([share["party"], int(share["steps"]), share["settings"]], sort_keys=True)
        assert zlib.crc32(text.encode()) == share["checksum"]
    total = 100 * sum(int(share["steps"]) for share in shares) / 2**40
    assert total == json.loads((FIXTURES / "answers.json").read_text())["sum"]["value"]
