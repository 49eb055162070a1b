"""Finds the files with committed events that paths, folders and globs name."""

import glob
import os
import re
from collections.abc import Iterable
from functools import partial

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.commits import JOB_MARKER, Commits, is_staged
from dpsketch_beam.events.files import NOT_DATA
from dpsketch_beam.events.folders import Folders
from dpsketch_beam.storage import places

_SEPARATOR = re.compile(f"[/{re.escape(os.sep)}]")
_UNFINISHED_FILE = re.compile(r".*\.(_COPYING_|tmp|inprogress(\..*)?|crc)")
# A task with no rows still writes its file, which has no bytes if it is text.
_TASK_OUTPUT = re.compile(r"part-[\w-]+(\.(csv|json|txt))?|\d{6}_\d+")


class NoFilesError(DpSketchError):
    """A path, folder or glob has no event file."""


def find_event_files(patterns: Iterable[places.Place]) -> list[str]:
    """List the files and Delta tables that these paths, folders and globs name, each once."""
    folders = Folders()
    commits = Commits(folders)
    found: dict[object, str] = {}
    for pattern in patterns:
        for path in _matches(os.path.expanduser(pattern), folders, commits):
            found.setdefault(_identity(path), path)
    return list(found.values())


def is_delta_table(path: str) -> bool:
    return places.is_folder(f"{path.rstrip('/')}/_delta_log")


def _matches(pattern: str, known: Folders, commits: Commits) -> list[str]:
    is_committed = partial(commits.is_committed, pattern=pattern)
    if places.is_file(pattern):  # A real name may hold brackets.
        if not is_committed(pattern):
            raise DpSketchError(
                f"{pattern} is output that its job has not committed, or that a later job has "
                "replaced. Name the job's folder, or put the glob in quotes, and such files are "
                "left out."
            )
        return [pattern]
    files, folders = [], []
    if places.is_folder(pattern):
        folders = [pattern]
    elif not places.is_remote(pattern) and os.path.exists(pattern):
        raise DpSketchError(f"{pattern} is a pipe or a device. Save the events to a file first.")
    elif files := list(filter(_is_regular, _finished_matches(pattern, folders=False))):
        _list_matched_folders(pattern, files, known)
        files = list(filter(is_committed, files))
    else:
        folders = list(filter(places.is_folder, _finished_matches(pattern, folders=True)))
    for folder in folders:
        if is_delta_table(folder):
            files.append(folder)
        else:
            files += filter(is_committed, _files_under(folder, known))
    if files and not (folders and all(map(_is_idle_task_output, files))):
        return files
    if folders:
        raise NoFilesError(f"{pattern} holds no event files. Check the path.")
    raise NoFilesError(f"no file matches {pattern}. Check the path.")


def _list_matched_folders(pattern: str, files: list[str], known: Folders) -> None:
    """In a bucket, one listing of a folder is far quicker than a request for each kind of log."""
    spelled = pattern.split("/")
    depth = next((place for place, name in enumerate(spelled) if glob.has_magic(name)), 0)
    for names in (path.split("/") for path in files if places.is_remote(path)):
        if len(names) > depth + 1 and not known.is_listed(folder := "/".join(names[: depth + 1])):
            known.add_listing(folder, places.files_under(folder))


def _finished_matches(pattern: str, folders: bool) -> Iterable[str]:
    """Leave out what a job is still writing, unless the pattern itself spells that out."""
    wants_unfinished = _UNFINISHED_FILE.fullmatch(_SEPARATOR.split(pattern)[-1])
    for path in places.match(pattern, folders):
        name = _SEPARATOR.split(path)[-1]
        is_unfinished = _UNFINISHED_FILE.fullmatch(name) and not wants_unfinished
        is_marker = JOB_MARKER.fullmatch(name) or name.endswith("_$folder$")
        if not (is_unfinished or is_marker or is_staged(path + "/" * folders, pattern)):
            yield path


def _files_under(folder: str, known: Folders) -> Iterable[str]:
    depth = len(_SEPARATOR.split(folder.rstrip("/" + os.sep)))
    paths = places.files_under(folder)
    if places.is_remote(folder):
        known.add_listing(places.canonical(folder), paths)
    for path in paths:
        names = _SEPARATOR.split(path)[depth:]
        # As in Spark, _day=1 is a partition and _anything else is hidden.
        is_hidden = any(each[:1] == "." or (each[:1] == "_" and "=" not in each) for each in names)
        is_other = NOT_DATA.fullmatch(names[-1]) or _UNFINISHED_FILE.fullmatch(names[-1])
        if not is_hidden and not is_other and _is_regular(path):
            yield path


def _is_idle_task_output(path: str) -> bool:
    return bool(_TASK_OUTPUT.fullmatch(_SEPARATOR.split(path)[-1])) and not places.size(path)


def _is_regular(path: str) -> bool:
    """Tell a file from a pipe or a device. A broken link is refused."""
    if places.is_remote(path) or os.path.isfile(path):
        return True
    places.refuse_broken_link(path)
    return False


def _identity(path: str) -> object:
    if places.is_remote(path):
        return places.canonical(path).rstrip("/")
    status = os.stat(path)
    # Some network file systems give every file the inode number 0.
    return status.st_dev, status.st_ino or os.path.realpath(path)
