"""Writes sketch files, through Beam's `FileSystems`."""

import collections
import itertools
import os
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.groups import NO_KEY, Group
from dpsketch_beam.release.keys import canonical_key
from dpsketch_beam.sketches.base import Sketch
from dpsketch_beam.storage import sketch_files
from dpsketch_beam.storage.enforced import Enforced, joined_spans, together
from dpsketch_beam.storage.provenance import Provenance, joined_provenance
from dpsketch_beam.storage.sketch_files import FileHeader, SketchRecord
from dpsketch_beam.transforms.steps import files, sinks
from dpsketch_beam.transforms.steps.blocks import GroupValue
from dpsketch_beam.transforms.steps.lineage import Lineage, lineage_of
from dpsketch_beam.transforms.steps.pooling import split_key
from dpsketch_beam.transforms.steps.windows import (
    bounds_of,
    in_window,
    layout_in,
    period_of,
    untyped,
)


class WriteSketches(beam.PTransform):
    """Writes sketches or (key, sketch) pairs, raw or published, with their windows.

    In batch there is one file, at `path`. On a stream there are files named `path`-...: for raw
    sketches as panes fire, and for published ones once for each release. Gives the files' names.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = os.fspath(path)

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}

    def expand(self, pcoll: Any) -> Any:
        lineage, path = lineage_of(pcoll), self._path
        layout = layout_in(pcoll.windowing.windowfn)
        enforced = together(lineage.made_from, layout)
        header = FileHeader(
            lineage.published,
            bool(lineage.keyed),
            layout is not None,
            period_of(layout),
            lineage.template,
            lineage.key_columns or None,
            self._stating(enforced if pcoll.is_bounded else enforced.voided()),
            self._provenance(lineage),
        )

        def write_all(blocks: Iterable[bytes]) -> str:
            return _write(path, header, sinks.entries_in(blocks))

        def write_once(one: sinks.OneRelease) -> str:
            if one.until is None:
                return _write(f"{path}-{one.name}", header, one.entries, replace=False)
            # An early release is stored with the time that it covers, which is no whole period.
            covered = [
                (Group(key, window and Window(window.start, one.until)), sketch)
                for (key, window), sketch in one.entries
            ]
            spans = joined_spans(window for (_, window), _ in covered if window)
            early = header._replace(
                period=None, enforced=Enforced(spans or None, where=header.enforced.where)
            )
            return _write(f"{path}-{one.name}", early, covered, False)

        if pcoll.is_bounded:
            return sinks.all_blocks(pcoll, _checked) | "Write" >> beam.Map(write_all)
        if not lineage.published and not lineage.as_built:
            return pcoll | "WritePanes" >> untyped(beam.ParDo(_WritePanes(header, path)))
        return sinks.each_release(pcoll, _checked) | "Write" >> beam.Map(write_once)

    def _stating(self, enforced: Enforced) -> Enforced:
        return enforced

    def _provenance(self, lineage: Lineage) -> Provenance:
        return joined_provenance(each.provenance for each in lineage.made_from)


class WriteSketchesOfFiles(WriteSketches):
    """Its caller read the events from files, and so knows more than their batches show."""

    def __init__(
        self, path: str | os.PathLike[str], provenance: Provenance, where: tuple[str, ...] = ()
    ) -> None:
        super().__init__(path)
        self._stated, self._where = provenance, where

    def _stating(self, enforced: Enforced) -> Enforced:
        return enforced._replace(where=tuple(sorted({*enforced.where, *self._where})))

    def _provenance(self, lineage: Lineage) -> Provenance:
        return self._stated


class _WritePanes(beam.DoFn):
    """Writes a file for each bundle and window. Merging absorbs a pane that is written twice."""

    def __init__(self, header: FileHeader, prefix: str) -> None:
        super().__init__()
        self._header, self._prefix = header, prefix

    def start_bundle(self) -> None:
        self._held: dict[Window | None, list[GroupValue]] = collections.defaultdict(list)

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> None:
        key, sketch = _checked(*split_key(element))
        self._held[bounds_of(window)].append((Group(key, bounds_of(window)), sketch))

    def finish_bundle(self) -> Iterator[Any]:
        for window, entries in self._held.items():
            parts = [self._prefix, *map(sinks.time_in_name, window or ()), secrets.token_hex(6)]
            yield in_window(_write("-".join(parts), self._header, entries), window)


def _checked(key: Any, sketch: object) -> tuple[Any, Any]:
    if not isinstance(sketch, Sketch):
        raise DpSketchError(f"expected a sketch, not {type(sketch).__name__}.")
    return key if key is NO_KEY else canonical_key(key), sketch


def _write(
    path: str, header: FileHeader, entries: Iterable[GroupValue], replace: bool = True
) -> str:
    remaining = iter(entries)
    first = list(itertools.islice(remaining, 1))
    entries = itertools.chain(first, remaining)
    if first:
        seen = sketch_files.header_like(_record(first[0]))
        # A record's own template could word the guarantee as only some groups would.
        template = header.template if _are_alike(header, seen) else seen.template
        keyed = first[0][0].key is not NO_KEY
        header = header._replace(published=seen.published, keyed=keyed, template=template)
    if header.published:
        entries = sorted(entries, key=lambda entry: entry[0].order())
    with files.whole_file(path, not header.published, replace) as file:
        sketch_files.write_records(file, header, map(_record, entries))
    return path


def _are_alike(*headers: FileHeader) -> bool:
    first, second = (each.template for each in headers)
    if first is None or second is None:
        return False
    return type(first) is type(second) and first.parameters == second.parameters


def _record(entry: GroupValue) -> SketchRecord:
    (key, window), sketch = entry
    return SketchRecord(None if key is NO_KEY else key, window, sketch)
