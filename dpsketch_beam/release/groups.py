"""Groups, and the keys and time range that a caller declares to be public."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import canonical_key, key_text
from dpsketch_beam.release.layout import Layout, Unpatterned

MAX_PUBLIC_GROUPS = 10_000_000


class _Missing(enum.Enum):
    KEY = "no key"


NO_KEY = _Missing.KEY
"""This is the key of a release that has no keys. None is a key like any other."""


class Group(NamedTuple):
    """A group is a key in a window, and gets one draw of noise. A window of None is all time."""

    key: Any = NO_KEY
    window: Window | None = None

    def order(self) -> tuple[Any, ...]:
        """Releases are sorted by this, since the order of arrival depends on the data."""
        if type(self.key) is str:
            return (self.key,), "", self.window
        return _texts(self.key), repr(self.key), self.window


@dataclasses.dataclass(frozen=True)
class Listing:
    """Lists the public keys and time. Either is None where it is not public."""

    keys: tuple[Any, ...] | None = None
    span: Window | None = None

    def has_key(self, key: Any) -> bool:
        if self.keys is not None and key is NO_KEY:
            raise DpSketchError("keys were listed, but the input is not (key, value) pairs.")
        return self.keys is None or key in self._key_set

    def has_window(self, window: Window | None) -> bool:
        span = self.span
        return not span or not window or (window.end > span.start and window.start < span.end)

    def key_that_reads_as(self, key: Any) -> Any:
        """Gives the listed key with the same text, whatever its type, or None."""
        return self._key_by_text.get(_reading(key))

    def __getstate__(self) -> dict[str, Any]:
        return {"keys": self.keys, "span": self.span}

    @functools.cached_property
    def _key_set(self) -> frozenset[Any]:
        return frozenset(self.keys or ())

    @functools.cached_property
    def _key_by_text(self) -> dict[tuple[str, ...], Any]:
        return {_reading(key): key for key in self.keys or ()}


def listed_keys(
    keys: object, columns: Sequence[str] = (), rollup: bool = False
) -> tuple[Any, ...] | None:
    """Checks the keys that a caller lists, and gives each once, in its one spelling.

    With several key `columns`, or a rollup, a key is a tuple. A list for each column, in order or
    by name, stands for all their combinations.
    """
    if keys is None:
        return None
    given = given_keys(keys, columns)
    if rollup and len(columns) == 1:
        given = [(key,) for key in given]
    return tuple(dict.fromkeys(map(canonical_key, given)))


def check_listed_size(
    keys: object, columns: Sequence[str], layout: Layout | None, span: Window | None
) -> None:
    """Refuses too many groups from the lengths of the lists, before their product is built."""
    lists = _lists_by_column(keys, columns) if len(columns) > 1 else None
    if lists is None or span is None or layout is None or isinstance(layout, Unpatterned):
        return
    if math.prod(map(len, lists)) * layout.most_in(span) > MAX_PUBLIC_GROUPS:
        raise DpSketchError(
            f"the keys and windows make over {MAX_PUBLIC_GROUPS:,} groups. Narrow them."
        )


def given_keys(keys: object, columns: Sequence[str]) -> list[Any]:
    """Gives the listed keys as the caller wrote them. Only several columns make tuples."""
    if len(columns) > 1:
        keys = _combinations(keys, columns)
    elif columns and isinstance(keys, Mapping) and isinstance(keys.get(columns[0]), list):
        keys = keys[columns[0]]
    if not (given := _as_list(keys)):
        raise DpSketchError("keys is empty, so nothing would be released. List at least one.")
    return given


def subtotal_keys(key: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    """Lists the subtotals that a key is in, as in SQL's ROLLUP: its starts, down to ()."""
    return [key[:length] for length in range(len(key))]


def keys_holding(key: Any, subtotal_levels: int) -> list[Any]:
    """Lists the released keys that hold the ids of a sketched key: its own, and its subtotals.

    Under a rollup a released key is a tuple, even where there is one key column.
    """
    if not subtotal_levels:
        return [key]
    parts = key if type(key) is tuple else (key,)
    return [parts, *(parts[:length] for length in range(subtotal_levels))]


def _texts(key: Any) -> tuple[str, ...]:
    return tuple(map(key_text, key if type(key) is tuple else () if key is NO_KEY else (key,)))


def _reading(key: Any) -> tuple[str, ...]:
    """A boolean key is 1 or 0 in Python, and a word in a file."""
    return tuple({"true": "1", "false": "0"}.get(text.lower(), text) for text in _texts(key))


def _as_list(keys: object) -> list[Any]:
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise DpSketchError(f"keys must be a list of keys, not a {type(keys).__name__}.")
    return list(keys)


def _lists_by_column(keys: object, columns: Sequence[str]) -> Sequence[Any] | None:
    lists = list(keys.values()) if isinstance(keys, Mapping) else keys
    if not isinstance(lists, list | tuple) or len(lists) != len(columns):
        return None
    kinds = Sized if isinstance(keys, Mapping) else list
    return lists if all(isinstance(values, kinds) for values in lists) else None


def _combinations(keys: object, columns: Sequence[str]) -> Iterable[Any]:
    if isinstance(keys, Mapping):
        keys = [_as_list(keys[name]) for name in columns] if set(keys) == set(columns) else [[]]
    given = _as_list(keys)
    if all(isinstance(key, tuple) and len(key) == len(columns) for key in given):
        return given
    if len(given) != len(columns) or not all(isinstance(values, list) for values in given):
        raise DpSketchError(
            f"there are {len(columns)} key columns ({', '.join(columns)}), so give keys once for "
            "each: a list of values for each column, in that order."
        )
    if math.prod(map(len, given)) > MAX_PUBLIC_GROUPS:
        raise DpSketchError(f"the keys make over {MAX_PUBLIC_GROUPS:,} combinations. Narrow them.")
    return itertools.product(*given)
