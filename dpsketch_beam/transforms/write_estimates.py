"""Released estimates to JSON Lines, as the dashboard reads them."""

import os
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window, find_zone
from dpsketch_beam.release.keys import key_text
from dpsketch_beam.sketches.estimate import Estimate
from dpsketch_beam.storage.results import Row, clipped, group_order, json_lines, result_row
from dpsketch_beam.transforms.steps import files, sinks
from dpsketch_beam.transforms.steps.lineage import release_of
from dpsketch_beam.transforms.steps.sinks import Entry
from dpsketch_beam.transforms.steps.windows import period_of


class WriteEstimates(beam.PTransform):
    """Writes estimates or (key, estimate) pairs, with their windows. Gives the files' names.

    In batch there is one file, at `path`. On a stream `path` is a folder, which gets a file for
    each release of each window. That file is never replaced, so a job that restarts from a
    checkpoint and draws its noise again cannot show a second value.
    """

    def __init__(self, path: str | os.PathLike[str], *, timezone: str | None = None) -> None:
        super().__init__()
        self._path, self._timezone = os.fspath(path), timezone
        find_zone(timezone or "UTC")

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}

    def expand(self, pcoll: Any) -> Any:
        window_fn, path = pcoll.windowing.windowfn, self._path
        period = period_of(window_fn)
        timezone = self._timezone or (period.timezone if period else "UTC")
        extra: Row = {"running": True} if getattr(window_fn, "running", False) else {}
        releases, span, extra["measure"] = release_of(pcoll)
        if pcoll.is_bounded:
            return sinks.all_entries(pcoll) | "Write" >> beam.Map(
                lambda packed: _write(path, _within(span, packed), timezone, extra, replace=True)
            )

        is_numbered = releases > 1

        def write_once(name: str, number: int, packed: Any) -> str:
            fields = extra | ({"release": number} if is_numbered else {})
            target = FileSystems.join(path, f"{name}.jsonl")
            return _write(target, _within(span, packed), timezone, fields, replace=False)

        return sinks.entries_of_each_release(pcoll) | "Write" >> beam.MapTuple(write_once)


def _within(span: Window | None, packed: Any) -> Iterable[Entry]:
    return ((keys, clipped(at, span), value) for keys, at, value in sinks.unpacked(packed))


def _write(path: str, entries: Iterable[Entry], timezone: str, extra: Row, replace: bool) -> str:
    named = [
        (key_text(keys[0]) if keys else None, window, value) for keys, window, value in entries
    ]
    named.sort(key=lambda entry: group_order(entry[0], entry[1]))
    with files.whole_file(path, replace=replace) as file:
        for line in json_lines(_row(*entry, timezone, extra) for entry in named):
            file.write(line.encode())
    return path


def _row(key: str | None, window: Any, estimate: object, timezone: str, extra: Row) -> Row:
    if not isinstance(estimate, Estimate):
        raise DpSketchError(
            f"expected an Estimate, not {type(estimate).__name__}. Use ReleaseEstimates first."
        )
    return result_row(key, window, estimate, timezone, **extra)
