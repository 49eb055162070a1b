"""Merges sketch files offline, in memory that follows the number of output groups alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dpsketch_beam.errors import DpSketchError, MismatchError, PrivacyError
from dpsketch_beam.periods import Period, Window
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.release.keys import Key, canonical_key
from dpsketch_beam.release.layout import Layout, Rolling, layout_of
from dpsketch_beam.sketches.base import RawSketch, Sketch
from dpsketch_beam.sketches.kor import KorSketch
from dpsketch_beam.storage.enforced import Enforced, covered, together
from dpsketch_beam.storage.regrouping import (
    ALL,
    Regrouping,
    common_header,
    cut_error,
    sources_of,
    stored_timezone,
)
from dpsketch_beam.storage.selection import KeyChoice
from dpsketch_beam.storage.selection import Selection as Selection
from dpsketch_beam.storage.sketch_files import (
    FileHeader,
    check_unchanged,
    open_sketch_file,
    read_header,
)

GroupName = tuple[Key, Window | None]
_MOST_WINDOWS_CHECKED = 100_000


class StoredSketches:
    """Holds sketch files whose headers have been read and found to match.

    `paths` leaves out the files whose stated range lies outside the selection's. `header` is that
    of their merge, and `layout` is that of a release: with rolling windows, the merge is of panes.
    """

    def __init__(self, paths: Sequence[str], selection: Selection) -> None:
        self.given, self.selection = paths, selection
        given = {path: read_header(path) for path in paths}
        span = selection.span
        self.paths = [path for path in paths if not span or given[path].enforced.meets(span)]
        # With no file left, the others still say what kind of sketch is missing.
        self._headers = {
            path: _resized(given[path], selection.buckets, path) for path in self.paths or paths
        }
        stored = self._stored = common_header(self._headers.items())
        self._periods = {each.period: path for path, each in self._headers.items() if each.period}
        self.stored_columns, self.stored_period = stored.key_columns, stored.period
        self.built_in_zone = stored_timezone(stored)
        self.timezone = selection.timezone or self.built_in_zone
        self.keys = KeyChoice(selection, stored)
        self._empty_windows: dict[Window | None, None] = {}
        self._sources = sources_of(self._headers.values())

        layout = self._rolling()
        window = str(layout.pane) if isinstance(layout, Rolling) else selection.window
        self._regrouping = Regrouping.of(stored, window, selection.timezone)
        keyed = stored.keyed and not selection.merge_keys
        self.header: FileHeader = self._regrouping.header(stored)._replace(
            keyed=keyed, key_columns=stored.key_columns if keyed else None
        )
        self.layout = layout or self.header.layout
        self._check_selection()
        self.header = self.header._replace(enforced=self.enforced_in(self.header.layout))

    @property
    def span(self) -> Window | None:
        """Gives the time that is asked for, which by default is all that the files state."""
        return self.selection.span or covered(self._sources).hull

    @property
    def where(self) -> tuple[str, ...]:
        """Says which events were left out, beyond the keys that were asked for."""
        enforced = self.header.enforced
        is_listed = self.selection.keys is not None or self.header.published
        return enforced.where if is_listed else enforced.filters_and_cut()

    def enforced_in(self, layout: Layout | None) -> Enforced:
        """Says what holds of the selected sketches once they are merged into these windows."""
        span = self.selection.span
        try:
            enforced = together(self._sources, layout, span, self.keys.cut)
        except MismatchError:
            if not self._stored.published:
                raise
            # A key that no file published gets no row, so a label is enough.
            enforced = together([each.without_keys() for each in self._sources], layout, span)
            enforced = enforced._replace(keys=self.keys.cut)
        if not self.header.keyed:
            return enforced.without_keys()
        if enforced.keys_per_id and (most := self.keys.most_stored()):
            return enforced._replace(keys_per_id=min(enforced.keys_per_id, most))
        return enforced

    def gaps(self) -> list[Window]:
        """Lists the time asked for that no file covers, if all of the files state theirs."""
        return self.header.enforced.gaps(self.layout, self.selection.span)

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
        span, buckets, keyed = self.selection.span, self.selection.buckets, self.header.keyed
        ends: dict[tuple[Any, int], int] = {}
        self._empty_windows = dict.fromkeys(self._windows_to_check())
        adds_releases = self.header.published and self.layout != self._stored.layout
        for path in self.paths:
            with open_sketch_file(path, advance) as (header, records):
                check_unchanged(header, self._headers[path].source, path)
                for stored_key, window, sketch in records:
                    self._empty_windows.pop(window, None)
                    if (text := self.keys.name_of(key := canonical_key(stored_key))) is NO_KEY:
                        continue
                    if span and window and not _is_inside(window, span, path):
                        continue
                    if adds_releases and window and sketch._family == "projection":
                        self._check_released_once(ends, text, window, path)
                    if buckets and isinstance(sketch, KorSketch):
                        sketch = sketch.resized(buckets)
                    name = (text if keys_as_text else key) if keyed else None
                    yield path, (name, self._regrouping.window_for(window, path, header)), sketch

    def empty_windows(self) -> list[Window]:
        """Lists the selected windows that had no record. Call it once `records` has ended.

        This comes from the rows, so it is for the operator alone, and must decide nothing.
        """
        return list(filter(None, self._empty_windows))

    def _windows_to_check(self) -> list[Window]:
        period, span = self.stored_period, self.selection.span
        if period is None or span is None or self.header.enforced.spans is not None:
            return []
        if span.end - span.start > _MOST_WINDOWS_CHECKED * period.length:
            return []
        return list(period.windows_between(*span))

    def check_storable(self) -> None:
        """Refuse to store part of a window, which a later reader would take for the whole."""
        period, edges = self.header.period, self.selection.span or ()
        if period and any(period.window_at(edge).start != edge for edge in edges):
            raise DpSketchError(
                f"--start or --end falls inside a window of {period}, so part of it would be "
                "stored as the whole. Move them to the windows' edges, or leave them out."
            )

    def check_may_merge(self) -> None:
        if getattr(self._stored.template, "_repeats_cancel", False) and not self.selection.disjoint:
            raise DpSketchError(
                "an id in two linear sketches would cancel out of their merge. Build one sketch "
                "from all the events, or give --disjoint if no id can be in two of them."
            )

    def _check_released_once(
        self, ends: dict[tuple[Any, int], int], key: Any, window: Window, path: str
    ) -> None:
        """A stream's early release starts where the final one does, and its file has no period."""
        is_same = ends.setdefault((key, window.start), window.end) == window.end
        if not is_same and any(not each.period for each in self._headers.values()):
            raise DpSketchError(
                f"{path} and another file hold an early and a later release of one window, so "
                "its events would count twice. Leave out the files with `until` in their names."
            )

    def _rolling(self) -> Layout | None:
        window, every = self.selection.window, self.selection.every
        if every is None:
            return None
        period = Period.parse(window, self.timezone) if window and window != ALL else None
        return layout_of(period, every, self.span)

    def _check_selection(self) -> None:
        selection, stored = self.selection, self._stored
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
        is_one_key = bool(selection.keys) and all(len(each) == 1 for each in selection.keys or ())
        joins_keys = self.header.keyed != stored.keyed and not is_one_key
        if len(self.paths) > 1 or joins_keys or self.layout != stored.layout:
            self.check_may_merge()


def _resized(header: FileHeader, buckets: int | None, path: str) -> FileHeader:
    if buckets is None or (header.template is None and not header.published):
        return header
    if not isinstance(header.template, KorSketch):
        raise DpSketchError(
            f"--buckets resizes raw KOR sketches, and {path} holds another kind. Leave it out."
        )
    try:
        return header._replace(template=header.template.resized(buckets))
    except DpSketchError as error:
        raise DpSketchError(f"cannot resize {path}: {error}") from None


def _is_inside(window: Window, span: Window, path: str) -> bool:
    if window.end <= span.start or window.start >= span.end:
        return False
    if window.start < span.start or window.end > span.end:
        raise cut_error(window, path, "--start or --end")
    return True
