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
from dpsketch_beam.storage.cuts import Cut, cut_columns
from dpsketch_beam.storage.sketch_files import FileHeader


@dataclasses.dataclass(frozen=True)
class Selection:
    window: str | None = None
    timezone: str | None = None
    merge_keys: bool = False
    keys: Sequence[Sequence[str]] | None = None
    """Each stored key column has a list. All their combinations are taken."""
    span: Window | None = None
    disjoint: bool = False
    """The caller promises that no id is in two of the sketches that are merged."""
    spellings: Sequence[Sequence[str]] | None = None
    """These are `keys` as the readers of event files would store them, such as 2 for 2.0."""
    every: str | None = None
    """The window moves in steps of this length."""
    buckets: int | None = None
    """KOR sketches shrink to this size as they are read."""


class KeyChoice:
    """Maps stored keys to the keys of groups: a text, or a text for each of several columns.

    As text, a stored key 7 and a stored key "7" are one key. Python stores a boolean as 1 or 0,
    and files spell it as a word, so a listed true also takes the integer 1, unless 1 is listed.
    """

    def __init__(self, selection: Selection, stored: FileHeader) -> None:
        self._lists, self._columns = selection.keys, len(stored.key_columns or ()) or 1
        self.names: list[dict[str, str]] | None = None
        """Each column maps a stored value that is taken to the listed one that takes it."""
        self._booleans: list[dict[str, str]] = []
        """Each column maps the stored integers 1 and 0 to a listed true and false."""
        self.cut: Cut | None = None
        """This states the keys that are taken, as a file's header would."""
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
        self.cut = dict(
            zip(cut_columns(stored.key_columns), selection.spellings or lists, strict=True)
        )
        self.names = [
            dict(zip(spelled, keys, strict=True)) | {key: key for key in keys}
            for spelled, keys in zip(selection.spellings or lists, lists, strict=True)
        ]
        self._booleans = [
            {digit: word for digit, word in (("1", "true"), ("0", "false")) if word in names}
            for names in self.names
        ]

    def listed(self) -> tuple[Any, ...] | None:
        if self._lists is None:
            return None
        return tuple(itertools.product(*self._lists) if self._columns > 1 else self._lists[0])

    def taken(self) -> list[tuple[str, ...]]:
        """Lists the stored values that each column takes, as text, unless it takes them all."""
        return [tuple(a | b) for a, b in zip(self.names or (), self._booleans, strict=True)]

    def most_stored(self) -> int | None:
        """Counts the stored keys that can be taken, as text."""
        return math.prod(map(len, self.taken())) if self.names else None

    def name_of(self, key: Key) -> Any:
        """Gives the key of the group that takes a stored key, or NO_KEY if none does."""
        if self._columns == 1:
            return key_text(key) if self.names is None else self._listed_as(key, 0)
        assert isinstance(key, tuple)
        if self.names is None:
            return tuple(map(key_text, key))
        listed = tuple(map(self._listed_as, key, range(self._columns)))
        return NO_KEY if NO_KEY in listed else listed

    def _listed_as(self, value: Key, column: int) -> Any:
        assert self.names is not None
        text = key_text(value)
        as_boolean = self._booleans[column].get(text, NO_KEY) if type(value) is int else NO_KEY
        return self.names[column].get(text, as_boolean)
