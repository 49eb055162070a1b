"""The kernel's work on each id's rows, against plain sets and sorting."""

from collections import defaultdict

import numpy as np
import pytest

from dpsketch_beam.hashing import reference


def near_hashes(draws, count):
    """Random hashes, among them pairs that differ in one bit of either word."""
    hashes = draws.integers(0, 2**64, (count, 2), np.uint64)
    one, other = np.uint64([1, 0]), np.uint64([0, 1])
    return np.concatenate([hashes, hashes[::2] ^ one, hashes[::3] ^ other])


@pytest.mark.parametrize("width", range(16, 65, 4))
@pytest.mark.parametrize(("count", "shards"), [(0, 3), (1, 1), (3000, 1), (3000, 7), (900, 65536)])
def test_each_distinct_record_is_kept_once_in_its_shard(compiled, width, count, shards):
    draws = np.random.default_rng(width)
    records = np.zeros(count, [("who", "<u8", 2), ("rest", "<u4", (width // 4 - 4,))])
    records["who"] = draws.choice(near_hashes(draws, 100), count)
    records["rest"] = draws.random(records["rest"].shape) < 0.1
    expected = defaultdict(set)
    for record in records:
        expected[(int(record["who"][0]) >> 32) * shards >> 32].add(record.tobytes())

    found = []
    for kernel in (compiled, reference):
        ends, out = np.full(shards, -1), np.empty_like(records)
        kernel.distinct_by_shard(records, ends, out)
        assert ends[-1] == sum(map(len, expected.values()))
        for shard, kept in expected.items():
            start = ends[shard - 1] if shard else 0
            assert sorted(each.tobytes() for each in out[start : ends[shard]]) == sorted(kept)
        found.append((ends.tobytes(), out[: ends[-1]].tobytes()))
    assert found[0] == found[1]


@pytest.mark.parametrize("different_lots", [1, 3, 1000])
@pytest.mark.parametrize(
    ("count", "ids"), [(0, 1), (1, 1), (9000, 2000), (9000, 200), (9000, 38), (5000, 1)]
)
def test_a_rank_counts_the_owners_distinct_earlier_items(kernel, count, ids, different_lots):
    draws = np.random.default_rng(ids)
    who = draws.choice(near_hashes(draws, ids), count)
    scopes = draws.integers(-1, 1, count, np.int32)
    items = draws.integers(-20, 20, count, np.int32)
    lots = draws.integers(0, 2**64, different_lots, np.uint64)
    lots = lots[(who[:, 0] + items.astype(np.uint64)) % np.uint64(different_lots)]
    owners = list(zip(*who.T.tolist(), scopes.tolist(), strict=True))
    rows = list(zip(owners, zip(lots.tolist(), items.tolist(), strict=True), strict=True))
    held = defaultdict(set)
    for owner, ticket in rows:
        held[owner].add(ticket)

    kernel.rank_items(who, scopes, items, lots, ranks := np.full(count, -1, np.int32))
    assert ranks.tolist() == [sum(each < ticket for each in held[owner]) for owner, ticket in rows]


@pytest.mark.parametrize(
    ("width", "shards", "room"), [(12, 1, 2), (18, 1, 2), (68, 1, 2), (16, 0, 2), (16, 1, 1)]
)
def test_records_that_do_not_fit_are_refused(compiled, width, shards, room):
    with pytest.raises(ValueError, match="do not fit"):
        compiled.distinct_by_shard(
            np.zeros(2, f"V{width}"), np.empty(shards, np.int64), np.empty(room, f"V{width}")
        )


@pytest.mark.parametrize("short", range(5))
def test_columns_of_different_lengths_are_refused(compiled, short):
    columns = [np.zeros(2 - (at == short), f"V{size}") for at, size in enumerate([16, 4, 4, 8, 4])]
    with pytest.raises(ValueError, match="do not match"):
        compiled.rank_items(*columns)
