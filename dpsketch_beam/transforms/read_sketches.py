"""Sketch files to sketches, through Beam's `FileSystems`."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing

from dpsketch_beam.storage import sketch_files
from dpsketch_beam.storage.regrouping import ALL, Regrouping, common_header, sources_of
from dpsketch_beam.storage.sketch_files import FileHeader, check_unchanged
from dpsketch_beam.transforms.steps import files
from dpsketch_beam.transforms.steps.lineage import tagged
from dpsketch_beam.transforms.steps.windows import (
    DeclaredWindows,
    declared,
    in_window,
    layout_named,
    untyped,
    with_windowing,
)


class ReadSketches(beam.PTransform):
    """Gives what `WriteSketches` took: sketches or (key, sketch) pairs, in their stored windows.

    `window`, such as "1w" or "all", moves each sketch into the longer window that holds it, by the
    clocks of `timezone` (by default the stored one). A sketch that would be cut is refused.
    """

    def __init__(
        self,
        pattern: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
        *,
        window: str | None = None,
        timezone: str | None = None,
    ) -> None:
        super().__init__()
        patterns = [pattern] if isinstance(pattern, str | os.PathLike) else pattern
        self._patterns = [files.anchored(os.fspath(each)) for each in patterns]
        self._window, self._timezone = window, timezone

    def expand(self, begin: Any) -> Any:
        paths = files.matches(self._patterns)
        headers = {path: _header_of(path) for path in paths}
        header = common_header(headers.items())
        regrouping = Regrouping.of(header, self._window, self._timezone)
        for period in {each.period for each in headers.values()}:
            regrouping.check_holds(period)
        keyed, stated = header.keyed, {path: each.source for path, each in headers.items()}

        def read(path: str) -> Iterator[Any]:
            with files.open_file(path) as file:
                own, records = sketch_files.read_records(file, path)
                check_unchanged(own, stated[path], path)
                for key, window, sketch in records:
                    moved = regrouping.window_for(window, path, own)
                    yield in_window((key, sketch) if keyed else sketch, moved)

        sketches = begin | "Paths" >> beam.Create(paths) | "Read" >> untyped(beam.FlatMap(read))
        moved = regrouping.header(header)
        with_windowing(sketches, Windowing(_window_fn(moved)))
        is_joined = len(paths) > 1 or moved != header
        return tagged(
            sketches,
            header.template,
            keyed,
            published=header.published,
            is_joined=is_joined,
            key_columns=header.key_columns,
            made_from=sources_of(headers.values()),
        )


def _window_fn(header: FileHeader) -> Any:
    if header.windowed and header.period is None:
        return DeclaredWindows()
    return declared(layout_named(header.period or ALL))


def _header_of(path: str) -> FileHeader:
    with files.open_file(path) as file:
        return sketch_files.read_records(file, path)[0]
