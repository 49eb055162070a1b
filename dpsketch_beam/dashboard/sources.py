"""Finds results files, and follows them as they appear, grow and go."""

import glob
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dpsketch_beam.dashboard.reader import FileResults, read_results
from dpsketch_beam.dashboard.results import Result
from dpsketch_beam.errors import DpSketchError, FormatError
from dpsketch_beam.storage import places

_REPORT_RESULTS = "public/results.jsonl"


def find_files(sources: Sequence[str], *, may_be_empty: bool = False) -> list[str]:
    """List the files that paths, globs and folders name, in a stable order and without repeats."""
    files: list[str] = []
    for source in sources:
        found = _expand(source)
        if not found and not may_be_empty:
            raise DpSketchError(
                f"no results files in {source}. A folder means its *.jsonl and *.json files, "
                f"and a report's {_REPORT_RESULTS}. Make one with `dpsketch report`, or with "
                "`dpsketch count` or `dpsketch estimate` and --format json."
            )
        files += found
    return list(dict.fromkeys(files))


def _expand(source: str) -> list[str]:
    if places.is_remote(source):
        inside = (places.match(f"{source.rstrip('/')}/*.{kind}") for kind in ("jsonl", "json"))
        report = f"{source.rstrip('/')}/{_REPORT_RESULTS}"
        return places.match(source) or sorted(itertools.chain(*inside)) + places.match(report)
    # glob leaves out names that start with a dot, which are unfinished files.
    if os.path.isdir(source):
        names = glob.glob("*.jsonl", root_dir=source) + glob.glob("*.json", root_dir=source)
        paths = (str(Path(source, name)) for name in [*sorted(names), _REPORT_RESULTS])
        return list(filter(os.path.isfile, paths))
    if os.path.exists(source) or not glob.has_magic(source):
        return [str(Path(source))]
    return [file for match in sorted(glob.glob(source, recursive=True)) for file in _expand(match)]


class _Reading(NamedTuple):
    signature: tuple[int, int, int] | None
    content: FileResults
    problem: str | None


class ResultsWatcher:
    """A watcher holds the rows of some sources, and reads a file again only when it changes."""

    def __init__(self, sources: Sequence[str]) -> None:
        if remote := next(filter(places.is_remote, sources), None):
            raise DpSketchError(
                f"a served page follows local files only, not {remote}. Give --out to write a page."
            )
        self._sources = sources
        self._readings: dict[str, _Reading] = {}

    def refresh(self) -> bool:
        """Look at the files again, and say whether anything changed."""
        before = self._readings
        files = find_files(self._sources, may_be_empty=True)
        self._readings = {path: self._read(path) for path in files}
        return self._readings != before

    @property
    def results(self) -> list[list[Result]]:
        """Each file has a list of its own."""
        return [each.content.results for each in self._readings.values()]

    @property
    def problems(self) -> list[str]:
        """These say why files are left out, since one bad file must not take a live page down."""
        return [reading.problem for reading in self._readings.values() if reading.problem]

    @property
    def unfinished(self) -> list[str]:
        """These name the files whose last row is half written."""
        return [
            os.path.basename(path)
            for path, each in self._readings.items()
            if each.content.unfinished
        ]

    def _read(self, path: str) -> _Reading:
        signature = _signature(path)
        known = self._readings.get(path)
        if known and known.signature == signature:
            return known
        try:
            return _Reading(signature, read_results(path, growing=True), None)
        except FormatError as error:
            return _Reading(signature, FileResults([], unfinished=False), str(error))


def _signature(path: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns
