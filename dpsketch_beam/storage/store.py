"""One folder of named files, on the local disk or under `s3://` or `gs://`."""

import contextlib
import dataclasses
import io
import os
import weakref
from collections.abc import Callable, Iterator
from typing import BinaryIO

from dpsketch_beam.storage import places
from dpsketch_beam.storage.atomic import atomic_output, is_unfinished, sync_folder
from dpsketch_beam.storage.object_stores import Address, ObjectStore, StoreError, default_store

# This empty object stays, so that later checks take one request and need no right to delete.
# It is named like an unfinished file, which no listing shows.
_PROBE = ".dpsketch-condition.part"
_checked_buckets: weakref.WeakKeyDictionary[ObjectStore, set[str]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Store:
    """Names are relative to `root`, with "/" between their parts. Every failure is a DpSketchError.

    A local root is made absolute. `client` connects to a bucket when it is needed, so a store holds
    no connection and can be pickled.
    """

    root: str
    client: Callable[[Address], ObjectStore] = dataclasses.field(
        default=default_store, compare=False, repr=False
    )

    def __post_init__(self) -> None:
        if places.is_remote(self.root):
            root = str(places.address_of(self.root)).rstrip("/")
        else:
            root = os.path.abspath(self.root)
        object.__setattr__(self, "root", root)

    @property
    def is_remote(self) -> bool:
        return places.is_remote(self.root)

    def path(self, name: str) -> str:
        parts = name.rstrip("/").split("/") if name else []
        if {"", ".", ".."} & set(parts):
            raise StoreError(f"{name!r} is not a name within {self.root}.")
        return "/".join([self.root, *parts]) if self.is_remote else os.path.join(self.root, *parts)

    def within(self, name: str) -> "Store":
        return Store(self.path(name), self.client)

    def read(self, name: str, most_bytes: int | None = None) -> bytes | None:
        """Returns the file or its start, or None if it is absent. It takes a bucket one request."""
        if self.is_remote:
            address = self._address(name)
            return self.client(address).get(address, most_bytes)
        with self._explaining("read", name):
            try:
                with open(self.path(name), "rb") as file:
                    return file.read(most_bytes)
            except FileNotFoundError:
                self._refuse_broken_links(name)
                return None

    def exists(self, name: str) -> bool:
        if self.is_remote:
            address = self._address(name)
            return self.client(address).find(address) is not None
        with self._explaining("read", name):
            try:
                os.stat(self.path(name))
            except FileNotFoundError:
                self._refuse_broken_links(name)
                return False
            return os.path.isfile(self.path(name))

    def create(self, name: str, data: bytes) -> bool:
        """Writes the file whole and durably, unless it is there. Returns whether this call made it.

        Of any number of racing writers exactly one gets True. A local file has mode 0600, and the
        folders that are made for it 0700.
        """
        if self.is_remote:
            address = self._address(name)
            if address.bucket not in _checked_buckets.get(self.client(address), ()):
                self.check_creates()
            return self.client(address).put(address, io.BytesIO(data), replace=False)
        folder, is_mine = os.path.dirname(self.path(name)), True
        with self._explaining("write", name):
            _make_folders(folder, 0o700)
            try:
                with atomic_output(self.path(name), private=True, replace=False) as file:
                    file.write(data)
            except FileExistsError:
                is_mine = False
            # A loser goes on to show the winner's file, so it too waits until the name is durable.
            sync_folder(folder)
        return is_mine

    def check_creates(self) -> None:
        """Refuses a bucket that cannot be written, or in which a create-only write can replace.

        A process does this by itself before its first `create` in each bucket.
        """
        if not self.is_remote:
            return
        probe = self._address(_PROBE)
        client = self.client(probe)
        if all(client.put(probe, io.BytesIO(), replace=False) for _ in range(2)):
            raise StoreError(
                f"cannot keep records in {self.root}: the store let a create-only write replace a "
                "file, so two runs could each draw their own noise. Use a store that honours "
                "conditional writes (If-None-Match), or a disk."
            )
        _checked_buckets.setdefault(client, set()).add(probe.bucket)

    @contextlib.contextmanager
    def replacing(self, name: str, private: bool = False) -> Iterator[BinaryIO]:
        """The file takes the name only if the block ends without an error."""
        folder = os.path.dirname(self.path(name))
        if not self.is_remote:
            with self._explaining("write", name):
                _make_folders(folder, 0o700 if private else 0o777)
        bucket = self.client(self._address(name)) if self.is_remote else None
        with places.whole_file(self.path(name), private, store=bucket) as file:
            yield file
        if not self.is_remote:
            with self._explaining("write", name):
                sync_folder(folder)

    def names(self, prefix: str = "", after: str | None = None) -> list[str]:
        """Lists, in order, the files at any depth whose names start with `prefix`.

        With `after`, only the names that sort after it are listed.
        """
        found = self._remote_names(prefix, after) if self.is_remote else self._local_names(prefix)
        return sorted(
            name
            for name in found
            if name > (after or "") and not is_unfinished(name.rpartition("/")[2])
        )

    def delete(self, name: str) -> None:
        """An absent file is no error."""
        if self.is_remote:
            address = self._address(name)
            self.client(address).delete(address)
            return
        with self._explaining("delete", name), contextlib.suppress(FileNotFoundError):
            os.unlink(self.path(name))

    def _address(self, name: str) -> Address:
        return places.address_of(self.path(name))

    def _remote_names(self, prefix: str, after: str | None) -> list[str]:
        top = places.address_of(self.root + "/")
        start = top.name + after if after else ""
        found = self.client(top).names(top._replace(name=top.name + prefix), start)
        return [name[len(top.name) :] for name in found if not name.endswith(places.FOLDER_MARKERS)]

    def _local_names(self, prefix: str) -> Iterator[str]:
        folder, slash, start = prefix.rpartition("/")
        with self._explaining("list", folder):
            try:
                with os.scandir(self.path(folder)) as listing:
                    found = [each for each in listing if each.name.startswith(start)]
            except FileNotFoundError:
                self._refuse_broken_links(folder)
                return
            for each in found:
                name = folder + slash + each.name
                yield from self._local_names(name + "/") if each.is_dir() else [name]

    def _refuse_broken_links(self, name: str) -> None:
        """A link to a disk that is not mounted must not pass for an empty store."""
        path = self.path(name)
        while not os.path.lexists(path):
            path = os.path.dirname(path)
        places.refuse_broken_link(path)

    @contextlib.contextmanager
    def _explaining(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"cannot {verb} {self.path(name)}: {error.strerror or error}. Check the path and "
                "its permissions."
            ) from None


def _make_folders(folder: str, mode: int) -> None:
    """Unlike `os.makedirs`, this gives every new folder the mode, and makes its name durable."""
    if os.path.isdir(folder):
        return
    parent = os.path.dirname(folder)
    _make_folders(parent, mode)
    try:
        os.mkdir(folder, mode)
    except FileExistsError:
        if not os.path.isdir(folder):
            raise
    sync_folder(parent)
