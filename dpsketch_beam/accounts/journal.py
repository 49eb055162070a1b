"""An append-only log, in which a draw counts only once a create-only write has stored it."""

import datetime
from collections.abc import Callable
from typing import Protocol, TypeVar

from dpsketch_beam.accounts.entry_format import Draft as Draft
from dpsketch_beam.accounts.entry_format import Entry as Entry
from dpsketch_beam.accounts.entry_format import Head, damaged, decode, decode_head, encode
from dpsketch_beam.accounts.store_home import StoreHome
from dpsketch_beam.storage.store import Store

_T = TypeVar("_T")


class Home(Protocol):
    """Keeps numbered byte strings, and never changes one."""

    def count(self) -> int:
        """Returns the last number, or 0. A gap in the numbers is refused."""

    def heads(self, after: int) -> list[bytes]:
        """Returns each later entry, at least to the end of its head. A gap is refused."""

    def read(self, number: int) -> bytes | None: ...

    def prepare(self) -> None:
        """Refuses a home that `create` could not rely on."""

    def create(self, number: int, data: bytes) -> bool:
        """Stores the bytes durably, or returns False if the number is taken."""

    def place(self, number: int) -> str:
        """Names an entry for a person."""


class Journal:
    """Any number of processes may share one. None of them holds a lock while it draws."""

    def __init__(self, home: Home) -> None:
        self._home = home

    @classmethod
    def in_store(cls, store: Store) -> "Journal":
        """The entries are the files `00000001.entry` and so on, directly in the store."""
        return cls(StoreHome(store))

    def last(self) -> Entry | None:
        """Reads that entry alone."""
        count = self._home.count()
        return self.entry(count) if count else None

    def entry(self, number: int) -> Entry:
        data = self._home.read(number)
        if data is None:
            raise damaged(self._home.place(number), "it is missing")
        return decode(data, number, self._home.place(number))

    def entries(self) -> list[Entry]:
        """Reads them all, and checks that each follows the one before."""
        entries = [self.entry(number) for number in range(1, self._home.count() + 1)]
        for before, entry in zip([None, *entries], entries, strict=False):
            self._check_follows(before, entry)
        return entries

    def heads(self, after: Head | None = None) -> list[Head]:
        """Reads the entries that follow `after` without their parts, and checks their chain."""
        heads, first = [], after.number + 1 if after else 1
        for number, data in enumerate(self._home.heads(first - 1), first):
            heads.append(decode_head(data, number, self._home.place(number)))
            self._check_follows(after, heads[-1])
            after = heads[-1]
        return heads

    def append(self, after: Head | None, draft: Draft) -> Entry | None:
        """Returns None if another writer has taken the number that follows `after`."""
        number, data = after.number + 1 if after else 1, encode(draft, after, now())
        # The caller gets what a later reader will get, with lists where the draft had tuples.
        entry = decode(data, number, self._home.place(number))
        return entry if self._home.create(number, data) else None

    def recall_or_draw(
        self, recall: Callable[[Entry | None], _T | None], draw: Callable[[Entry | None], Draft]
    ) -> _T:
        """Returns what `recall` finds in the last entry, once that entry is committed.

        While it finds None, `draw` makes the next entry from the last. A draft that loses the
        race for its number is thrown away unseen, so `draw` must show nothing and may run again.
        """
        while True:
            last = self.last()
            if (found := recall(last)) is not None:
                return found
            if entry := self.append(last, draw(last)):
                if (found := recall(entry)) is None:
                    raise RuntimeError("`recall` found nothing in the entry that `draw` made.")
                return found

    def _check_follows(self, before: Head | None, head: Head) -> None:
        if head.previous != (before.digest if before else None):
            raise damaged(
                self._home.place(head.number), "it was written after another entry than is there"
            )


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
