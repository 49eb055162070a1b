"""From paths, folders and globs to the files that hold committed events."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from functools import cache

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.files import JOB_MARKER, NOT_DATA, UNCOMMITTED
from dpsketch_beam.storage import places
from dpsketch_beam.storage.object_stores import StoreError

_SEPARATOR = re.compile(f"[/{re.escape(os.sep)}]")
_STAGING_FOLDER = re.compile(r"_(temporary|te?mp|\w*staging|spark_metadata|_magic)([._-].*)?")
_UNFINISHED_FILE = re.compile(r".*\.(_COPYING_|tmp|inprogress(\..*)?|crc)")
# A task with no rows still writes its file, which has no bytes if it is text.
_TASK_OUTPUT = re.compile(r"part-[\w-]+(\.(csv|json|txt))?|\d{6}_\d+")


class NoFilesError(DpSketchError):
    """A path, folder or glob has no event file."""


def find_event_files(patterns: Iterable[places.Place]) -> list[str]:
    """The files and Delta tables that these paths, folders and globs name, each once."""
    table_above = cache(_table_at)
    found: dict[object, str] = {}
    for pattern in patterns:
        for path in _matches(os.path.expanduser(pattern)):
            _check_outside_tables(path, table_above)
            found.setdefault(_identity(path), path)
    return list(found.values())


def is_delta_table(path: str) -> bool:
    return places.is_folder(_inside(path, "_delta_log"))


def _matches(pattern: str) -> list[str]:
    if places.is_file(pattern):  # A real name may hold brackets.
        if UNCOMMITTED.search(pattern):
            raise DpSketchError(
                f"{pattern} is output that its job has not committed. Name the job's folder, or "
                "put the glob in quotes, and such files are left out."
            )
        return [pattern]
    if not places.is_remote(pattern) and not os.path.exists(pattern):
        _check_folders_searched(pattern)
    if places.is_folder(pattern):
        folders = [pattern]
    elif not places.is_remote(pattern) and os.path.exists(pattern):
        raise DpSketchError(f"{pattern} is a pipe or a device. Save the events to a file first.")
    elif files := list(filter(_is_regular, _finished_matches(pattern, folders=False))):
        return files
    else:
        folders = list(filter(places.is_folder, _finished_matches(pattern, folders=True)))
    if files := [path for folder in folders for path in _files_under(folder)]:
        return files
    if folders:
        raise NoFilesError(f"{pattern} holds no event files. Check the path.")
    raise NoFilesError(f"no file matches {pattern}. Check the path.")


def _finished_matches(pattern: str, folders: bool) -> Iterable[str]:
    """Without what a job is still writing, unless the pattern itself spells that out."""
    spelled = _SEPARATOR.split(pattern)
    wants_unfinished = _UNFINISHED_FILE.fullmatch(spelled[-1])
    for path in places.match(pattern, folders):
        *parents, name = _SEPARATOR.split(path)
        passed = [*parents, name] if folders else parents
        is_staged = any(_STAGING_FOLDER.fullmatch(each) for each in passed if each not in spelled)
        is_unfinished = _UNFINISHED_FILE.fullmatch(name) and not wants_unfinished
        if not (is_staged or is_unfinished or JOB_MARKER.fullmatch(name)):
            yield path


def _check_folders_searched(pattern: str) -> None:
    """A glob passes in silence over a broken link to a folder, and over a folder it cannot list."""
    spelled = _SEPARATOR.split(pattern)
    for depth in range(1, len(spelled)):
        for path in glob.iglob(os.sep.join(spelled[:depth]) or os.sep, recursive=True):
            names = set(_SEPARATOR.split(path)).difference(spelled)
            if any(map(_STAGING_FOLDER.fullmatch, names)):
                continue
            _check_link(path)
            needs = os.R_OK | os.X_OK if glob.has_magic(spelled[depth]) else os.X_OK
            if os.path.isdir(path) and not os.access(path, needs):
                raise DpSketchError(f"cannot list the folder {path}. Check its permissions.")


def _check_link(path: str) -> None:
    if os.path.islink(path) and not os.path.exists(os.path.realpath(path)):
        raise DpSketchError(
            f"{path} is a broken link, so events may be missing. Restore what it points to, or "
            "remove it."
        )


def _files_under(folder: str) -> Iterable[str]:
    if is_delta_table(folder):
        yield folder
        return
    depth = len(_SEPARATOR.split(folder.rstrip("/" + os.sep)))
    for path in places.files_under(folder):
        names = _SEPARATOR.split(path)[depth:]
        # As in Spark, _day=1 is a partition and _anything else is hidden.
        is_hidden = any(each[:1] == "." or (each[:1] == "_" and "=" not in each) for each in names)
        is_other = NOT_DATA.fullmatch(names[-1]) or _UNFINISHED_FILE.fullmatch(names[-1])
        if is_hidden or is_other or not _is_regular(path):
            continue
        if not _TASK_OUTPUT.fullmatch(names[-1]) or places.size(path):
            yield path


def _check_outside_tables(path: str, table_at: Callable[[str], str | None]) -> None:
    """A table's log says which files and rows count. Its files alone hold deleted rows too."""
    if not path.endswith((".parquet", ".orc", ".avro")) and "_delta_log" not in path:
        return
    *parents, _ = _SEPARATOR.split(places.canonical(path))
    above_bucket = 2 if places.is_remote(path) else 0
    for depth in range(len(parents), above_bucket, -1):
        folder = "/".join(parents[:depth])
        kind = None if "=" in parents[depth - 1] else table_at(folder or "/")
        if kind is not None:
            mend = f"Name the table itself: {folder}" if kind == "Delta" else "Export the table."
            raise DpSketchError(
                f"{path} is in the {kind} table {folder}, whose files may hold deleted or "
                f"uncommitted rows. {mend}"
            )


def _table_at(folder: str) -> str | None:
    try:
        if is_delta_table(folder):
            return "Delta"
        if places.is_folder(_inside(folder, ".hoodie")):
            return "Hudi"
        if places.is_folder(metadata := _inside(folder, "metadata")):
            pattern = re.sub(r"([*?[])", r"[\1]", metadata) + "/*.metadata.json"
            return "Iceberg" if places.match(pattern) else None
    except StoreError:  # Credentials may cover the events and not the folders above them.
        pass
    return None


def _inside(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}"


def _is_regular(path: str) -> bool:
    """Whether this is a file, and not a pipe or a device. A broken link is refused."""
    if places.is_remote(path) or os.path.isfile(path):
        return True
    _check_link(path)
    return False


def _identity(path: str) -> object:
    if places.is_remote(path):
        return places.canonical(path).rstrip("/")
    status = os.stat(path)
    # Some network file systems give every file the inode number 0.
    return status.st_dev, status.st_ino or os.path.realpath(path)
