"""Released estimates to JSON Lines, as the dashboard reads them."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems

from dpsketch_beam.periods import find_zone
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.keys import canonical_key, key_text
from dpsketch_beam.storage.result_files import CSV, PARQUET, suffix_of
from dpsketch_beam.storage.results import RowLabels
from dpsketch_beam.tables.tally import warn_once
from dpsketch_beam.transforms.steps import files, sinks
from dpsketch_beam.transforms.steps.blocks import GroupValue, checked_estimate
from dpsketch_beam.transforms.steps.lineage import release_of
from dpsketch_beam.transforms.steps.result_rows import is_result_row, key_and_estimate
from dpsketch_beam.transforms.steps.windows import DeclaredWindows, layout_in, period_of


class WriteEstimates(beam.PTransform):
    """Writes estimates, (key, estimate) pairs or the rows of `FromRows`. Gives the files' names.

    In batch there is one file, at `path`. On a stream `path` is a folder, which gets a file for
    each release of each window. That file is never replaced, so a job that restarts from a
    checkpoint and draws its noise again cannot show a second value.
    """

    def __init__(self, path: str | os.PathLike[str], *, timezone: str | None = None) -> None:
        super().__init__()
        self._path, self._timezone = os.fspath(path), timezone
        find_zone(timezone or "UTC")
        if suffix_of(self._path) in (CSV, PARQUET):
            warn_once(
                "WriteEstimates writes JSON Lines, whatever the file's name. For other formats, "
                "count with FromRows and use Beam's own sinks, such as WriteToParquet."
            )

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}

    def expand(self, pcoll: Any) -> Any:
        window_fn, path, release = pcoll.windowing.windowfn, self._path, release_of(pcoll)
        period = None if window_fn.is_merging() else period_of(layout_in(window_fn))
        labels = dataclasses.replace(
            release.labels,
            timezone=self._timezone or (period.timezone if period else release.labels.timezone),
            running=isinstance(window_fn, DeclaredWindows) and window_fn.running_from is not None,
        )
        is_numbered = release.releases > 1

        def checked(key: Any, value: Any) -> tuple[Any, Any]:
            if key is NO_KEY and is_result_row(value):
                return key_and_estimate(value, labels)
            if key is not NO_KEY:
                key = canonical_key(key) if labels.key_columns else key_text(key)
            return key, checked_estimate(value)

        def write_all(blocks: Iterable[bytes]) -> str:
            return _write(path, sinks.entries_in(blocks), labels, None, replace=True)

        def write_once(one: sinks.OneRelease) -> str:
            target = FileSystems.join(path, f"{one.name}.jsonl")
            number = one.number if is_numbered else None
            return _write(target, one.entries, labels, number, replace=False)

        if pcoll.is_bounded:
            return sinks.all_blocks(pcoll, checked) | "Write" >> beam.Map(write_all)
        return sinks.each_release(pcoll, checked) | "Write" >> beam.Map(write_once)


def _write(
    path: str, entries: Iterable[GroupValue], labels: RowLabels, number: int | None, replace: bool
) -> str:
    ordered = sorted(entries, key=lambda entry: entry[0].order())
    estimates = ((group, checked_estimate(value)) for group, value in ordered)
    with files.whole_file(path, replace=replace) as file:
        file.writelines(labels.rows(estimates, {"release": number}).json_chunks())
    return path
