"""Which stored sketches to take, and which of them make one group."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import MAX_PUBLIC_GROUPS, NO_KEY
from dpsketch_beam.release.keys import Key, key_text
from dpsketch_beam.storage.sketch_files import FileHeader


@dataclasses.dataclass(frozen=True)
class Selection:
    window: str | None = None
    timezone: str | None = None
    merge_keys: bool = False
    keys: Sequence[Sequence[str]] | None = None
    """A list for each stored key column. All their combinations are taken."""
    span: Window | None = None
    disjoint: bool = False
    """The caller's promise that no id is in two of the sketches that are merged."""
    spellings: Sequence[Sequence[str]] | None = None
    """`keys` as the readers of event files would have stored them, such as 2 for 2.0."""
    every: str | None = None
    """Rolls `window` by this much."""
    buckets: int | None = None
    """Resizes KOR sketches as they are read."""


class KeyChoice:
    """From stored keys to the keys of groups, which are text, or text for each of several columns.

    As text, a stored key 7 and a stored key "7" are one key.
    """

    def __init__(self, selection: Selection, stored: FileHeader) -> None:
        self._lists, self._columns = selection.keys, len(stored.key_columns or ()) or 1
        self.names: list[dict[str, str]] | None = None
        """For each column, from a stored value that is taken to the listed one that takes it."""
        if (lists := selection.keys) is None:
            return
        if not stored.keyed:
            raise DpSketchError("these sketches have no keys, so none can be chosen by its key.")
        if len(lists) != self._columns:
            named = f" ({', '.join(stored.key_columns)})" if stored.key_columns else ""
            raise DpSketchError(
                f"these sketches have {self._columns} key column{'s' * (self._columns > 1)}"
                f"{named}. Give --keys once for each, in that order, as A,B."
            )
        if math.prod(map(len, lists)) > MAX_PUBLIC_GROUPS:
            raise DpSketchError(
                f"the keys make over {MAX_PUBLIC_GROUPS:,} combinations. Narrow them."
            )
        self.names = [
            dict(zip(spelled, keys, strict=True)) | {key: key for key in keys}
            for spelled, keys in zip(selection.spellings or lists, lists, strict=True)
        ]

    def listed(self) -> tuple[Any, ...] | None:
        if self._lists is None:
            return None
        return tuple(itertools.product(*self._lists) if self._columns > 1 else self._lists[0])

    def most_stored(self) -> int | None:
        """How many stored keys can be taken, as text."""
        return (self.names and math.prod(map(len, self.names))) or None

    def name_of(self, key: Key) -> Any:
        """NO_KEY if it is not taken."""
        if self._columns == 1:
            return key_text(key) if self.names is None else self.names[0].get(key_text(key), NO_KEY)
        assert isinstance(key, tuple)
        texts = tuple(map(key_text, key))
        if self.names is None:
            return texts
        listed = tuple(names.get(text) for names, text in zip(self.names, texts, strict=True))
        return NO_KEY if None in listed else listed
