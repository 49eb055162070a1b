"""A journal as create-only files, in a folder or a bucket."""

import re
from concurrent.futures import ThreadPoolExecutor

from dpsketch_beam.accounts.entry_format import damaged, head_length
from dpsketch_beam.storage.store import Store

_NAME = re.compile(r"[0-9]{8}\.(entry|written)")
_USUAL_HEAD_BYTES = 2**16
_READERS = 8  # S3's client keeps ten connections.


class StoreHome:
    """With `marks_entries`, an empty file follows each entry, and so shows if the last is lost."""

    def __init__(self, store: Store, marks_entries: bool = False) -> None:
        self._store, self._marks_entries = store, marks_entries
        self._counted = 0

    def count(self) -> int:
        """After the first call, only the last known entry and those after it are listed."""
        first = max(self._counted, 1)
        after = _name(first - 1) if first > 1 else None
        listed = set(filter(_NAME.fullmatch, self._store.names(after=after)))
        last = max([self._counted, *(int(name[:8]) for name in listed)])
        for number in range(first, last + 1):
            # A listing that overlaps two writes can show the second without the first.
            if _name(number) not in listed and not self._store.exists(_name(number)):
                raise damaged(self.place(number), "it is missing")
        self._counted = last
        return last

    def heads(self, after: int) -> list[bytes]:
        with ThreadPoolExecutor(_READERS) as readers:
            return list(readers.map(self._head, range(after + 1, self.count() + 1)))

    def read(self, number: int) -> bytes | None:
        return self._store.read(_name(number))

    def prepare(self) -> None:
        self._store.check_creates()

    def create(self, number: int, data: bytes) -> bool:
        is_mine = self._store.create(_name(number), data)
        if is_mine and self._marks_entries:
            self._store.create(f"{number:08d}.written", b"")
        return is_mine

    def place(self, number: int) -> str:
        return self._store.path(_name(number))

    def _head(self, number: int) -> bytes:
        start = self._store.read(_name(number), _USUAL_HEAD_BYTES) or b""
        data = start if head_length(start) <= len(start) else self.read(number) or b""
        return data[: head_length(data)]


def _name(number: int) -> str:
    return f"{number:08d}.entry"
