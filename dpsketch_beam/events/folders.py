"""Says what folders hold, on a disk, in a bucket or in a zip file, with few requests."""

import bisect
import glob
import os
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile

from dpsketch_beam.storage import places
from dpsketch_beam.storage.object_stores import AccessDeniedError


def _read_file(path: str) -> bytes:
    with places.open_file(path) as file:
        return file.read()


class Folders:
    """Answers from a listing that it was given, or else asks once. Paths are joined by "/"."""

    def __init__(self, read: Callable[[str], bytes] = _read_file) -> None:
        self.read = read
        self._listings: dict[str, list[str]] = {}
        self._answers: dict[tuple[str, str], list[str]] = {}

    def add_listing(self, folder: str, paths: Iterable[str]) -> None:
        """Remember that these are all the files below the folder, at any depth."""
        self._listings[folder.rstrip("/")] = sorted(paths)

    def is_listed(self, folder: str) -> bool:
        return self._listing_over(folder) is not None

    def has_folder(self, path: str) -> bool:
        if (listing := self._listing_over(path)) is not None:
            return any(_starting_with(listing, f"{path}/"))
        try:
            return places.is_folder(path)
        except (
            AccessDeniedError
        ):  # Credentials may cover the events and not the folders above them.
            return False

    def names_in(self, folder: str, start: str = "") -> list[str]:
        """List the files and folders directly in this folder whose names start so."""
        if (folder, start) not in self._answers:
            self._answers[folder, start] = sorted(set(self._names_in(folder, start)))
        return self._answers[folder, start]

    def _names_in(self, folder: str, start: str) -> Iterable[str]:
        if (listing := self._listing_over(folder)) is not None:
            paths = _starting_with(listing, f"{folder}/{start}")
            return (path[len(folder) + 1 :].partition("/")[0] for path in paths)
        try:
            if not places.is_remote(folder):
                return [name for name in os.listdir(folder or "/") if name.startswith(start)]
            found = places.match(f"{glob.escape(folder)}/{start}*", folders=True)
        except (AccessDeniedError, FileNotFoundError, NotADirectoryError, PermissionError):
            return []
        return (path.rpartition("/")[2] for path in found)

    def _listing_over(self, folder: str) -> list[str] | None:
        while self._listings and folder:
            if folder in self._listings:
                return self._listings[folder]
            folder = folder.rpartition("/")[0]
        return None


def _starting_with(listing: list[str], start: str) -> Iterator[str]:
    later = (listing[place] for place in range(bisect.bisect_left(listing, start), len(listing)))
    return takewhile(lambda path: path.startswith(start), later)
