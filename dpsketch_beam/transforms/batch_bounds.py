"""Contribution bounds in batch: all of an id's groups meet in one shard, where they are sampled.

Shards are Arrow tables of distinct (id, key, start, end). Ids are in their one spelling and keys
are labels, so identity is exact. Which of an id's groups stay is decided by a hash of that id and
group alone: no other id has a say, and a retry decides the same.
"""

import collections
import dataclasses
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from numpy.typing import NDArray

from dpsketch_beam.hashing.columns import id_texts
from dpsketch_beam.hashing.hashes import Hashes, keyed_hashes, public_hashes
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.transforms.batches import Emit, PoolingDoFn, SketchRows, ToRows
from dpsketch_beam.transforms.gather import GroupSketches, keys_of, label_of
from dpsketch_beam.transforms.groups import Group, split_key, untyped, with_windowing
from dpsketch_beam.transforms.rows import (
    Rows,
    dense_codes,
    dictionary_codes,
    joint_codes,
    split_by_code,
)
from dpsketch_beam.transforms.scope import Scope
from dpsketch_beam.transforms.steps.windows import stamped_bounds

SHARDS = 128
_IDENTITY = ["id", "key", "start", "end"]
_POOLED_ELEMENTS = 2**18
_TIDY_ROWS = 2**22


@dataclasses.dataclass(frozen=True)
class Bounds:
    """At most `windows` windows for an id, and `keys` keys in each. None is no bound.

    With no bound on keys, each key's windows are sampled apart, so that keys stay independent.
    """

    keys: int | None = None
    windows: int | None = None
    keys_span_windows: bool = False
    """Whether `keys` bounds an id over all windows together."""

    def __bool__(self) -> bool:
        return self.keys is not None or self.windows is not None


def new_salt() -> bytes:
    """It only makes the sampling fair. Privacy does not rest on its secrecy."""
    return secrets.token_bytes(32)


class ShardRows(PoolingDoFn):
    """Arrow batches to shards."""

    def __init__(
        self, columns: Sequence[str | None], to_rows: ToRows, id_column: str, weight: str | None
    ) -> None:
        super().__init__(columns, to_rows)
        self._id, self._weight = id_column, weight

    def consume(self, rows: Rows) -> Iterator[Any]:
        table = _group_table([group or ((), 0, 0) for group in rows.groups]).take(rows.codes)
        table = table.append_column("id", id_texts(rows.table[self._id]))
        if self._weight is not None:
            table = table.append_column("weight", rows.table[self._weight].cast(pa.float64()))
        wanted = np.array([group is not None for group in rows.groups])
        return _shards(table if wanted.all() else table.filter(wanted[rows.codes]))


class ShardElements(beam.DoFn):
    """Ids, or (key, id) pairs, to shards. All but listing an id is done once for many."""

    def __init__(self, keyed: bool, scope: Scope) -> None:
        super().__init__()
        self._keyed, self._scope = keyed, scope

    def start_bundle(self) -> None:
        self._ids: dict[Any, list[Any]] = collections.defaultdict(list)
        self._pooled = 0

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Any:
        keys, value = split_key(element, self._keyed)
        self._ids[keys, window].append(value)
        self._pooled += 1
        return self.finish_bundle() if self._pooled >= _POOLED_ELEMENTS else None

    def finish_bundle(self) -> Iterator[Any]:
        pooled = self._ids
        self.start_bundle()
        groups: list[Group] = []
        sizes, ids = [], []
        for (keys, window), values in pooled.items():
            start, end = stamped_bounds(window)
            group = canonical_key(keys), start, end
            if self._scope.keeps(group, len(values)):
                groups.append(group)
                sizes.append(len(values))
                ids += values
        if groups:
            table = _group_table(groups).take(np.repeat(np.arange(len(groups)), sizes))
            yield from _shards(table.append_column("id", id_texts(ids)))


def sketch_bounded(
    pcoll: Any, sharder: Any, bounds: Bounds, sketches: GroupSketches, emit: Emit, weighted: bool
) -> Any:
    """Sketches to which each id is given once for each group that it keeps."""
    salt = new_salt()

    def bound(_shard: int, pieces: Iterable[Any]) -> Any:
        return _bounded(_distinct_of_all(pieces), bounds, salt)

    weight = "weight" if weighted else None
    sketcher = SketchRows([*_IDENTITY, weight], _rows_of_shard, sketches, emit, "id", weight)
    shards = pcoll | "ShardById" >> untyped(beam.ParDo(sharder))
    return (
        with_windowing(shards, Windowing(GlobalWindows()))
        | "GroupShards" >> beam.GroupByKey()
        | "Bound" >> beam.MapTuple(bound)
        | "SketchBounded" >> untyped(beam.ParDo(sketcher))
    )


def _group_table(groups: Sequence[Group]) -> Any:
    """The global window is written as the empty one."""
    return pa.table(
        {
            "key": pa.array([label_of(keys) for keys, _, _ in groups], pa.large_binary()),
            "start": pa.array([start or 0 for _, start, _ in groups], pa.int64()),
            "end": pa.array([end or 0 for _, _, end in groups], pa.int64()),
        }
    )


def _shards(table: Any) -> Iterator[Any]:
    shard_of_row = (public_hashes(table["id"], 0) % np.uint64(SHARDS)).astype(np.int32)
    table = table.combine_chunks()
    for shard, rows in split_by_code(shard_of_row, SHARDS, np.arange(len(table))):
        yield GlobalWindows.windowed_value((shard, _distinct(table.take(rows))))


def _distinct(table: Any) -> Any:
    weights = [("weight", "max")] if "weight" in table.column_names else []
    distinct = table.group_by(_IDENTITY, use_threads=False).aggregate(weights)
    return distinct.rename_columns([name.removesuffix("_max") for name in distinct.column_names])


def _distinct_of_all(pieces: Iterable[Any]) -> Any:
    held: list[Any] = []
    pending = 0
    for piece in pieces:
        held.append(piece)
        pending += piece.num_rows
        if pending > _TIDY_ROWS + held[0].num_rows:
            held, pending = [_distinct(pa.concat_tables(held))], 0
    return held[0] if len(held) == 1 else _distinct(pa.concat_tables(held))


def _bounded(table: Any, bounds: Bounds, salt: bytes) -> Any:
    if not bounds:
        return table
    ids, keys, starts, ends = (_codes_and_hashes(table[name], salt) for name in _IDENTITY)
    windows = dense_codes(_both(starts, ends)[0])[0].astype(np.int64), starts[1] + ends[1]
    keep = np.ones(table.num_rows, bool)
    if bounds.windows is not None:
        owner = _both(ids, keys) if bounds.keys is None else ids
        keep &= _among_first(owner, windows, bounds.windows)
    if bounds.keys is not None:
        owner = ids if bounds.keys_span_windows else _both(ids, windows)
        keep &= _among_first(owner, keys, bounds.keys)
    return table.filter(keep)


_Coded = tuple[NDArray[np.int64], Hashes]


def _codes_and_hashes(column: Any, salt: bytes) -> _Coded:
    codes, values = dictionary_codes(column)
    return codes.astype(np.int64), keyed_hashes(values, salt)[:, 0][codes]


def _both(first: _Coded, second: _Coded) -> _Coded:
    return first[0] << 32 | second[0], first[1] + second[1]


def _among_first(owner: _Coded, item: _Coded, limit: int) -> NDArray[np.bool_]:
    """Whether each row's item is one of its owner's first `limit`, in a random order of its own."""
    lots = public_hashes((owner[1] ^ item[1]).view(np.int64), 0)
    order = np.lexsort((lots, owner[0]))
    new_owner = np.diff(owner[0][order], prepend=-1) != 0
    items_so_far = np.cumsum(new_owner | (np.diff(item[0][order], prepend=-1) != 0))
    keep = np.empty(len(order), bool)
    keep[order] = items_so_far - np.maximum.accumulate(items_so_far * new_owner) < limit
    return keep


def _rows_of_shard(table: Any, _window: Window | None) -> Iterator[Rows]:
    key_codes, labels = dictionary_codes(table["key"])
    keys = [keys_of(label) for label in labels.to_pylist()]
    starts, ends = table["start"].to_numpy(), table["end"].to_numpy()
    start_codes, distinct_starts = dense_codes(starts)
    end_codes, distinct_ends = dense_codes(ends)
    window_codes, edges = joint_codes(
        start_codes, len(distinct_starts), end_codes, len(distinct_ends)
    )
    spans = [(int(distinct_starts[start]), int(distinct_ends[end])) for start, end in edges]
    windows = [(None, None) if start == end else (start, end) for start, end in spans]
    codes, pairs = joint_codes(key_codes, len(keys), window_codes, len(windows))
    assert codes is not None
    yield Rows(table, codes, [(keys[key], windows[at][0], windows[at][1]) for key, at in pairs])
