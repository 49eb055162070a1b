"""Merges sketch files offline, in memory that follows the number of output groups alone."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dpsketch_beam.errors import DpSketchError, MismatchError, PrivacyError
from dpsketch_beam.periods import Window
from dpsketch_beam.release.keys import Key, canonical_key, key_text
from dpsketch_beam.sketches.base import RawSketch, Sketch
from dpsketch_beam.storage.regrouping import Regrouping, common_header, cut_error, stored_timezone
from dpsketch_beam.storage.sketch_files import FileHeader, open_sketch_file, read_header

GroupName = tuple[Key, Window | None]


@dataclasses.dataclass(frozen=True)
class Selection:
    """Which stored sketches to take, and which of them make one group."""

    window: str | None = None
    timezone: str | None = None
    merge_keys: bool = False
    keys: Sequence[str] | None = None
    span: Window | None = None
    disjoint: bool = False
    """The caller's promise that no id is in two of the sketches that are merged."""
    spellings: Sequence[str] | None = None
    """Each of `keys` as the readers of event files would have stored it, such as 2 for 2.0."""

    def listed_names(self) -> dict[str, str] | None:
        """From each stored key that is taken, as text, to the listed key that takes it."""
        if self.keys is None:
            return None
        respelled = zip(self.spellings or self.keys, self.keys, strict=True)
        return dict(respelled) | {key: key for key in self.keys}


class StoredSketches:
    """Sketch files whose headers have been read and found to match."""

    def __init__(self, paths: Sequence[str], selection: Selection) -> None:
        self.paths, self.selection = paths, selection
        headers = [(path, read_header(path)) for path in paths]
        stored = common_header(headers)
        self._periods = {header.period: path for path, header in headers if header.period}
        self._regrouping = Regrouping.of(stored, selection.window, selection.timezone)
        self.built_in_zone = stored_timezone(stored)
        self.timezone = selection.timezone or self.built_in_zone
        self.header: FileHeader = self._regrouping.header(stored)._replace(
            keyed=stored.keyed and not selection.merge_keys
        )
        self._check_selection(stored)

    def merged(
        self, keys_as_text: bool = False, advance: Callable[[int], None] = lambda amount: None
    ) -> dict[GroupName, Any]:
        groups: dict[GroupName, Any] = {}
        first_source: dict[GroupName, str] = {}
        for path, group, sketch in self.records(keys_as_text, advance):
            if group not in groups:
                first_source[group] = path
                if not isinstance(sketch, RawSketch):
                    groups[group] = sketch
                    continue
                groups[group] = (self.header.template or sketch)._empty()
            try:
                groups[group].merge(sketch)
            except MismatchError as error:
                raise MismatchError(
                    f"cannot merge {first_source[group]} with {path}: {error}"
                ) from None
        return groups

    def records(
        self, keys_as_text: bool = True, advance: Callable[[int], None] = lambda amount: None
    ) -> Iterator[tuple[str, GroupName, Sketch]]:
        """As text, a stored key 7 and a stored key "7" are one key."""
        span, keyed = self.selection.span, self.header.keyed
        wanted = self.selection.listed_names()
        for path in self.paths:
            with open_sketch_file(path, advance) as (_, records):
                for stored_key, window, sketch in records:
                    text = key_text(key := canonical_key(stored_key))
                    if wanted is not None and text not in wanted:
                        continue
                    if span and window and not _is_inside(window, span, path):
                        continue
                    if keys_as_text:
                        key = text if wanted is None else wanted[text]
                    name = key if keyed else None
                    yield path, (name, self._regrouping.window_for(window, path)), sketch

    def check_storable(self) -> None:
        """Refuse to store part of a window, which a later reader would take for the whole."""
        period, edges = self.header.period, self.selection.span or ()
        if period and any(period.window_at(edge).start != edge for edge in edges):
            raise DpSketchError(
                f"--start or --end falls inside a window of {period}, so part of it would be "
                "stored as the whole. Move them to the windows' edges, or leave them out."
            )

    def _check_selection(self, stored: FileHeader) -> None:
        selection = self.selection
        if selection.keys is not None and not stored.keyed:
            raise DpSketchError("these sketches have no keys, so none can be chosen by its key.")
        if selection.span and not stored.windowed:
            raise DpSketchError("these sketches have no windows for --start and --end to choose.")
        if len(self._periods) > 1 and selection.window is None and not stored.published:
            raise PrivacyError(
                "these files have windows of different lengths or zones, so one event would be "
                "released twice. Give --window, or take each kind of file alone."
            )
        # Refuse from the header where it can tell, so that the data has no say in the outcome.
        for period, path in self._periods.items():
            self._regrouping.check_holds(period, selection.span)
            for edge in selection.span or ():
                if (held := period.window_at(edge)).start != edge:
                    raise cut_error(held, path, "--start or --end")
        joins_keys = self.header.keyed != stored.keyed and len(selection.keys or ()) != 1
        joins_windows = self.header._replace(keyed=stored.keyed) != stored
        merges = len(self.paths) > 1 or joins_keys or joins_windows
        if getattr(stored.template, "_repeats_cancel", False) and merges and not selection.disjoint:
            raise DpSketchError(
                "an id in two linear sketches would cancel out of their merge. Build one sketch "
                "from all the events, or give --disjoint if no id can be in two of them."
            )


def _is_inside(window: Window, span: Window, path: str) -> bool:
    if window.end <= span.start or window.start >= span.end:
        return False
    if window.start < span.start or window.end > span.end:
        raise cut_error(window, path, "--start or --end")
    return True
