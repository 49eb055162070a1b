"""Reads a folder that a log or markers govern through them, or refuses it by name.

The files of such a folder also hold rows that were deleted or never committed. Every file that is
found, in a folder, by a glob, by its own name or in a zip file, passes `Commits.is_committed`.
"""

import json
import os
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.events.folders import Folders
from dpsketch_beam.storage import places

# Spark and Hadoop leave these beside their output.
JOB_MARKER = re.compile(r"_(SUCCESS|(started|committed)_\w+|(common_)?metadata)")
# Jobs write below these folders until they commit. A user may still ask for one by its name.
_STAGING_FOLDER = re.compile(
    r"_(temporary|te?mp|\w*staging|spark_metadata|_magic)([._-].*)?|beam-temp-.*|\.temp-beam-.*"
)
# Only Hadoop's and Beam's tasks make these, so they are never read.
_TASK_FOLDER = re.compile(r"(^|/)(_temporary/\d+|beam-temp-[^/]*-[0-9a-f]{32})/")
# No table keeps its rows as text, so a text file in a table's folder is the user's own.
_TEXT_FILE = re.compile(r".*\.(csv|tsv|txt|log|jsonl?|ndjson)(\.(gz|bz2|xz|zstd?|br|zip))?", re.I)
_DUCKLAKE_FILE = re.compile(r"ducklake-[0-9a-f-]{36}(-\w+)?\.(parquet|puffin)")
_HIVE_FOLDER = re.compile(r"((delete_)?delta_\d{7,}_\d{7,}(_\d+)?|base_-?\d{7,})(_v\d+)?")
_HIVE_FILE = re.compile(r"(bucket_\d+|\d{6}_\d+)(_\w+)?")
_STREAM_BATCH = re.compile(r"([0-9]{1,18})(\.compact)?")
_JOB_NUMBER = re.compile(r"-tid-(\d+)-")


class _Markers(NamedTuple):
    """Holds what Databricks' `_started_N` and `_committed_N` files in one folder say."""

    started: set[str]
    committed: set[str]
    added: set[str]
    removed: set[str]


class Commits:
    """`zip_path` is given when the paths are a zip file's members, each joined to that path."""

    def __init__(self, folders: Folders, zip_path: str | None = None) -> None:
        self._folders, self._zip_path = folders, zip_path and _with_slashes(zip_path)
        self._table_at = cache(self._find_table)
        self._stream_log_at = cache(self._read_stream_log)
        self._markers_at = cache(self._read_markers)

    def is_committed(self, path: str, pattern: str) -> bool:
        """Tell whether a file's rows count. A file of a table that cannot be read is refused.

        `pattern` is the path, folder or glob by which the file was found.
        """
        if is_staged(path, pattern) or _TASK_FOLDER.search(_with_slashes(path)):
            return False
        spellings = {path}
        if self._zip_path is None:  # A link may lead into a table, or a table be made of links.
            given = path if places.is_remote(path) else os.path.abspath(path)
            spellings = {places.canonical(path), given}
        return all(self._logs_allow(_with_slashes(each)) for each in sorted(spellings))

    def _logs_allow(self, path: str) -> bool:
        self._check_outside_tables(path)
        is_in_logs = all(self._stream_has(folder, path) for folder in self._folders_above(path))
        return is_in_logs and self._markers_allow(path)

    def _check_outside_tables(self, path: str) -> None:
        own_folder, _, name = path.rpartition("/")
        if _DUCKLAKE_FILE.fullmatch(name):
            raise self._in_table(path, "DuckLake", own_folder)
        is_hive_file = _HIVE_FILE.fullmatch(name)
        # A table that was converted keeps its first files beside the folders of later changes.
        if is_hive_file and self._folders.names_in(own_folder, "delete_delta_"):
            raise self._in_table(path, "Hive ACID", own_folder)
        may_be_data = not _TEXT_FILE.fullmatch(name) or "/_delta_log/" in path
        for folder in self._folders_above(path):
            parent, _, folder_name = folder.rpartition("/")
            if _HIVE_FOLDER.fullmatch(folder_name) and (is_hive_file or "_00" in folder_name):
                raise self._in_table(path, "Hive ACID", parent)
            if may_be_data and (kind := self._table_at(folder, "/bucket-" in path)):
                raise self._in_table(path, kind, folder)

    def _folders_above(self, path: str) -> Iterator[str]:
        """Yield each folder from the nearest up to the root of the disk, bucket or zip file."""
        while "/" in path and path != self._zip_path:
            path = path.rpartition("/")[0]
            if path.endswith(":/"):
                return
            yield path

    def _find_table(self, folder: str, has_buckets: bool) -> str | None:
        has_folder, names_in = self._folders.has_folder, self._folders.names_in
        if has_folder(f"{folder}/_delta_log"):
            return "Delta"
        if has_folder(f"{folder}/.hoodie"):
            return "Hudi"
        if has_buckets and names_in(f"{folder}/snapshot", "snapshot-"):
            return "Paimon"
        names = names_in(f"{folder}/metadata") if has_folder(f"{folder}/metadata") else []
        return "Iceberg" if any(".metadata.json" in name for name in names) else None

    def _in_table(self, path: str, kind: str, folder: str) -> DpSketchError:
        mend = "Export the table with its own engine, to a folder outside it."
        if kind == "Delta":
            mend = "Unpack it first." if self._zip_path else f"Name the table itself: {folder}"
        return DpSketchError(
            f"{path} is in the {kind} table {folder}, whose files may hold deleted or "
            f"uncommitted rows. {mend}"
        )

    def _stream_has(self, folder: str, path: str) -> bool:
        """Return False if a Spark stream writes to this folder and has not logged the file."""
        own_folder, _, name = path.rpartition("/")
        log = self._stream_log_at(folder) if name.startswith("part-") else None
        if log is None or name in log:
            return True
        # Leaving the file out would lose its ids if another job wrote it, perhaps by compaction.
        below = own_folder.removeprefix(folder)
        beside = {each for each, place in log.items() if place.endswith(below)}
        is_rewritten = not beside.issubset(self._folders.names_in(own_folder, "part-"))
        if is_rewritten or self._folders.names_in(folder, "_SUCCESS"):
            raise DpSketchError(
                f"{path} is not in the log of the Spark stream that writes to {folder}, and "
                "another job has changed that folder, so nothing shows which files count. Copy "
                "the right ones to a folder without _spark_metadata."
            )
        return False

    def _read_stream_log(self, folder: str) -> dict[str, str] | None:
        """Map each committed file's name to its folder. Names are unique, and folders may move."""
        log = f"{folder}/_spark_metadata"
        if not self._folders.has_folder(log):
            return None
        matches = filter(None, map(_STREAM_BATCH.fullmatch, self._folders.names_in(log)))
        batches = {int(match[1]): match[0] for match in matches}
        # A compact batch repeats all those before it.
        first = max((number for number, name in batches.items() if "." in name), default=0)
        files: dict[str, str] = {}
        try:
            for number in range(first, max(batches, default=-1) + 1):
                version, *lines = self._folders.read(f"{log}/{batches[number]}").splitlines()
                if version != b"v1":
                    raise ValueError
                for entry in map(json.loads, lines):
                    place, _, name = unquote(entry["path"]).rpartition("/")
                    files[name] = place
                    if entry["action"] == "delete":
                        del files[name]
        except DpSketchError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise _damaged(log, "the log of a Spark stream") from None
        return files

    def _markers_allow(self, path: str) -> bool:
        folder, _, name = path.rpartition("/")
        markers, job = self._markers_at(folder), _JOB_NUMBER.search(name)
        if name in markers.removed or name in markers.added:
            return name not in markers.removed
        if job is not None:  # A job's markers are cleared away some days after it has committed.
            return job[1] not in markers.started | markers.committed
        if unfinished := markers.started - markers.committed:
            raise DpSketchError(
                f"{folder} has _started_{min(unfinished)} with no _committed_ marker, and {name} "
                "may be from that job. Wait for the job, or remove its files and its marker."
            )
        return True

    def _read_markers(self, folder: str) -> _Markers:
        markers = _Markers(set(), set(), set(), set())
        for name in filter(JOB_MARKER.fullmatch, self._folders.names_in(folder, "_started_")):
            markers.started.add(name.removeprefix("_started_"))
        for name in filter(JOB_MARKER.fullmatch, self._folders.names_in(folder, "_committed_")):
            markers.committed.add(name.removeprefix("_committed_"))
            content = self._folders.read(f"{folder}/{name}")
            try:
                changes = json.loads(content)
                markers.added.update(changes.get("added", ()))
                markers.removed.update(changes.get("removed", ()))
            except (ValueError, AttributeError, TypeError, RecursionError):
                raise _damaged(f"{folder}/{name}", "a job's list of its files") from None
        return markers


def is_staged(path: str, pattern: str) -> bool:
    """Tell whether the path lies in a staging folder that the pattern does not spell out."""
    unspelled = set(_with_slashes(path).split("/")[:-1]) - set(_with_slashes(pattern).split("/"))
    return any(map(_STAGING_FOLDER.fullmatch, unspelled))


def _with_slashes(path: str) -> str:
    return path.replace(os.sep, "/")


def _damaged(path: str, what: str) -> DpSketchError:
    return DpSketchError(
        f"{path} is {what}, and is incomplete or corrupt, so nothing shows which files count. "
        "Restore it, or copy the right files to another folder."
    )
