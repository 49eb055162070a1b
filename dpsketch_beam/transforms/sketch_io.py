"""Sketch files, through Beam's `FileSystems`."""

import collections
import itertools
import os
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows

from dpsketch_beam.periods import Period
from dpsketch_beam.release.keys import canonical_key, key_text
from dpsketch_beam.storage import sketch_files
from dpsketch_beam.storage.regrouping import Regrouping, common_header
from dpsketch_beam.storage.results import group_order
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord
from dpsketch_beam.transforms.groups import in_window, split_key, untyped, with_windowing
from dpsketch_beam.transforms.steps import files, sinks
from dpsketch_beam.transforms.steps.lineage import Lineage, lineage_of, tagged
from dpsketch_beam.transforms.steps.sinks import Entry
from dpsketch_beam.transforms.steps.windows import (
    StoredWindows,
    bounds_of,
    declared,
    is_global,
    period_of,
    window_fn_of,
)


class WriteSketches(beam.PTransform):
    """Writes sketches or (key, sketch) pairs, raw or published, with their windows.

    In batch there is one file, at `path`. On a stream there are files named `path`-...: for raw
    sketches as panes fire, and for published ones once for each window. Gives the files' names.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}

    def expand(self, pcoll: Any) -> Any:
        lineage, path = lineage_of(pcoll), self._path
        writer = _Writer(lineage, pcoll.windowing.windowfn)
        if pcoll.is_bounded:
            entries = sinks.all_entries(pcoll)
            return entries | "Write" >> beam.Map(
                lambda packed: writer.write(path, sinks.unpacked(packed))
            )
        if not lineage.published and not lineage.as_built:
            return pcoll | "WritePanes" >> untyped(beam.ParDo(_WritePanes(writer, path)))

        def write_once(name: str, _number: int, packed: Any) -> str:
            return writer.write(f"{path}-{name}", sinks.unpacked(packed), replace=False)

        return sinks.entries_of_each_release(pcoll) | "Write" >> beam.MapTuple(write_once)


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
        keyed = header.keyed

        def read(path: str) -> Iterator[Any]:
            with files.open_file(path) as file:
                for key, window, sketch in sketch_files.read_records(file, path)[1]:
                    moved = regrouping.window_for(window, path)
                    yield in_window((key, sketch) if keyed else sketch, moved)

        sketches = begin | "Paths" >> beam.Create(paths) | "Read" >> untyped(beam.FlatMap(read))
        moved = regrouping.header(header)
        windowing = Windowing(_window_fn(moved.windowed, moved.period))
        return tagged(
            with_windowing(sketches, windowing), header.template, keyed, published=header.published
        )


class _Writer:
    def __init__(self, lineage: Lineage, window_fn: Any) -> None:
        self._header = FileHeader(
            lineage.published,
            bool(lineage.keyed),
            not is_global(window_fn),
            period_of(window_fn),
            lineage.template,
        )

    def write(self, path: str, entries: Iterable[Entry], replace: bool = True) -> str:
        remaining, header = iter(entries), self._header
        first = list(itertools.islice(remaining, 1))
        records: Iterable[SketchRecord] = map(_record, itertools.chain(first, remaining))
        if first:
            seen = sketch_files.header_like(_record(first[0]))
            # A record's own template could word the guarantee as only some groups would.
            template = header.template if _are_alike(header, seen) else seen.template
            header = seen._replace(keyed=bool(first[0][0]), period=header.period, template=template)
        if header.published:
            records = sorted(records, key=lambda each: group_order(key_text(each.key), each.window))
        with files.whole_file(path, not header.published, replace) as file:
            sketch_files.write_records(file, header, records)
        return path


class _WritePanes(beam.DoFn):
    """A file for each bundle and window. A retry may write a pane twice, which merging absorbs."""

    def __init__(self, writer: _Writer, prefix: str) -> None:
        super().__init__()
        self._writer, self._prefix = writer, prefix

    def start_bundle(self) -> None:
        self._held: dict[Any, list[Entry]] = collections.defaultdict(list)

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> None:
        keys, sketch = split_key(element, None)
        self._held[bounds_of(window)].append((keys, bounds_of(window), sketch))

    def finish_bundle(self) -> Iterator[Any]:
        for window, entries in self._held.items():
            parts = [self._prefix, *map(sinks.time_in_name, window or ()), secrets.token_hex(6)]
            yield in_window(self._writer.write("-".join(parts), entries), window)


def _are_alike(*headers: FileHeader) -> bool:
    first, second = (each.template for each in headers)
    if first is None or second is None:
        return False
    return type(first) is type(second) and first.parameters == second.parameters


def _record(entry: Entry) -> SketchRecord:
    keys, window, sketch = entry
    return SketchRecord(canonical_key(keys[0]) if keys else None, window, sketch)


def _window_fn(windowed: bool, period: Period | None) -> Any:
    if not windowed:
        return GlobalWindows()
    return StoredWindows() if period is None else declared(window_fn_of(period))


def _header_of(path: str) -> FileHeader:
    with files.open_file(path) as file:
        return sketch_files.read_records(file, path)[0]
