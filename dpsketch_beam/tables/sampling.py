"""Contribution bounds: all of an id's rows meet in one shard, where its groups are sampled.

Which groups an id keeps follows from a hash of that id and those groups alone. So no other id has
a say, nor has the order of arrival, and a retry decides the same.
"""

import dataclasses
import hashlib
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dpsketch_beam.hashing.backend import kernel
from dpsketch_beam.hashing.columns import Ids, id_texts
from dpsketch_beam.hashing.hashes import Hashes, keyed_hashes, public_hashes
from dpsketch_beam.release.auto_bounds import Candidates, Census
from dpsketch_beam.release.reach import Bounds
from dpsketch_beam.tables.codes import Codes
from dpsketch_beam.tables.group_table import GroupTable
from dpsketch_beam.tables.part import Part, Records, as_records, joined_rows
from dpsketch_beam.tables.tally import Tally
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import STATE_VERSION, read_state

WHO_BYTES = 16
_PUBLIC_SALT = bytes(32)
_TIDY_ROWS = 2**23


@dataclasses.dataclass(frozen=True)
class IdHash:
    """Gives each id 128 bits. Nobody must be able to choose two ids that get the same."""

    secret: bytes | None = dataclasses.field(repr=False)
    """A batch has a secret for the run. A stream's state outlives its run, so there the hash is a
    slower one that needs none."""

    @classmethod
    def for_run(cls, is_stream: bool) -> "IdHash":
        return cls(None if is_stream else secrets.token_bytes(32))

    def of(self, ids: Ids) -> Records:
        if self.secret is not None:
            return as_records(keyed_hashes(ids, self.secret))
        return _digests(id_texts(ids).to_pylist())


def shard_parts(
    groups: GroupTable, codes: Codes, who: Records, rows: Records, shards: int
) -> Iterator[tuple[int, Part]]:
    """Yields each shard's distinct rows, with the id's hash in front of each."""
    records = np.empty(len(rows), [("who", who.dtype), ("row", rows.dtype), ("group", np.int32)])
    records["who"], records["row"], records["group"] = who, rows, codes
    distinct, ends = _distinct(records, WHO_BYTES + rows.itemsize, shards)
    for shard, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        own = distinct[start:end]
        if end > start and (part := Part.of_rows(groups, own["group"], own["rows"])).groups.size:
            yield shard, part


@dataclasses.dataclass(frozen=True)
class IdRows:
    """Holds a shard's distinct rows. Row i, with its id's hash in front, is in group `codes[i]`."""

    groups: GroupTable
    codes: Codes
    rows: Records

    @classmethod
    def of(cls, parts: Iterable[Part]) -> "IdRows":
        held: list[Part] = []
        pending = 0
        for part in parts:
            held.append(part)
            pending += len(part.rows)
            if pending > _TIDY_ROWS + len(held[0].rows):
                held, pending = [cls._without_repeats(held).part()], 0
        return cls._without_repeats(held)

    @classmethod
    def _without_repeats(cls, parts: Sequence[Part]) -> "IdRows":
        groups, codes, rows = joined_rows(parts)
        records = np.empty(len(rows), [("rows", rows.dtype), ("group", np.int32)])
        records["rows"], records["group"] = rows, codes
        distinct, _ = _distinct(records, rows.itemsize, 1)
        return cls(groups, distinct["group"].copy(), distinct["rows"].copy())

    @property
    def who(self) -> Hashes:
        return np.ascontiguousarray(self._fields()["who"]).view(np.uint64).reshape(-1, 2)

    def part(self) -> Part:
        return Part.of_rows(self.groups, self.codes, self.rows)

    def without_ids(self, is_kept: NDArray[np.bool_]) -> Part:
        codes = np.where(is_kept, self.codes, np.int32(self.groups.size))
        return Part.of_rows(self.groups, codes, self._fields()["row"])

    def where(self, is_kept: NDArray[np.bool_]) -> "IdRows":
        return IdRows(self.groups, self.codes[is_kept], self.rows[is_kept])

    def sample(self, bounds: Bounds, tally: Tally) -> NDArray[np.bool_]:
        """Tells whether each row is kept."""
        is_kept = np.ones(len(self.rows), bool)
        if bounds.windows is not None:
            is_kept &= self._window_ranks(bounds) < bounds.windows
        if bounds.keys is not None:
            is_kept &= self._key_ranks(bounds) < bounds.keys
        if bounds:
            tally.bounded_pairs += len(is_kept)
            tally.dropped_by_bounds += len(is_kept) - int(np.count_nonzero(is_kept))
        return is_kept

    def census(self, bounds: Bounds, candidates: Candidates) -> Census:
        people = self.who[:, 0]

        def cut(ranks: Codes, limits: Sequence[int]) -> list[int]:
            # An id with more than n items has one of rank n.
            return [len(np.unique(people[ranks == limit])) for limit in limits]

        return Census(
            len(np.unique(people)),
            cut(self._key_ranks(bounds), candidates.keys) if candidates.keys else [],
            cut(self._window_ranks(bounds), candidates.windows) if candidates.windows else [],
        )

    def _fields(self) -> NDArray[Any]:
        width = self.rows.itemsize - WHO_BYTES
        return self.rows.view([("who", f"V{WHO_BYTES}"), ("row", f"V{width}")])

    def _window_ranks(self, bounds: Bounds) -> Codes:
        keys, windows = _coded_keys(self.groups), _coded_windows(self.groups)
        return self._ranks(keys if bounds.windows_by_key else None, windows)

    def _key_ranks(self, bounds: Bounds) -> Codes:
        keys, windows = _coded_keys(self.groups), _coded_windows(self.groups)
        return self._ranks(None if bounds.keys_span_windows else windows, keys)

    def _ranks(self, scope: "_Coded | None", item: "_Coded") -> Codes:
        """Ranks each row's item among its id's items in that scope, in an order of their own."""
        who, ranks = self.who, np.empty(len(self.rows), np.int32)
        scopes = np.zeros_like(self.codes)
        if scope is not None and scope.codes.any():
            scopes = scope.codes[self.codes]
        hashes = item.hashes if scope is None else item.hashes + scope.hashes
        lots = public_hashes((hashes[self.codes] ^ who[:, 1]).view(np.int64), 0)
        kernel.rank_items(who, scopes, item.codes[self.codes], lots, ranks)
        return ranks


class Admissions:
    """A stream admits each id's first `limit` windows, or its first keys if they span windows.

    Give `admit` the windows in the order in which they close.
    """

    _ENTRY = np.dtype([("owner", f"V{WHO_BYTES}"), ("pair", f"V{WHO_BYTES}")])

    def __init__(self, bounds: Bounds, saved: Iterable[bytes], settings: bytes) -> None:
        self._bounds, self._settings = bounds, settings
        lots = (read_state(state_pb2.Admitted(), data, settings).entries for data in saved)
        self._entries = np.frombuffer(b"".join(lots), self._ENTRY)

    def admit(self, rows: IdRows, tally: Tally) -> tuple[NDArray[np.bool_], bytes]:
        """Tells whether each of one window's rows is kept, and what to add to the saved entries."""
        bounds, labels = self._bounds, rows.groups.labels.to_pylist()
        windows = [b"w%d,%d" % (start, end) for start, end in rows.groups.edges.tolist()]
        limit, items = (
            (bounds.keys, labels) if bounds.keys_span_windows else (bounds.windows, windows)
        )
        assert limit is not None
        owners = rows.who + _words(labels)[rows.codes] if bounds.windows_by_key else rows.who
        pairs = owners + _words([b"i" + item for item in items])[rows.codes]

        is_kept = _places(as_records(pairs), self._entries["pair"]) >= 0
        new = np.flatnonzero(~is_kept)
        _, firsts, repeats = np.unique(
            as_records(pairs[new]), return_index=True, return_inverse=True
        )
        owners, pairs = owners[new[firsts]], pairs[new[firsts]]
        ranks, distinct = np.empty(len(firsts), np.int32), np.arange(len(firsts), dtype=np.int32)
        kernel.rank_items(owners, np.zeros_like(distinct), distinct, pairs[:, 1].copy(), ranks)
        has_room = ranks + self._used(as_records(owners)) < limit
        is_kept[new] = has_room[repeats]

        added = np.empty(int(np.count_nonzero(has_room)), self._ENTRY)
        added["owner"], added["pair"] = as_records(owners[has_room]), as_records(pairs[has_room])
        self._entries = np.concatenate([self._entries, added])
        tally.dropped_by_bounds += len(is_kept) - int(np.count_nonzero(is_kept))
        saved = state_pb2.Admitted(
            version=STATE_VERSION, settings=self._settings, entries=added.tobytes()
        )
        return is_kept, saved.SerializeToString()

    def _used(self, owners: Records) -> NDArray[np.int64]:
        """Counts the items that each owner has had. Equal owners all get the count of the first."""
        firsts, entries = _places(owners, owners), _places(self._entries["owner"], owners)
        return np.bincount(entries[entries >= 0], minlength=len(owners))[firsts]


@dataclasses.dataclass(frozen=True)
class _Coded:
    """Holds an exact code of each group's key or window, and a hash of that alone."""

    codes: Codes
    hashes: Hashes


def _coded_keys(groups: GroupTable) -> _Coded:
    codes, labels = groups.key_codes()
    return _Coded(codes, keyed_hashes(labels, _PUBLIC_SALT)[codes, 0])


def _coded_windows(groups: GroupTable) -> _Coded:
    starts, ends = (public_hashes(groups.edges[:, side], side) for side in (0, 1))
    return _Coded(groups.window_codes()[0], starts + ends)


def _distinct(records: NDArray[Any], width: int, shards: int) -> tuple[NDArray[Any], list[int]]:
    """Takes records that end in a group's code.

    Gives the distinct ones by shard, and where each ends.
    """
    distinct, ends = np.empty_like(records), np.empty(shards, np.int64)
    kernel.distinct_by_shard(records, ends, distinct)
    return distinct[: ends[-1]].view([("rows", f"V{width}"), ("group", np.int32)]), ends.tolist()


def _digests(texts: Iterable[bytes]) -> Records:
    digests = [hashlib.blake2b(text, digest_size=WHO_BYTES).digest() for text in texts]
    return np.frombuffer(b"".join(digests), f"V{WHO_BYTES}")


def _words(texts: Iterable[bytes]) -> Hashes:
    """Makes digests that differ from those of ids with the same text."""
    digests = [hashlib.blake2b(text, digest_size=WHO_BYTES, person=b"group") for text in texts]
    return np.frombuffer(b"".join(each.digest() for each in digests), np.uint64).reshape(-1, 2)


def _places(wanted: Records, among: Records) -> NDArray[np.int32]:
    """Finds where each first stands in `among`, or -1."""
    first, second = (
        pa.Array.from_buffers(pa.binary(WHO_BYTES), len(each), [None, pa.py_buffer(each.tobytes())])
        for each in (wanted, among)
    )
    return np.asarray(pc.index_in(first, second).fill_null(-1))
