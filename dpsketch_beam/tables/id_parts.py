"""Joins several id columns into one, as docs/reference/format.md specifies."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpsketch_beam.hashing.columns import id_texts


def joined_ids(parts: Sequence[Any]) -> Any:
    """Make one id for each row, or a null where any part is null. A lone column is kept.

    Each part is written with its length, so that ("ab", "c") and ("a", "bc") stay two ids.
    """
    if len(parts) == 1:
        return parts[0]
    if not any(part.null_count for part in parts):
        return _netstrings(parts)
    is_whole = reduce(pc.and_, map(pc.is_valid, parts))
    joined = _netstrings([part.filter(is_whole) for part in parts])
    mask = np.asarray(is_whole)
    return joined.take(pa.array(np.cumsum(mask) - 1, mask=~mask))


def _netstrings(parts: Sequence[Any]) -> pa.Array:
    colon, comma, nothing = (pa.scalar(mark, pa.large_binary()) for mark in (b":", b",", b""))
    pieces = []
    for part in parts:
        texts = id_texts(part).combine_chunks()
        lengths = pc.binary_length(texts).cast(pa.large_string()).cast(pa.large_binary())
        pieces += [lengths, colon, texts, comma]
    return pc.binary_join_element_wise(*pieces, nothing)
