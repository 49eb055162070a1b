"""A journal as create-only files, in a folder or a bucket."""

import re

from dpsketch_beam.accounts.entry_format import damaged
from dpsketch_beam.storage.store import Store

_NAME = re.compile(r"[0-9]{8}\.entry")


class StoreHome:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._counted = 0

    def count(self) -> int:
        """After the first call, only the last known entry and those after it are listed."""
        first = max(self._counted, 1)
        after = _name(first - 1) if first > 1 else None
        names = filter(_NAME.fullmatch, self._store.names(after=after))
        listed = {int(name[:8]) for name in names}
        last = max([self._counted, *listed])
        for number in range(first, last + 1):
            # A listing that overlaps two writes can show the second without the first.
            if number not in listed and not self._store.exists(_name(number)):
                raise damaged(self.place(number), "it is missing")
        self._counted = last
        return last

    def read(self, number: int) -> bytes | None:
        return self._store.read(_name(number))

    def create(self, number: int, data: bytes) -> bool:
        return self._store.create(_name(number), data)

    def place(self, number: int) -> str:
        return self._store.path(_name(number))


def _name(number: int) -> str:
    return f"{number:08d}.entry"
