"""A report's folder: where each thing is kept, the lock on it, and its small JSON files."""

import contextlib
import json
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places

FOLDER_VERSION = 1
_LOCK_TRY_SECONDS = 0.5


class Folder:
    """Only `public` may be shown. All of `raw` is as sensitive as the events."""

    def __init__(self, root: Path) -> None:
        self.root, self.raw, self.public = root, root / "raw", root / "public"
        self.results, self.dashboard = self.public / "results.jsonl", self.public / "dashboard.html"
        self.releases, self.days, self.seen = (self.raw / at for at in ("releases", "days", "seen"))
        self.sources, self.published = self.raw / "sources.json", self.raw / "published.json"
        self.lock = self.raw / "lock"

    def check_own(self) -> None:
        """A run replaces and deletes files in `raw`, so nobody else's may be there."""
        names = set(os.listdir(self.raw)) if self.raw.is_dir() else set()
        if names and not names & {self.lock.name, self.sources.name}:
            raise DpSketchError(
                f"folder: {self.raw} holds files that are not a report's. Give the report a "
                "folder of its own."
            )

    @contextlib.contextmanager
    def locked(self, on_wait: Callable[[], None]) -> Iterator[None]:
        """One run at a time. SQLite's lock works on every system, and ends with its process."""
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            self.raw.mkdir(mode=0o700, exist_ok=True)
            connection = sqlite3.connect(self.lock, _LOCK_TRY_SECONDS, isolation_level=None)
        except (OSError, sqlite3.Error) as error:
            reason = getattr(error, "strerror", None) or error
            raise DpSketchError(f"folder: cannot write to {self.raw}: {reason}.") from None
        with contextlib.closing(connection):
            if not self._takes_lock(connection):
                on_wait()
                while not self._takes_lock(connection):
                    pass
            yield

    def remove_unfinished(self) -> None:
        """What a killed run left half written."""
        for folder in (self.public, self.raw, self.releases, *self.raw.glob("*/*/")):
            for path in folder.glob(".dpsketch-*.part"):
                path.unlink()

    def _takes_lock(self, connection: sqlite3.Connection) -> bool:
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise DpSketchError(
                    f"cannot lock {self.lock}: {error}. Keep the folder on a local disk."
                ) from None
            return False
        return True


def read_json(path: Path) -> Any:
    """None if there is no such file."""
    try:
        content = json.loads(path.read_bytes())
        version = content["version"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        raise damaged_error(path) from None
    if version != FOLDER_VERSION:
        raise FormatError(f"{path} is of the newer version {version}. Upgrade dpsketch-beam.")
    if "crc" in content and content.pop("crc") != _crc(content):  # Older files have none.
        raise damaged_error(path)
    return content


def write_json(path: Path, content: dict[str, Any], replace: bool = True) -> None:
    """Once this returns, a power cut cannot lose the file."""
    content = {"version": FOLDER_VERSION, **content}
    text = json.dumps(content | {"crc": _crc(content)}, separators=(",", ":"))
    with places.whole_file(path, private=True, replace=replace) as file:
        file.write(text.encode())
    sync_folders(path.parent, path.parent.parent)


def damaged_error(path: Path) -> FormatError:
    return FormatError(f"{path} is damaged. Restore it from a backup.")


def sync_folders(*folders: Path) -> None:
    """Makes the names in them durable, where the system lets a folder be opened."""
    for folder in folders:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())
